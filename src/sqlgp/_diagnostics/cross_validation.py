"""How well a model predicts places that it was not fitted on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.periods import by_period
from sqlgp._data.pooling import number_rows
from sqlgp._data.summary import hidden_rows, value_ranges, with_counts
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._grouping import informative_counts
from sqlgp._likelihoods import BaseFamily, ExactFamily
from sqlgp._model import Fit
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._scoring.draws import generator
from sqlgp._support import Nearest, Support

_TO_MEAN = 0.1  # of the way, by which lookup is moved; a rate of 0 would have no finite deviance


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `cross_validate`. Printing it gives a report.

    Attributes
    ----------
    deviance, lookup_deviance, constant_deviance : float
        The family's mean deviance of a held-out row: of the model, of the nearest fitted place's
        value, and of the fitted rows' mean. Bounded rows are left out. With periods, that place is
        the nearest of the same period, or else of the nearest period that has any.
    observed_total, predicted_total, lookup_total : float
        The sum of value times count. A bounded row is observed as `SummaryGP.impute` has it.
    coverage : float
        The share of the rows whose value lies in their 95% interval, or whose bounds meet it.
    predictions : ndarray of shape (rows,)
        Each row's, by the model that was fitted without its fold. NaN where the count is 0.
    fold : ndarray of int
        Each row's, or -1 where the count is 0.
    """

    deviance: float
    lookup_deviance: float
    constant_deviance: float
    observed_total: float
    predicted_total: float
    lookup_total: float
    coverage: float
    predictions: Floats
    fold: Integers

    def __str__(self) -> str:
        rows = [
            ("", "deviance", "total", "covered at 95%"),
            (
                "model",
                f"{self.deviance:.4g}",
                f"{self.predicted_total:.6g}",
                f"{self.coverage:.1%}",
            ),
            ("lookup", f"{self.lookup_deviance:.4g}", f"{self.lookup_total:.6g}", ""),
            ("constant", f"{self.constant_deviance:.4g}", "", ""),
            ("observed", "", f"{self.observed_total:.6g}", ""),
        ]
        return "\n".join(f"{a:<9}{b:>10}{c:>13}{d:>16}".rstrip() for a, b, c, d in rows)


def cross_validate(
    gp: SummaryGP, folds: int = 5, block_size: ArrayLike | None = None, random_state: Any = 0
) -> CrossValidation:
    """Fit again without each fold of places, with the same arguments, and predict their rows.

    A place is held out in all of its periods.

    Parameters
    ----------
    gp : SummaryGP
        A fitted model, which stays as it is.
    folds : int, default 5
    block_size : float or array-like of shape (d,), optional
        Hold out whole blocks of this size, in the units of the locations, to see how the model
        bridges gaps. An area is in the block of its centroid. By default each place is its own.
    random_state : int, Generator or None, default 0
        Seeds the sharing of places or blocks among the folds.

    Examples
    --------
    >>> import numpy as np
    >>> import sqlgp
    >>> x = np.arange(40.0)[:, None]
    >>> gp = sqlgp.SummaryGP().fit(x, np.sin(x[:, 0] / 4))
    >>> result = sqlgp.diagnostics.cross_validate(gp)
    >>> result.deviance < result.lookup_deviance
    True
    """
    fit = fitted_model(gp).fit
    summary, count, hidden = fit.summary, informative_counts(fit.summary), hidden_rows(fit.summary)
    fold, values = _folds(fit, count > 0, folds, block_size, random_state), gp.impute()
    arguments = {**gp._arguments, "n_threads": gp.n_threads, "verbose": gp.verbose}
    low, high = value_ranges(summary)
    predictions, is_covered = np.full((3, len(count)), np.nan), np.zeros(len(count), dtype=bool)
    for number in range(folds):
        out, kept = fold == number, np.where(fold == number, 0, count)
        part = SummaryGP(**arguments).fit(with_counts(summary, kept))
        predictions[0, out] = part.predict_groups()[out]
        predictions[1:, out] = _plain_guesses(fit, values, kept, out)
        ends = part.predict_interval(count=np.where(out, count, 1))
        slack = 1e-9 * np.abs(ends).max(axis=0)  # a rate and the same number of events over count
        is_covered[out] = ((ends[0] - slack <= high) & (low <= ends[1] + slack))[out]
    used, seen = count > 0, (count > 0) & ~hidden
    deviances = (
        _deviance(fit.form.family, values[seen], x[seen], count[seen]) for x in predictions
    )
    totals = (float(count[used] @ x[used]) for x in (values, *predictions[:2]))
    scores: Any = *deviances, *totals, float(is_covered[used].mean())
    return CrossValidation(*scores, predictions[0], fold)  # type: ignore[call-arg]


def _folds(fit: Fit, used: Flags, folds: int, block_size: Any, random_state: Any) -> Integers:
    if checks.positive_integer(folds, "folds") < 2:
        raise ValueError("folds must be at least 2.")
    places, what = fit.places, "places"
    keys = places.keys()
    if block_size is not None:
        size = checks.per_axis(block_size, "block_size", places.locations.shape[1], positive=True)
        keys = np.floor((places.locations - places.locations.min(axis=0)) / size + 1e-9)
        what = "blocks of this block_size, which is in the units of the locations"
    first, block = number_rows(keys)
    if len(first) < folds:
        raise ValueError(f"folds is {folds}, but there are only {len(first)} {what}.")
    of_block = generator(random_state).permutation(len(first)) % folds
    fold, (of_row, place_of, *_) = np.full(len(used), -1), fit.grouping
    fold[used] = of_block[block[place_of[of_row[used]]]]
    return fold


def _plain_guesses(fit: Fit, values: Floats, count: Floats, out: Flags) -> Floats:
    """For the rows that are `out`: by lookup, and the mean of the others."""
    place, used = fit.grouping.place_of[fit.grouping.of_row], count > 0
    total = np.bincount(place[used], count[used])
    kept, overall = np.flatnonzero(total), np.average(values[used], weights=count[used])
    means = np.bincount(place[used], (count * values)[used])[kept] / total[kept]
    positions = _in_lengths(fit, fit.places)
    times = fit.grouping.times(fit.summary)
    times = np.zeros(len(positions)) if times is None else times
    asked, nearest = place[out], np.empty(out.sum())
    for when, rows in by_period(times[asked]):
        some = np.flatnonzero(times[kept] == _nearest_period(times[kept], when))
        nearest[rows] = means[some[Nearest(positions[kept[some]])(positions[asked[rows]])[0]]]
    return np.array([nearest + _TO_MEAN * (overall - nearest), np.full(len(nearest), overall)])


def _nearest_period(times: Floats, when: float) -> float:
    """The earlier of two that are equally near."""
    gaps = np.abs(times - when)
    return float(times[gaps == gaps.min()].min())


def _in_lengths(fit: Fit, places: Support) -> Floats:
    """Axes with their own length scales may have their own units. Rotated ones cannot."""
    per_axis = fit.form.anisotropic and fit.values.angle is None
    return places.positions / (fit.values.length_scale if per_axis else 1)


def _deviance(family: BaseFamily, y: Floats, guess: Floats, count: Floats) -> float:
    """At a dispersion of 1, and for medians the absolute error."""
    if not len(y):
        return np.nan
    if isinstance(family, ExactFamily):
        each = 2 * family.half_deviance(family.finite_link(np.maximum(guess, family.least)), y)
    elif family.median_variance:
        each = np.abs(y - guess)
    else:
        each = (family.link(y) - family.finite_link(guess)) ** 2 / family.variance(y)
    return float(np.mean(count * each))
