"""The summary in a model file."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._api.container import flag
from sqlgp._data import checks
from sqlgp._data.summary import Provenance, Summary, with_provenance
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn

_LABEL_DTYPE = re.compile(r"bool|u?int\d+|float(16|32|64)|(datetime|timedelta)64\[\w+\]")


def encode_summary(summary: Summary) -> tuple[dict[str, Any], list[Any], dict[str, Any]]:
    """Its entries in the header, its columns and its arrays."""
    provenance = summary._provenance
    entries = {
        "rows": len(summary),
        "axes": summary.locations.shape[1],
        "has_variance": summary.variance is not None,
        "cell_size": summary.cell_size,
        "names": provenance.names,
        "labels": _encode_labels(provenance.labels),
        "statistic": provenance.statistic,
        "complete": provenance.has_all_rows,
    }
    arrays: dict[str, Any] = {} if summary.bounds is None else {"bounds": summary.bounds}
    if summary.covariates is not None:
        arrays["covariates"] = summary.covariates
        entries["covariate_names"] = provenance.covariate_names
        entries["mean_covariates"] = provenance.has_mean_covariates
    variance = [] if summary.variance is None else [summary.variance]
    return entries, [*summary.locations.T, summary.values, summary.count, *variance], arrays


def decode_summary(
    entries: dict[str, Any], table: Floats, arrays: dict[str, Floats], n_fitted: int
) -> tuple[Summary, Floats]:
    """The summary, and the columns that the fit added."""
    m, dim = (checks.positive_integer(entries[name], name) for name in ("rows", "axes"))
    has_variance = flag(entries, "has_variance")
    if m * (dim + 2 + has_variance + n_fitted) != len(table):
        raise ValueError(f"It claims {m:,} rows of {dim:,} axes in {table.nbytes:,} bytes.")
    columns = table.reshape(-1, m)
    variance = columns[dim + 2] if has_variance else None
    values, count = columns[dim : dim + 2]
    optional = {name: arrays.get(name) for name in ("covariates", "bounds")}
    summary = Summary(columns[:dim].T, values, count, variance, entries["cell_size"], **optional)
    provenance = Provenance(
        names=_decode_names(entries["names"], dim, "axis"),
        labels=_decode_labels(entries["labels"], m),
        statistic=checks.choice(entries["statistic"], "statistic", ("mean", "median")),
        has_all_rows=flag(entries, "complete"),
    )
    if summary.covariates is not None:
        names = _decode_names(entries["covariate_names"], summary.covariates.shape[1], "covariate")
        provenance = provenance._replace(
            covariate_names=names, has_mean_covariates=flag(entries, "mean_covariates")
        )
    return with_provenance(summary, provenance), columns[-n_fitted:]


def _decode_names(names: Any, n: int, what: str) -> tuple[str, ...] | None:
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


def _encode_labels(labels: NDArray[Any] | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    dtype = labels.dtype.name if _LABEL_DTYPE.fullmatch(labels.dtype.name) else None
    items = labels.astype(np.int64) if labels.dtype.kind in "Mm" else labels
    try:
        return {"dtype": dtype, "values": [_label(item) for item in items.tolist()]}
    except TypeError as error:
        warn(
            f"{error} The model is saved without its labels: it predicts the same, but its "
            "summary_ cannot be merged by label. To keep them, pass groups as text.",
            SqlgpWarning,
        )
        return None


def _decode_labels(entry: dict[str, Any] | None, m: int) -> NDArray[Any] | None:
    if entry is None:
        return None
    dtype, items = entry["dtype"], entry["values"]
    if len(items) != m or not (dtype is None or _LABEL_DTYPE.fullmatch(dtype)):
        raise ValueError("labels must be one for each row, of a plain dtype.")
    return np.fromiter(map(_label, items), dtype=dtype or object, count=m)
