"""The dispersion that the groups at one place show, whatever the tails of their rows.

It is Pearson's estimate, about a fit with slopes and a level for each place.
"""

import numpy as np

from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.dispersion import toward_nominal
from sqlgp._runtime.loops import steps
from sqlgp._runtime.types import Flags, Floats, Integers

# Without a nominal dispersion to lean on, fewer leave the estimate off by over a fifth even for
# exponential rows. The likelihood then learns it.
_LEAST_DOF = 200
_STEP = 1e-3  # of the differences that give the likelihood's slope and curvature
_BLOCK = 1 << 15


def pearson_within_places(
    family: BaseFamily, data: Pooled, covariates: Floats, places: Runs, seen: Flags
) -> float | None:
    """None if the places say too little. One with a group that is not `seen` is left out."""
    totals = Pooled(places.means(data.values, data.count), places.sums(data.count), None)
    shows = family.shows_dispersion(totals, places.sizes - 1.0) & (places.sizes > 1)
    shows &= places.sums(1 * ~seen) == 0
    if not shows.any():
        return None
    rows, places = places.items_of(np.flatnonzero(shows))
    y, count = data.values[rows], data.count[rows]
    totals = Pooled(totals.values[shows], totals.count[shows], None)
    basis, extra = _basis(covariates, rows, count, places), len(rows) - len(places.starts)
    if (dof := extra - basis.shape[1]) < (1 if family.nominal_dispersion else _LEAST_DOF):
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


def _basis(covariates: Floats, rows: Integers, count: Floats, places: Runs) -> Floats:
    """What of the covariates varies within places, orthonormal under the shares of the count."""
    columns = np.empty((len(rows), covariates.shape[1]), order="F")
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


def _least_squares(pull: Floats, weights: Floats, basis: Floats, places: Runs) -> Floats:
    """The weighted fit to pull / weights, by the basis and a level for each place."""
    total = places.sums(weights)
    levels = places.sums(pull) / total
    means = np.array([places.sums(weights * x) / total for x in basis.T]).reshape(-1, len(total))
    gram = _gram(basis, weights) - (means * total) @ means.T
    gram += 1e-12 * total.sum() * np.eye(len(gram))
    slopes = np.linalg.solve(gram, pull @ basis - means @ (total * levels))
    return basis @ slopes + places.spread(levels - slopes @ means)


def _maximise(
    family: ExactFamily, y: Floats, count: Floats, basis: Floats, places: Runs, f: Floats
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
