"""What is doubtful about a table."""

import numpy as np

from sqlgp._data.area_set import plain
from sqlgp._data.pooling import Pooled, number_rows
from sqlgp._data.summary import Summary, hidden_rows
from sqlgp._grouping import Groups
from sqlgp._problem.slope_prior import doubts
from sqlgp._settings import Settings
from sqlgp._support import AreaPlaces, overlapping

_FEWEST = 30  # points


def doubts_about(summary: Summary, groups: Groups, settings: Settings) -> list[str]:
    """The text of each warning that a fit should give."""
    found = _doubts_about_slopes(groups, settings) + _doubts_about_overlaps(groups)
    found += _doubts_about_time(summary, groups, settings)
    hidden = hidden_rows(summary)
    known = ~hidden & (summary.count > 0)
    highs = np.empty(0) if summary.bounds is None else summary.bounds[1][hidden]
    return found + settings.form.family.doubts(summary.values[known], summary.count[known], highs)


def _doubts_about_time(summary: Summary, groups: Groups, settings: Settings) -> list[str]:
    """Points that repeat along one axis, and are no lattice on the others, as stations by days."""
    X, form = groups.places.locations, settings.form
    is_plain = summary._periods is None and not (groups.places.is_extended or form.anisotropic)
    if not (is_plain and form.averages and X.shape[1] == 3 and len(X) >= _FEWEST):
        return []
    counts = [len(np.unique(x)) for x in X.T]
    for axis, n in enumerate(counts):
        if not 3 <= n <= len(X) / 3:
            continue
        others = [at for at in range(3) if at != axis]
        stations = len(number_rows(X[:, others])[0])
        if len(X) >= 3 * stations and counts[others[0]] * counts[others[1]] > 2 * stations:
            names = summary._provenance.names
            along = repr(names[axis]) if names else f"axis {axis}"
            return [
                f"The locations repeat {stations:,} places along {along}, which shares their "
                "length scale. If that is time, leave it out of the locations and pass it as "
                "period=. Otherwise set anisotropic=True."
            ]
    return []


def _doubts_about_overlaps(groups: Groups) -> list[str]:
    places = groups.places
    if not isinstance(places, AreaPlaces) or not (
        pair := overlapping(places.geometry, np.unique(places.index))
    ):
        return []
    inner, outer = plain(places.geometry.area_set.labels[list(pair)])
    return [
        f"The areas {inner!r} and {outer!r} overlap, and others may too. If they count the same "
        "observations, as subtotals do, the intervals are too narrow. Keep one level of areas, or "
        "give the others a count of 0."
    ]


def _doubts_about_slopes(groups: Groups, settings: Settings) -> list[str]:
    """A warning for each thing that the groups cannot say of the slopes."""
    if groups.covariates is None:
        return []
    at = np.flatnonzero(groups.legend.are_numbers(groups.covariates.shape[1])).tolist()
    if not at:
        return []
    outcomes = settings.form.family.outcomes(groups.data)
    if (bounds := groups.bounds) is not None:  # a range has an outcome if both its ends do
        ends = [settings.form.family.outcomes(Pooled(end, end, None)) for end in bounds[1:3]]
        for name, has in outcomes.items():
            has[bounds.rows] = ends[0][name] & ends[1][name]
    covariates, given = (
        groups.numbers(groups.covariates[: len(groups.data.values)]),
        groups.legend.column_names,
    )
    names = [repr(given[i]) if given else str(i) for i in at]
    return doubts(covariates, settings.prior_mean is None, outcomes, names)
