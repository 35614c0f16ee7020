"""Labels and names in a model file's header."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data.classes import Legend
from sqlgp._runtime.types import Floats

_LABEL_DTYPE = re.compile(r"bool|u?int\d+|float(16|32|64)|(datetime|timedelta)64\[\w+\]")


def decode_names(names: Any, n: int, what: str) -> tuple[str, ...] | None:
    if names is not None and [type(name) for name in names] != [str] * n:
        raise ValueError(f"names must be one text for each {what}.")
    return None if names is None else tuple(names)


def encode_legend(legend: Legend) -> dict[str, Any]:
    """Whether classes are spread follows from whose they are."""
    return {"covariate_names": legend.names} | (
        {"classes": legend.classes} if legend.classes else {}
    )


def decode_legend(entries: dict[str, Any], table: Floats, is_spread: bool) -> Legend:
    classes = tuple(x if x is None else tuple(map(_label, x)) for x in entries.get("classes", ()))
    if classes and not (
        any(classes) and all(x is None or 0 < len(x) == len(set(x)) for x in classes)
    ):
        raise ValueError("classes must list distinct labels.")
    names = decode_names(entries["covariate_names"], len(classes) or table.shape[1], "covariate")
    legend = Legend(names, classes, is_spread and bool(classes))
    if classes and sum(len(x) if x and is_spread else 1 for x in classes) != table.shape[1]:
        raise ValueError("The classes do not fit the covariates.")
    for factor in legend.factors:
        own = np.nan_to_num(table[:, factor.columns])
        if not (
            np.abs(own - 0.5) < 0.501 if is_spread else np.isin(own, range(len(factor.labels)))
        ).all():
            raise ValueError("A row's class is not among those that are listed.")
    return legend


def _label(item: object) -> Any:
    """A label made of what JSON holds exactly; JSON's lists stand for tuples."""
    if isinstance(item, np.bool_ | np.number) and not isinstance(item, np.timedelta64):
        item = item.item()
    if isinstance(item, tuple | list):
        return tuple(map(_label, item))
    if isinstance(item, str | int) or (isinstance(item, float) and math.isfinite(item)):
        return item
    raise TypeError(f"The label {item!r} is not text, a finite number or a tuple of those.")


def encode_labels(labels: NDArray[Any]) -> dict[str, Any]:
    """Raises TypeError if JSON cannot hold one."""
    dtype = labels.dtype.name if _LABEL_DTYPE.fullmatch(labels.dtype.name) else None
    items = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    return {"dtype": dtype, "values": [_label(item) for item in items.tolist()]}


def decode_labels(entry: dict[str, Any], m: int) -> NDArray[Any]:
    dtype, items = entry["dtype"], entry["values"]
    if len(items) != m or not (dtype is None or _LABEL_DTYPE.fullmatch(dtype)):
        raise ValueError("labels must be one for each row, of a plain dtype.")
    return np.fromiter(map(_label, items), dtype=dtype or object, count=m)
