"""The dispersion that the groups at one place show, whatever the tails of their rows.

It is Pearson's estimate, about a fit with slopes, and a level for each class and each place.
"""

from typing import Any, NamedTuple

import numpy as np

from sqlgp._data.classes import Indicators
from sqlgp._data.covariates import Coded
from sqlgp._data.pooling import Pooled, Runs, sums_by
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.dispersion import toward_nominal
from sqlgp._runtime.lazy import lapack
from sqlgp._runtime.loops import steps
from sqlgp._runtime.types import Flags, Floats, Integers

# Without a nominal dispersion to lean on, fewer leave the estimate off by over a fifth even for
# exponential rows. The likelihood then learns it.
_LEAST_DOF = 200
_STEP = 1e-3  # of the differences that give the likelihood's slope and curvature
_BLOCK = 1 << 15


def pearson_within_places(
    family: BaseFamily, data: Pooled, covariates: Coded, places: Runs, seen: Flags
) -> float | None:
    """None if the places say too little. One with a group that is not `seen` is left out."""
    table, legend = covariates.table, covariates.legend
    factors = [factor for factor in legend.factors if not factor.is_spread]
    is_used = places.spread(places.sums(1 * ~seen) == 0)
    for labels in [
        *(table[:, factor.column].astype(np.int64) for factor in factors),
        places.number,
    ]:
        is_used &= _shows(family, data, labels, is_used)
    if not (rows := np.flatnonzero(is_used)).size:
        return None
    places = Runs(np.cumsum(np.diff(places.number[rows], prepend=-1) > 0) - 1)
    y, count = data.values[rows], data.count[rows]
    totals, extra = (
        Pooled(places.means(y, count), places.sums(count), None),
        len(rows) - len(places.starts),
    )
    numbers = table[:, legend.are_numbers(table.shape[1])] if factors else table
    classes = Indicators(table[rows], factors) if factors else None
    basis = _Basis(_within_places(numbers, rows, count, places), classes)
    if (dof := extra - basis.rank(places)) < (1 if family.nominal_dispersion else _LEAST_DOF):
        return None
    if isinstance(family, ExactFamily):
        start = places.spread(family.link(totals.values))
        mean = family.inverse_link(_maximise(family, y, count, basis, places, start))
        mean = np.clip(mean, 1e-12 * places.spread(totals.values), family.greatest - 1e-12)
        squares = float(count @ ((y - mean) ** 2 / family.variance_function(mean)))
        free = dof + float(family.lean(mean, y - mean).sum())
    else:
        (s, v), free = family.plug_in(y, count), dof
        squares = float(np.sum((s - _least_squares(s / v, 1 / v, basis, places)) ** 2 / v))
    scale = count @ (y**2 / family.variance_function(places.spread(totals.values)))
    if free < 1 or squares <= 1e-12 * scale:
        return None
    found = family.dispersion_of(squares * extra / free, places.sizes - 1.0, totals)
    return found and toward_nominal(family, found, min(dof, free))


def _shows(family: BaseFamily, data: Pooled, labels: Integers, is_used: Flags) -> Flags:
    """Whether the used rows with each row's label could scatter about a level of their own."""
    sizes, count = sums_by(labels, is_used), data.count * is_used
    total = sums_by(labels, count)
    at = np.flatnonzero(sizes > 1)
    totals = Pooled(np.bincount(labels, count * data.values)[at] / total[at], total[at], None)
    shows = np.zeros(len(sizes), dtype=bool)
    shows[at] = family.shows_dispersion(totals, sizes[at] - 1.0)
    return shows[labels]


def _within_places(covariates: Floats, rows: Integers, count: Floats, places: Runs) -> Floats:
    """What of the covariates varies within places, orthonormal under the shares of the count."""
    columns = np.empty((len(rows), covariates.shape[1]), order="F")
    if not columns.size:
        return columns
    for column, own in zip(columns.T, covariates.T, strict=True):
        column[:] = own[rows] - places.spread(own[rows[places.starts]])
        column -= places.spread(places.means(column, count))
        column /= np.abs(column).max() or 1
    sizes, directions = np.linalg.eigh(_gram(columns, count / count.sum()))
    kept = sizes > 1e-12 * sizes[-1]
    return ((directions[:, kept] / np.sqrt(sizes[kept])).T @ columns.T).T


def _gram(columns: Floats, weights: Floats) -> Floats:
    gram = np.zeros([columns.shape[1]] * 2)
    for begin in range(0, len(columns), _BLOCK):
        some = slice(begin, begin + _BLOCK)
        gram += (columns[some].T * weights[some]) @ columns[some]
    return gram


class _Basis(NamedTuple):
    columns: Floats
    classes: Indicators | None

    def moments(self, weights: Floats, places: Runs) -> tuple[Floats, Floats]:
        """Each column's mean at each place, and the cross products about those."""
        columns, classes, total = self.columns, self.classes, places.sums(weights)
        means = np.array([places.sums(weights * x) for x in columns.T]).reshape(-1, len(total))
        gram = _gram(columns, weights)
        if classes is not None:
            across = np.array([classes.sums(weights * x) for x in columns.T]).reshape(-1, classes.k)
            gram = np.block([[gram, across], [across.T, classes.gram(weights)]])
            means = np.vstack([means, classes.by_run(weights, places)])
        means /= np.sqrt(total)
        return means / np.sqrt(total), gram - means @ means.T

    def rank(self, places: Runs) -> int:
        if self.classes is None:
            return self.columns.shape[1]
        gram = self.moments(np.ones(len(self.columns)), places)[1]
        gain = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-3))
        return int(lapack.dpstrf(gram * np.outer(gain, gain), tol=1e-8)[2])


def _least_squares(pull: Floats, weights: Floats, basis: _Basis, places: Runs) -> Floats:
    """The weighted fit to pull / weights, by the basis and a level for each place."""
    (columns, classes), total, (means, gram) = (
        basis,
        places.sums(weights),
        basis.moments(weights, places),
    )
    levels, pulls = places.sums(pull) / total, pull @ columns
    if classes is not None:
        pulls = np.append(pulls, classes.sums(pull))
    gram += 1e-12 * total.sum() * np.eye(len(gram))
    slopes: Any = np.linalg.solve(gram, pulls - means @ (total * levels))
    fitted = columns @ slopes[: columns.shape[1]] + places.spread(levels - slopes @ means)
    return fitted if classes is None else fitted + classes.added(slopes[columns.shape[1] :])


def _maximise(
    family: ExactFamily, y: Floats, count: Floats, basis: _Basis, places: Runs, f: Floats
) -> Floats:
    """The latent values of greatest likelihood, by Newton's method from f."""
    here, saturated = family.log_likelihood(f, y), family.saturated(y)
    floor = 1e-12 * count @ (saturated - here)  # for a perfect fit, whose deviance tends to 0
    for _ in steps(100):
        up, down = (family.log_likelihood(f + step, y) for step in (_STEP, -_STEP))
        pull, weights = count * (up - down) / (2 * _STEP), count * (2 * here - up - down) / _STEP**2
        move = _least_squares(pull, np.maximum(weights, 1e-9 * weights.mean()), basis, places)
        if pull @ move <= floor + 1e-11 * count @ (saturated - here):
            break
        for share in min(1, 5 / np.abs(move).max()) * 0.5 ** np.arange(30):
            if count @ ((there := family.log_likelihood(f + share * move, y)) - here) > 0:
                break
        else:  # rounding hides whatever is left to gain
            break
        f, here = f + share * move, there
    return f
