"""Merging two summaries."""

import numpy as np

from sqlgp._data.areas import Areas
from sqlgp._data.classes import Legend
from sqlgp._data.covariates import Coded, recoded, sorted_classes
from sqlgp._data.geometry import common_crs
from sqlgp._data.grid import Grid
from sqlgp._data.pooling import join_labels, number_labels, number_rows, pool, pool_columns
from sqlgp._data.summary import Summary, cell_sizes, coded_covariates, hidden_rows, with_provenance
from sqlgp._runtime.types import Flags, Floats, Integers


def merge(a: Summary, b: Summary) -> Summary:
    _check_mergeable(a, b)
    ours, theirs = a._provenance, b._provenance

    def joined(name: str) -> Floats | None:
        parts = getattr(a, name), getattr(b, name)
        return None if parts[0] is None or parts[1] is None else np.concatenate(parts)

    locations, count = np.vstack([a.locations, b.locations]), np.append(a.count, b.count)
    (covariates, legend), hidden = (
        _joined_covariates(a, b),
        np.append(hidden_rows(a), hidden_rows(b)),
    )
    labels = None
    if a.areas is not None and b.areas is not None:
        areas, number = np.unique(np.append(a.areas._index, b.areas._index), return_inverse=True)
    elif ours.labels is not None and theirs.labels is not None:
        labels, number = number_labels(join_labels(ours.labels, theirs.labels))
        locations = pool_columns(number, locations, count)
    else:
        size = cell_sizes(a)
        keys = locations if size is None else _common_cells(a.locations, b.locations, size)
        first, number = number_rows(keys)
        locations = locations[first]
    are_means = ours.has_mean_covariates and theirs.has_mean_covariates
    place = number
    kinds = covariates
    if covariates is not None and are_means:
        kinds = covariates[:, ~legend.are_numbers(covariates.shape[1])] if legend.classes else None
    periods = None
    if a._periods and b._periods:
        periods = a._periods._replace(time=np.append(a._periods.time, b._periods.time))
        kinds = np.column_stack([periods.time] if kinds is None else [periods.time, kinds])
    first, number = _kept_apart(place, kinds, hidden)
    periods = periods and periods.take(first)
    if covariates is not None:
        covariates = pool_columns(number, covariates, count) if are_means else covariates[first]
    pooled = pool(number, np.append(a.values, b.values), count, joined("variance"))
    bounds = None
    if hidden.any():
        low, high = np.hstack([t.bounds or np.full((2, len(t)), np.nan) for t in (a, b)])[:, first]
        bounds = low, high
    rows = place[first]
    where = locations[rows] if a.areas is None else Areas._of(a.areas._area_set, areas[rows])
    coded = None if covariates is None else Coded(covariates, legend)
    merged = Summary(where, *pooled, a.cell_size, covariates=coded, period=periods, bounds=bounds)
    provenance = ours._replace(
        names=ours.names or theirs.names,
        labels=None if labels is None else labels[rows],
        legend=legend,
        has_mean_covariates=are_means,
        crs=common_crs(ours.crs, theirs.crs, "one table", "the other"),
    )
    return with_provenance(merged, provenance)


def _joined_covariates(a: Summary, b: Summary) -> tuple[Floats | None, Legend]:
    """With the classes of both."""
    ours, theirs = coded_covariates(a), coded_covariates(b)
    if ours is None or theirs is None:
        return None, Legend()
    classes = tuple(
        x and sorted_classes(x + (y or ()))
        for x, y in zip(ours.legend.classes, theirs.legend.classes, strict=True)
    )
    legend = ours.legend._replace(names=ours.legend.names or theirs.legend.names, classes=classes)
    return np.concatenate([recoded(ours, legend), recoded(theirs, legend)]), legend


def _kept_apart(
    place: Integers, covariates: Floats | None, hidden: Flags
) -> tuple[Integers, Integers]:
    """As `number_rows`, for rows that are pooled only if they are alike and have values."""
    keys = [place, hidden * np.cumsum(hidden)]
    if covariates is not None:
        keys.insert(1, number_rows(np.nan_to_num(covariates, nan=np.inf))[1])
    return number_rows(np.column_stack(keys))


def _common_cells(a: Floats, b: Floats, size: Floats) -> Integers:
    """The cells of both tables' centres. Only centres that were rounded may be a little apart."""
    both = np.concatenate([a, b])
    try:
        grid = Grid.through(both, size)
    except ValueError:
        grid = None
    if grid is None or (
        grid.misfit(both) and not any(Grid.through(x, size).misfit(x) for x in (a, b))
    ):
        raise ValueError(
            "Cannot merge: the two grids are not aligned. Summarize both with one origin."
        )
    return grid.cells(both)


def _share_areas(a: Areas | None, b: Areas | None) -> bool:
    if a is None or b is None:
        return a is b
    ours, theirs = a._area_set, b._area_set
    return ours.has_the_areas_of(theirs) and np.array_equal(ours.labels, theirs.labels)


def _describe_covariates(table: Summary, other: Summary) -> str:
    if table._covariates is None:
        return "no covariates"
    legend = table._provenance.legend
    classes = [at for at, labels in enumerate(legend.classes) if labels]
    which = f", with classes in the columns {classes}" if classes else ""
    if legend.names and other._provenance.legend.names:
        return f"the covariates {list(legend.names)}{which}"
    return f"{legend.n_given(table._covariates.shape[1])} covariates{which}"


def _check_mergeable(a: Summary, b: Summary) -> None:
    if not isinstance(b, Summary):
        raise TypeError(f"merge needs another Summary, not {type(b).__name__}.")
    ours, theirs = a._provenance, b._provenance
    if "median" in (ours.statistic, theirs.statistic):
        fault = "medians do not determine the median of the pooled rows. Summarize those instead"
    elif not (ours.has_all_rows and theirs.has_all_rows):
        fault = "min_count has dropped rows. Merge first, and drop small groups afterwards"
    elif a.locations.shape[1] != b.locations.shape[1]:
        fault = f"the locations have {a.locations.shape[1]} and {b.locations.shape[1]} axes"
    elif ours.names and theirs.names and ours.names != theirs.names:
        fault = f"the location columns are {list(ours.names)} and {list(theirs.names)}"
    elif not np.array_equal(np.asarray(cell_sizes(a)), np.asarray(cell_sizes(b))):
        fault = f"cell_size is {a.cell_size} in one and {b.cell_size} in the other"
    elif not _share_areas(a.areas, b.areas):
        fault = "their areas differ. Choose both tables' from the same Areas"
    elif (ours.labels is None) != (theirs.labels is None):
        fault = "only one of the two was grouped by label"
    elif len(kinds := {t._periods.kind if t._periods else "none" for t in (a, b)}) > 1:
        fault = f"their periods are {' and '.join(sorted(kinds))}"
    elif _describe_covariates(a, b) != _describe_covariates(b, a):
        fault = f"one has {_describe_covariates(a, b)} and the other {_describe_covariates(b, a)}"
    else:
        return
    raise ValueError(f"Cannot merge: {fault}.")
