"""Whether a table suits the settings, and what is doubtful about it."""

import numpy as np

from sqlgp._data.area_set import plain
from sqlgp._data.covariates import Names
from sqlgp._data.pooling import Pooled
from sqlgp._data.summary import Summary, cell_sizes, hidden_rows
from sqlgp._likelihoods import Bounds, check_bounds
from sqlgp._model.groups import Groups
from sqlgp._model.settings import Settings
from sqlgp._model.slopes import doubts
from sqlgp._support import AreaGeometry, AreaPlaces, overlapping


def check_table(summary: Summary, settings: Settings, values_name: str) -> None:
    """Raise unless a model with these settings can be fitted on it."""
    metric = settings.metric
    if not summary.count.any():
        raise ValueError("count is 0 in every row, so there is nothing to fit.")
    _check_values(summary, settings, values_name)
    metric.check_places(summary.locations, cell_sizes(summary), settings.anisotropic)
    if settings.is_rotated and not (metric.is_flat and summary.locations.shape[1] == 2):
        raise ValueError(
            "anisotropic='rotated' is for two planar axes. Project longitudes and latitudes "
            "first; with other numbers of axes, use anisotropic=True."
        )
    if summary.areas is not None:
        AreaGeometry(summary.areas._area_set, metric).check("the locations")
    metric.check_names(summary._provenance.names or ())


def _check_values(summary: Summary, settings: Settings, name: str) -> None:
    hidden = hidden_rows(summary)
    if summary.bounds is not None and not settings.refined:
        raise ValueError("method='sql' takes no bounds. Use method='refined', the default.")
    if not (unused := (summary.count == 0) | hidden).all():
        settings.family.check(summary.values, unused, name)
    if summary.bounds is not None:
        low, high = (end[hidden] for end in summary.bounds)
        bounds = Bounds(np.flatnonzero(hidden), low, high)
        check_bounds(settings.family, Pooled(summary.values, summary.count, None), bounds)


def doubts_about(summary: Summary, groups: Groups, settings: Settings) -> list[str]:
    """The text of each warning that a fit should give."""
    names = summary._provenance.covariate_names
    found = _doubts_about_slopes(groups, settings, names) + _doubts_about_overlaps(groups)
    if settings.family.name == "poisson":
        found += _doubts_about_totals(summary) + _doubts_about_bounds(summary)
    return found


def _doubts_about_overlaps(groups: Groups) -> list[str]:
    places = groups.places
    if not isinstance(places, AreaPlaces) or not (
        pair := overlapping(places.geometry, places.index)
    ):
        return []
    inner, outer = plain(places.geometry.area_set.labels[list(pair)])
    return [
        f"The areas {inner!r} and {outer!r} overlap, and others may too. If they count the same "
        "observations, as subtotals do, the intervals are too narrow. Keep one level of areas, or "
        "give the others a count of 0."
    ]


def _doubts_about_totals(summary: Summary) -> list[str]:
    """Rates are seldom all whole, and do not grow with their counts as numbers of events do."""
    known = ~hidden_rows(summary) & (summary.count > 0)
    values, count = summary.values[known], summary.count[known]
    if len(values) < 20 or (values % 1).any() or not np.ptp(values) * np.ptp(np.log(count)):
        return []
    if np.corrcoef(np.log1p(values), np.log(count))[0, 1] < 0.5:
        return []
    return [
        "The values are all whole and grow with count. If they are numbers of events, divide them "
        "by count."
    ]


def _doubts_about_bounds(summary: Summary) -> list[str]:
    """Rates bounded by one whole number, far above all that are known, were meant as events."""
    hidden = hidden_rows(summary)
    known = summary.values[~hidden & (summary.count > 0)]
    if summary.bounds is None or not known.any():
        return []
    high = np.unique(summary.bounds[1][hidden])
    if len(high) != 1 or not high[0].is_integer() or high[0] <= 2 * known.max():
        return []
    return [
        f"The bounds reach {high[0]:g}, but no known rate exceeds {known.max():.3g}. If they are "
        "numbers of events, divide them by count."
    ]


def _doubts_about_slopes(groups: Groups, settings: Settings, names: Names) -> list[str]:
    """A warning for each thing that the groups cannot say of the slopes."""
    if groups.covariates is None:
        return []
    outcomes = settings.family.outcomes(groups.data)
    if (bounds := groups.bounds) is not None:  # a range has an outcome if both its ends do
        ends = [settings.family.outcomes(Pooled(end, end, None)) for end in bounds[1:3]]
        for name, has in outcomes.items():
            has[bounds.rows] = ends[0][name] & ends[1][name]
    covariates = groups.covariates[: len(groups.data.values)]
    return doubts(covariates, settings.prior_mean is None, outcomes, names)
