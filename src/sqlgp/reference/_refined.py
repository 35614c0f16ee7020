"""The rest of ``method="refined"``: the level, the priors, heavy tails, sites and points."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import _Array, _Indices, _squared_differences
from sqlgp.reference._vecchia import vecchia_neighbors


def level_posterior(K_uu: _Array, v: _Array, s: _Array, variance: float) -> tuple[float, float]:
    """Return the posterior mean and variance of a level whose prior is N(0, variance).

    For everything else, the level is integrated out by adding `variance` to every entry of every K.

    Parameters
    ----------
    K_uu, v, s
        As in `Q`, without the level.
    variance : float

    Examples
    --------
    >>> level_posterior(np.ones((1, 1)), np.ones(1), np.array([4.0]), 2.0)
    (2.0, 1.0)
    """
    weights = np.linalg.solve(K_uu + np.diag(v), np.ones(len(s)))
    precision = weights.sum() + 1 / variance
    return float(weights @ s / precision), float(1 / precision)


def log_prior(name: str, value: ArrayLike, scale: ArrayLike) -> float:
    """Return the log prior of a learned hyperparameter, less its greatest value.

    Parameters
    ----------
    name : {"amplitude", "length_scale", "nugget", "dispersion"}
    value : float, or array_like for the length scales
    scale : float or array_like
        A typical variance of f for the amplitude and the nugget, the width of the data for the
        length scales, and a typical dispersion for that.

    Examples
    --------
    >>> log_prior("amplitude", 0.25, 0.25), log_prior("nugget", 3.0, 1.0)
    (0.0, -1.0)
    """
    x = np.divide(value, scale)
    if name == "length_scale":
        return float(-np.sum((np.log(5 * x) / 1.5) ** 2) / 2)
    return float(1 - np.sqrt(1 + x) if name == "nugget" else np.log(x) / 2 - np.sqrt(x) + 1)


def typical_dispersion(
    own: _Array, dof: _Array, if_wild: _Array | None = None
) -> tuple[float, _Array]:
    """Return the dispersion of the ordinary groups, and the factor by which each count is divided.

    Parameters
    ----------
    own : ndarray of shape (m,)
        Each group's own estimate of the dispersion, such as its variance; all positive.
    dof : ndarray of shape (m,)
        The degrees of freedom of each, such as its count less 1.
    if_wild : ndarray of shape (m,), optional
        The dispersion of a group if it is wild. By default it is `own`.

    Examples
    --------
    >>> typical, factor = typical_dispersion(np.array([1.0, 1.0, 1.0, 1e6]), np.full(4, 9.0))
    >>> round(typical, 3), factor.round(1).tolist()
    (1.0, [1.0, 1.0, 1.0, 1000000.0])
    """
    shape, typical = 0.5 / (1 / dof + 1 / 2), float(np.median(own))
    gamma_function = np.array([math.gamma(a) for a in shape])
    for _ in range(500):
        x = np.maximum(own / typical, 1)
        density = shape**shape * x ** (shape - 1) * np.exp(-shape * x) / gamma_function
        ordinary = density / (density + 1e-3 / (1 + x) ** 2)
        typical = float(np.average(own, weights=ordinary * dof))
    excess = np.maximum((own if if_wild is None else if_wild) / typical, 1)
    return typical, 1 / (ordinary + (1 - ordinary) / excess)


def outlying_variance(
    departure: float, variance: float, deviance: float, roughness: float
) -> float:
    """Return the variance that release 0.2.0 gave a group's effect beyond the nugget.

    `default_fit` has the present rule.

    Parameters
    ----------
    departure : float
        The group's plug-in s, less the mean that its 20 nearest neighbours give it.
    variance : float
        The variance that those neighbours leave, with the nugget.
    deviance : float
        Twice the fall of the group's own log-likelihood over the departure.
    roughness : float
        The mean square of the neighbours' whitened values, which should be about 1.

    Examples
    --------
    >>> outlying_variance(2.0, 1.0, 4.0, 1.0), round(outlying_variance(100.0, 1.0, 1e4, 1.0), -3)
    (0.0, 10000.0)
    """
    noise, factors = departure**2 / deviance, 4.0 ** np.arange(25)
    log_odds = np.where(factors == 1, 0, np.log(1e-4))

    def added(variance: float) -> float:
        def matched(departure: float) -> float:
            """The variance at which a normal prior gives the mixture's posterior mean."""
            total = noise + variance * factors
            log_posterior = log_odds - (np.log(total) + departure**2 / total) / 2
            posterior = np.exp(log_posterior - log_posterior.max())
            return float(1 / np.average(1 / total, weights=posterior))

        return max(matched(departure) - matched(3 * np.sqrt(variance + noise)), 0.0)

    among_rough = max(added(variance * max(roughness, 1)), 19 * noise - variance)
    return min(added(variance), among_rough)


def crowded_sites(points: ArrayLike, values: _Array) -> _Indices | None:
    """Return the site of each row, if points of equal count crowd into at most half as many.

    Release 0.2.0 pooled such rows. The default now keeps them apart.

    Parameters
    ----------
    points : array_like of shape (m, d)
    values : ndarray of shape (m,)

    Returns
    -------
    ndarray of int, or None
        For each row, the row that is the seed of its site.

    Examples
    --------
    >>> crowded_sites([[0], [0.01], [5], [5.01]], np.array([1.0, 2.0, 7.0, 6.0])).tolist()
    [1, 1, 3, 3]
    """
    distance = np.sqrt(_squared_differences(points, points, 1).sum(axis=0))
    order, m = np.array(list(vecchia_neighbors(points, 1))), len(values)
    gap = np.array([distance[j, order[:rank]].min(initial=np.inf) for rank, j in enumerate(order)])
    tight = np.array([n for n in range(2, m // 2 + 1) if gap[n] <= gap[n // 2] / 10], dtype=int)
    nearest = np.argmin(distance + np.diag(np.full(m, np.inf)), axis=1)
    for run in np.split(tight, np.flatnonzero(np.diff(tight) > 1) + 1) if len(tight) else ():
        seeds = order[: run[np.argmin(gap[run] / gap[run - 1])]]
        site: _Indices = seeds[np.argmin(distance[:, seeds], axis=1)]
        residuals = values - np.array([values[site == seed].mean() for seed in site])
        products = residuals * residuals[nearest]
        if products.sum() <= 3 * np.sqrt(2 * np.sum(products**2)):  # no pattern within the sites
            return site
    return None


def points_of_cell(
    mean: _Array,
    at_nodes: _Array,
    weights: _Array,
    value: float,
    inverse_link: Callable[[_Array], _Array],
    within: float = 0.0,
) -> _Array:
    """Return the predictions at points of one cell, under a link that is not the identity.

    Parameters
    ----------
    mean : ndarray of shape (k,)
        The Gaussian posterior's mean at the points.
    at_nodes, weights : ndarray of shape (q,)
        The same at nodes all over the cell, and the weights that average over those.
    value : float
        The cell's own posterior mean on the data's scale, to which the points are to average.
    inverse_link : callable
    within : float, default 0
        For the Poisson, Bernoulli and gamma families, the prior variance of f within a cell.

    Examples
    --------
    >>> f = np.log([1.0, 3.0])
    >>> points_of_cell(f, f, np.array([0.5, 0.5]), 10.0, np.exp).round(6)
    array([ 5., 15.])
    """
    slope, low, high = 1 / np.sqrt(1 + within), -100.0, 100.0
    for _ in range(100):  # bisection, for an increasing inverse link
        shift = (low + high) / 2
        too_low = weights @ inverse_link(slope * at_nodes + shift) < value
        low, high = (shift, high) if too_low else (low, shift)
    return inverse_link(slope * mean + shift)


def point_variance(
    variance: _Array, prior: float, within: float, observed: float = np.inf, probit: bool = False
) -> _Array:
    """Return the variance of f at points of a cell, from that of the Gaussian posterior.

    Parameters
    ----------
    variance : ndarray of shape (k,)
    prior : float
        Infinite for the default. Release 0.2.0 had the amplitude plus the nugget.
    within : float
        The prior variance of f within the cell.
    observed : float, optional
        Under the identity link, the local variance of observations within the cell.
    probit : bool, default False

    Examples
    --------
    >>> point_variance(np.array([0.4]), 1.0, 0.5, observed=0.25)
    array([0.2])
    """
    stretch = 1 + probit * within * np.maximum(1 - variance / prior, 0)
    return variance * stretch * min(observed / within, 1)


def local_dispersion_table(own: _Array, dof: _Array, typical: float) -> tuple[_Array, _Array]:
    """Return the values and counts of the gamma-family model of the dispersion over `typical`.

    Parameters
    ----------
    own, dof
        As in `typical_dispersion`, though a variance may be 0.
    typical : float

    Examples
    --------
    >>> local_dispersion_table(np.array([0.0]), np.array([9.9]), 2.0)
    (array([0.01]), array([4.95]))
    """
    return (dof * own / typical + 0.1) / (dof + 0.1), dof / 2
