"""Labels and names in a model file's header."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LABEL_DTYPE = re.compile(r"bool|u?int\d+|float(16|32|64)|(datetime|timedelta)64\[\w+\]")


def decode_names(names: Any, n: int, what: str) -> tuple[str, ...] | None:
    if names is not None and [type(name) for name in names] != [str] * n:
        raise ValueError(f"names must be one text for each {what}.")
    return None if names is None else tuple(names)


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
