"""Covariates, and values that are known only to lie in a range."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import _Array


def slope_prior(covariates: _Array, variance: float) -> _Array:
    """Return the prior covariance S of the slopes, for rows of about equal precision.

    With H the covariates less their means, the slopes are integrated out by adding ``H_a S H_b'``
    to every K. Rows at one place have equal rows and columns in `K_uu`, the nugget included.

    Parameters
    ----------
    covariates : ndarray of shape (m, p)
    variance : float
        That of a slope for one unit of its column, the root of its fourth moment over its second.

    Examples
    --------
    >>> slope_prior(np.array([[0.0], [1.0]]), 6.25)
    array([[25.]])
    """
    H = covariates - covariates.mean(axis=0)
    return np.diag(variance * np.sum(H**2, axis=0) / np.sum(H**4, axis=0))


def slope_posterior(
    K_uu: _Array, v: _Array, s: _Array, H: _Array, prior: _Array
) -> tuple[_Array, _Array]:
    """Return the posterior mean and covariance of slopes whose prior is N(0, `prior`).

    Parameters
    ----------
    K_uu, v, s
        As in `Q`, without the slopes.
    H : ndarray of shape (m, p)
    prior : ndarray of shape (p, p)

    Examples
    --------
    >>> slope_posterior(np.eye(1), np.ones(1), np.array([4.0]), np.eye(1), 2 * np.eye(1))
    (array([2.]), array([[1.]]))
    """
    weights = np.linalg.solve(K_uu + np.diag(v), H)
    covariance = np.linalg.inv(H.T @ weights + np.linalg.inv(prior))
    return covariance @ weights.T @ s, covariance


def class_prior(labels: ArrayLike, variance: float, typical: float) -> tuple[_Array, _Array, float]:
    """Return H and the prior of one column of classes, and the log prior of their `variance`.

    Each class, in sorted order, has a column of H and an independent effect N(0, `variance`). So
    ``H @ prior @ H.T`` adds to K_uu, and `slope_posterior` gives the effects. The variance
    maximises `Q` plus its log prior, for a `typical` variance of f.

    Examples
    --------
    >>> H, prior, _ = class_prior(["b", "a", "b"], 2.0, 1.0)
    >>> (H @ prior @ H.T)[0]
    array([2., 0., 2.])
    """
    classes, number = np.unique(labels, return_inverse=True)
    each, ratio = np.eye(len(classes)), math.sqrt(variance / typical)
    return each[number], variance * each, math.log(ratio) - ratio + 1


def dispersion_within_places(
    values: _Array, count: _Array, covariates: _Array, place: ArrayLike
) -> float:
    """Return Pearson's gamma dispersion, about a fit with slopes and a level for each place.

    For gamma rows, a place of k groups with a total count N adds on average
    ``(k - 1) / (1 / dispersion + 1 / N)`` to the squares. The slopes take their share of that.

    Parameters
    ----------
    values, count, place : ndarray of shape (m,)
    covariates : ndarray of shape (m, p)

    Examples
    --------
    >>> y, n = np.array([1.0, 3.0]), np.ones(2)
    >>> round(dispersion_within_places(y, n, np.zeros((2, 0)), [0, 0]), 6)
    0.666667
    """
    members = np.asarray(place)[:, None] == np.unique(place)
    design, root = np.column_stack([members, covariates]), np.sqrt(count)
    hat = design @ np.linalg.pinv(design * root[:, None]) * root
    f = np.full(len(values), np.log(values.max()))
    for _ in range(2000):  # Fisher scoring, in short steps
        f += hat @ (values * np.exp(-f) - 1) / 4
    dof, totals = members.sum(axis=0) - 1, count @ members
    squares = count @ (values * np.exp(-f) - 1) ** 2
    squares *= dof.sum() / (len(values) - np.linalg.matrix_rank(design))
    dispersion = squares / dof.sum()
    for _ in range(500):
        dispersion *= squares / np.sum(dof / (1 / dispersion + 1 / totals))
    return float(dispersion)


def range_probability(
    family: str, low: float, high: float, count: int, f: ArrayLike, dispersion: float = 1.0
) -> _Array:
    """Return the probability, at each latent value f, that a group's statistic is in a range.

    Parameters
    ----------
    family : {"gaussian", "poisson", "bernoulli", "gamma", "laplace"}
    low, high : float
        The ends, which are included and may be infinite.
    count : int
        For a gamma mean, it must be a whole multiple of the dispersion.
    f : array_like
    dispersion : float, default 1
        It is 1 for events.

    Examples
    --------
    No more than one success in two trials, each with a chance of one half:

    >>> range_probability("bernoulli", 0, 0.5, 2, [0.0])
    array([0.75])
    """
    f = np.asarray(f, dtype=float)

    def normal(z: _Array) -> _Array:
        return np.array([math.erfc(-x / math.sqrt(2)) / 2 for x in z.ravel()]).reshape(z.shape)

    def poisson(events: range, mean: _Array) -> _Array:
        terms = (np.exp(k * np.log(mean) - mean - math.lgamma(k + 1)) for k in events)
        return sum(terms, 0 * mean)

    def binomial(events: range, p: _Array) -> _Array:
        return sum((math.comb(count, k) * p**k * (1 - p) ** (count - k) for k in events), 0 * p)

    def at_most(end: float) -> _Array:
        if math.isinf(end) or (end <= 0 and family == "gamma"):
            return np.full(f.shape, float(end > 0))
        if family in ("gaussian", "laplace"):  # a median enters by its normal plug-in
            return normal((end - f) / math.sqrt(dispersion / count))
        if family == "gamma":  # a sum of waiting times is short if many events fit in it
            shape = round(count / dispersion)
            return 1 - poisson(range(shape), shape * end * np.exp(-f))
        events = range(math.floor(end * count + 1e-9) + 1)
        if family == "poisson":
            return poisson(events, count * np.exp(f))
        return binomial(events[: count + 1], normal(f))

    return at_most(high) - at_most(low - 1e-6 / count * (family in ("poisson", "bernoulli")))
