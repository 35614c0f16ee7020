"""The gamma dispersion from the groups that share a place, whatever the tails of their rows."""

import numpy as np
from scipy import optimize

from sqlgp._data.pooling import Pooled, Runs
from sqlgp._runtime.types import Floats

_LEAST_DOF = 200  # with fewer, the estimate is off by over a fifth even for exponential rows


def pearson_within_places(data: Pooled, covariates: Floats, places: Runs) -> float | None:
    """About a fit with a level for each place. None if they say too little."""
    values, count, _ = data
    basis = _basis(covariates, count, places)
    extra = len(values) - len(places.starts)
    if extra - basis.shape[1] < _LEAST_DOF:
        return None
    logs = np.log(values)
    ratios = _fitted_ratios(logs - places.spread(places.means(logs, count)), count, basis, places)
    squares = count @ (ratios - 1) ** 2 * extra / (extra - basis.shape[1])
    if squares < 1e-12 * count.sum():
        return None
    # The groups' shares of a place's total are Dirichlet, which gives the mean of the squares.
    totals, dof = places.sums(count), places.sizes - 1

    def excess(log_dispersion: float) -> float:
        return float(dof @ (1 / (np.exp(-log_dispersion) + 1 / totals)) - squares)

    low = np.log(squares / extra) - 1e-9
    return float(np.exp(optimize.brentq(excess, low, low + 20))) if excess(low + 20) > 0 else None


def _basis(covariates: Floats, count: Floats, places: Runs) -> Floats:
    """What of the covariates varies within places, orthonormal under the shares of the count."""
    columns = np.empty(covariates.shape, order="F")
    for column, own in zip(columns.T, covariates.T, strict=True):
        column[:] = own - places.spread(own[places.starts])
        column -= places.spread(places.means(column, count))
        column /= np.abs(column).max() or 1
    gram = np.array([(column * count) @ columns for column in columns.T]) / count.sum()
    sizes, directions = np.linalg.eigh(gram)
    kept = sizes > 1e-12 * sizes[-1]
    return columns @ (directions[:, kept] / np.sqrt(sizes[kept]))


def _fitted_ratios(logs: Floats, count: Floats, basis: Floats, places: Runs) -> Floats:
    """Each value over its fit, at the slopes that maximise the gamma likelihood."""
    weights = count / count.sum()

    def ratios_at(slopes: Floats) -> tuple[Floats, Floats]:
        rest = np.exp(np.clip(logs - basis @ slopes, -300, 300))
        levels = places.spread(places.means(rest, count))
        return rest / levels, levels

    def loss(slopes: Floats) -> tuple[float, Floats]:
        ratios, levels = ratios_at(slopes)
        return float(weights @ np.log(levels)), (weights * (1 - ratios)) @ basis

    slopes = (weights * logs) @ basis
    if len(slopes):
        options = {"ftol": 0, "gtol": 1e-9, "maxiter": 100}
        slopes = optimize.minimize(loss, slopes, jac=True, method="L-BFGS-B", options=options).x
    return ratios_at(slopes)[0]
