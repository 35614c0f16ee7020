"""The summary in a model file."""

from typing import Any

from numpy.typing import NDArray

from sqlgp._api.container import flag
from sqlgp._api.saved_areas import decode_area_set, encode_area_set, whole_numbers
from sqlgp._api.saved_labels import (
    decode_labels,
    decode_legend,
    decode_names,
    encode_labels,
    encode_legend,
)
from sqlgp._data import checks
from sqlgp._data.areas import Areas
from sqlgp._data.covariates import Coded
from sqlgp._data.geometry import Crs
from sqlgp._data.periods import Periods
from sqlgp._data.summary import Provenance, Summary, with_provenance
from sqlgp._runtime.saved import Saved
from sqlgp._runtime.types import Floats
from sqlgp._runtime.warnings import SqlgpWarning, warn


def encode_summary(summary: Summary) -> tuple[dict[str, Any], list[Any], dict[str, Any]]:
    """Its entries in the header, its columns and its arrays."""
    provenance = summary._provenance
    entries = {
        "rows": len(summary),
        "axes": summary.locations.shape[1],
        "has_variance": summary.variance is not None,
        "cell_size": summary.cell_size,
        "names": provenance.names,
        "labels": _group_labels(provenance.labels),
        "statistic": provenance.statistic,
        "complete": provenance.has_all_rows,
    }
    arrays: dict[str, Any] = {} if summary.bounds is None else {"bounds": summary.bounds}
    if summary._covariates is not None:
        arrays["covariates"] = summary._covariates
        entries |= encode_legend(provenance.legend)
        entries["mean_covariates"] = provenance.has_mean_covariates
    if summary._periods is not None:
        arrays["period"], entries["dates"] = summary._periods
    if provenance.crs is not None:
        entries["crs"] = provenance.crs._asdict()
    if summary.areas is not None:
        entries["areas"], of_areas = encode_area_set(summary.areas._area_set)
        arrays |= of_areas | {
            "area_of_row": summary.areas._index,
            "areas.centroids": summary.areas._area_set.centroids,
        }
    variance = [] if summary.variance is None else [summary.variance]
    return entries, [*summary.locations.T, summary.values, summary.count, *variance], arrays


def decode_summary(entries: dict[str, Any], table: Floats, arrays: dict[str, Floats]) -> Summary:
    m, dim = (checks.positive_integer(entries[name], name) for name in ("rows", "axes"))
    has_variance = flag(entries, "has_variance")
    if m * (dim + 2 + has_variance) != len(table):
        raise ValueError(f"It claims {m:,} rows of {dim:,} axes in {table.nbytes:,} bytes.")
    columns = table.reshape(-1, m)
    variance = columns[dim + 2] if has_variance else None
    values, count = columns[dim : dim + 2]
    bounds, coded = arrays.get("bounds"), None
    ends = bounds if bounds is None or bounds.ndim != 2 else tuple(bounds)
    crs = _decode_crs(entries.get("crs"))
    where: Floats | Areas = columns[:dim].T
    if "areas" in entries:
        area_set = decode_area_set(entries["areas"], arrays, crs)
        index = whole_numbers(arrays["area_of_row"], len(area_set.labels), "Areas")
        if "areas.centroids" in arrays:  # which take a pass over all the members
            vars(area_set)["centroids"] = Saved(arrays).floats(
                "areas.centroids", len(area_set.labels), dim
            )
        where = Areas._of(area_set, index)
    periods = (
        Periods(Saved(arrays).floats("period", m), flag(entries, "dates"))
        if "period" in arrays
        else None
    )
    if "covariates" in arrays:
        covariates = checks.matrix(arrays["covariates"], "covariates", vector_is_column=True)
        is_spread = isinstance(where, Areas) and where._area_set.covariates is not None
        coded = Coded(covariates, decode_legend(entries, covariates, is_spread))
    summary = Summary(
        where,
        values,
        count,
        variance,
        entries["cell_size"],
        covariates=coded,
        bounds=ends,
        period=periods,
    )
    provenance = Provenance(
        names=decode_names(entries["names"], dim, "axis"),
        labels=None if entries["labels"] is None else decode_labels(entries["labels"], m),
        statistic=checks.choice(entries["statistic"], "statistic", ("mean", "median")),
        has_all_rows=flag(entries, "complete"),
        crs=crs,
    )
    if summary._covariates is not None:
        provenance = provenance._replace(
            legend=summary._provenance.legend, has_mean_covariates=flag(entries, "mean_covariates")
        )
    return with_provenance(summary, provenance)


def _group_labels(labels: NDArray[Any] | None) -> dict[str, Any] | None:
    try:
        return None if labels is None else encode_labels(labels)
    except TypeError as error:
        warn(
            f"{error} The model is saved without its labels: it predicts the same, but its "
            "summary_ cannot be merged by label. To keep them, pass groups as text.",
            SqlgpWarning,
        )
        return None


def _decode_crs(entry: dict[str, Any] | None) -> Crs | None:
    return (
        None
        if entry is None
        else Crs(str(entry["name"]), str(entry["wkt"]), flag(entry, "is_geographic"))
    )
