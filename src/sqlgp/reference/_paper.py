"""The formulas of the paper."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Array = NDArray[np.float64]
_Indices = NDArray[np.intp]

# The correlation k(r), at a distance of r length scales.
_CORRELATION: dict[str, Callable[[_Array], _Array]] = {
    "laplacian": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "matern52": lambda r: (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r),
}

# Its slope, -dk/dr.
_SLOPE: dict[str, Callable[[_Array], _Array]] = {
    "laplacian": lambda r: np.exp(-r),
    "gaussian": lambda r: r * np.exp(-(r**2) / 2),
    "matern32": lambda r: 3 * r * np.exp(-np.sqrt(3) * r),
    "matern52": lambda r: 5 / 3 * r * (1 + np.sqrt(5) * r) * np.exp(-np.sqrt(5) * r),
}


def _squared_differences(A: ArrayLike, B: ArrayLike, length_scale: ArrayLike) -> _Array:
    """Return ((a - b) / length_scale)^2 by axis and pair, with shape (d, len(A), len(B))."""
    difference = np.asarray(A, dtype=float)[:, None, :] - np.asarray(B, dtype=float)[None, :, :]
    return np.moveaxis(difference / np.asarray(length_scale, dtype=float), -1, 0) ** 2


def gram(A: ArrayLike, B: ArrayLike, kernel: str, length_scale: ArrayLike) -> _Array:
    """Return the correlation of each row of `A` with each row of `B`.

    Parameters
    ----------
    A, B : array_like of shapes (a, d) and (b, d)
        Points, one a row.
    kernel : {"laplacian", "gaussian", "matern32", "matern52"}
        The correlation as a function of r = |(a - b) / length_scale|.
    length_scale : float or array_like of shape (d,)
        One length scale, or one per axis.

    Returns
    -------
    ndarray of shape (a, b)

    Examples
    --------
    >>> gram([[0, 0]], [[0, 0], [3, 4]], "laplacian", 5.0).round(4)
    array([[1.    , 0.3679]])
    """
    r = np.sqrt(_squared_differences(A, B, length_scale).sum(axis=0))
    return _CORRELATION[kernel](r)


def gram_gradient(A: ArrayLike, B: ArrayLike, kernel: str, length_scale: ArrayLike) -> _Array:
    """Return the derivative of `gram` by the logarithm of each length scale.

    Parameters
    ----------
    A, B, kernel, length_scale
        As in `gram`.

    Returns
    -------
    ndarray of shape (p, a, b)
        p is the number of length scales: 1 or d.

    Examples
    --------
    >>> gram_gradient([[0, 0]], [[3, 4]], "laplacian", [5.0, 5.0]).ravel().round(4)
    array([0.1324, 0.2354])
    """
    squares = _squared_differences(A, B, length_scale)
    r = np.sqrt(squares.sum(axis=0))
    if np.size(length_scale) == 1:
        squares = squares.sum(axis=0, keepdims=True)
    # dr / dlog(length scale) = -squares / r, which tends to 0 with r.
    dK: _Array = _SLOPE[kernel](r) * squares / np.where(r > 0, r, 1.0)
    return dK


def Q(K_uu: _Array, v: _Array, s: _Array) -> float:
    """Return the log marginal sample quasi-likelihood, log N(s; 0, K_uu + diag(v)).

    Parameters
    ----------
    K_uu : ndarray of shape (m, m)
        Prior covariance of the groups.
    v : ndarray of shape (m,)
        Variance of each group's statistic: the diagonal of the paper's V_uu.
    s : ndarray of shape (m,)
        Each group's statistic on the latent scale, centred.

    Returns
    -------
    float

    Examples
    --------
    >>> round(Q(np.array([[0.5]]), np.array([0.5]), np.array([1.0])), 4)
    -1.4189
    """
    A = K_uu + np.diag(v)
    log_det = np.linalg.slogdet(A)[1]
    return float(-(len(s) * np.log(2 * np.pi) + log_det + s @ np.linalg.solve(A, s)) / 2)


def E(K_uu: _Array, s: _Array, count: _Array, variance: _Array, dispersion: float) -> float:
    """Return the Gaussian log marginal likelihood of the raw rows, moved to their groups' places.

    The groups' means and variances are sufficient, so the rows themselves are not needed.

    Parameters
    ----------
    K_uu : ndarray of shape (m, m)
        Prior covariance of the groups.
    s : ndarray of shape (m,)
        Each group's mean, centred.
    count : ndarray of shape (m,)
        The number of rows in each group.
    variance : ndarray of shape (m,)
        Sample variance within each group (``ddof=1``), ignored where `count` is 1.
    dispersion : float
        The noise variance, sigma^2.

    Returns
    -------
    float

    Examples
    --------
    One group that holds the rows 0 and 2:

    >>> round(E(np.ones((1, 1)), np.array([1.0]), np.array([2.0]), np.array([2.0]), 1.0), 4)
    -3.7205
    """
    n, m = np.sum(count), len(s)
    S = np.sum(np.where(count > 1, (count - 1) * variance, 0.0))
    within = (n - m) * np.log(2 * np.pi * dispersion) + S / dispersion + np.sum(np.log(count))
    return float(Q(K_uu, dispersion / count, s) - within / 2)


def gradient(K_uu: _Array, v: _Array, s: _Array, dA: Iterable[_Array]) -> _Array:
    """Return the derivatives of `Q`, tr((alpha alpha' - A^-1) dA) / 2 with alpha = A^-1 s.

    Parameters
    ----------
    K_uu, v, s
        As in `Q`.
    dA : sequence of p ndarrays of shape (m, m)
        The derivative of A = K_uu + diag(v) by each hyperparameter.

    Returns
    -------
    ndarray of shape (p,)

    Examples
    --------
    The derivative by the log amplitude, for which dA is K_uu itself:

    >>> K_uu = np.array([[0.5]])
    >>> gradient(K_uu, np.array([0.5]), np.array([2.0]), [K_uu])
    array([0.75])
    """
    A_inv = np.linalg.inv(K_uu + np.diag(v))
    alpha = A_inv @ s
    return np.array([np.sum((np.outer(alpha, alpha) - A_inv) * D) / 2 for D in dA])


def posterior(
    K_uu: _Array, v: _Array, s: _Array, K_su: _Array, K_ss: _Array
) -> tuple[_Array, _Array]:
    """Return mu_q and Sigma_q, the posterior at new points given the summaries.

    Parameters
    ----------
    K_uu, v, s
        As in `Q`.
    K_su : ndarray of shape (k, m)
        Prior covariance of the new points with the groups.
    K_ss : ndarray of shape (k, k)
        Prior covariance of the new points.

    Returns
    -------
    mu_q : ndarray of shape (k,)
    Sigma_q : ndarray of shape (k, k)

    Examples
    --------
    >>> K = np.ones((1, 1))
    >>> posterior(K, np.array([1.0]), np.array([2.0]), K, K)
    (array([1.]), array([[0.5]]))
    """
    A = K_uu + np.diag(v)
    mu_q = K_su @ np.linalg.solve(A, s)
    Sigma_q = K_ss - K_su @ np.linalg.solve(A, K_su.T)
    return mu_q, Sigma_q


def L(K_ff: _Array, y: _Array, dispersion: float) -> float:
    """Return the log marginal likelihood of the complete data under Gaussian noise.

    It is `Q` with every row a group of its own.

    Parameters
    ----------
    K_ff : ndarray of shape (n, n)
        Prior covariance of the raw rows.
    y : ndarray of shape (n,)
        Their outputs, centred.
    dispersion : float
        The noise variance, sigma^2.

    Returns
    -------
    float

    Examples
    --------
    >>> round(L(np.ones((2, 2)), np.array([0.0, 2.0]), 1.0), 4)
    -3.7205
    """
    return Q(K_ff, np.full(len(y), dispersion), y)


def complete_posterior(
    K_ff: _Array, y: _Array, dispersion: float, K_sf: _Array, K_ss: _Array
) -> tuple[_Array, _Array]:
    """Return the posterior at new points given the complete data, under Gaussian noise.

    Parameters
    ----------
    K_ff, y, dispersion
        As in `L`.
    K_sf : ndarray of shape (k, n)
        Prior covariance of the new points with the raw rows.
    K_ss : ndarray of shape (k, k)
        Prior covariance of the new points.

    Returns
    -------
    mean : ndarray of shape (k,)
    covariance : ndarray of shape (k, k)

    Examples
    --------
    >>> K = np.ones((1, 1))
    >>> complete_posterior(K, np.array([2.0]), 3.0, K, K)
    (array([0.5]), array([[0.75]]))
    """
    return posterior(K_ff, np.full(len(y), dispersion), y, K_sf, K_ss)


def asymptotic_posterior(
    K_uu: _Array,
    v: _Array,
    s: _Array,
    assignment: _Indices,
    K_ff: _Array,
    K_sf: _Array,
    K_ss: _Array,
) -> tuple[_Array, _Array]:
    """Return mu_p and Sigma_p, the posterior when f at each raw row equals f at its group.

    This is the limit for large groups, and exact under Gaussian noise. It needs the places of the
    raw rows; `posterior` approximates it without them.

    Parameters
    ----------
    K_uu, v, s
        As in `Q`.
    assignment : ndarray of int, shape (n,)
        Each raw row's group, counted from 0.
    K_ff, K_sf, K_ss
        As in `complete_posterior`. `K_ff` must be invertible.

    Returns
    -------
    mu_p : ndarray of shape (k,)
    Sigma_p : ndarray of shape (k, k)

    Examples
    --------
    >>> K = np.ones((1, 1))
    >>> asymptotic_posterior(K, np.array([1.0]), np.array([2.0]), np.array([0]), K, K, K)
    (array([1.]), array([[0.5]]))
    """
    W_fu = np.eye(len(s))[assignment]
    # The posterior of u. Sigma_u is (V_uu^-1 + K_uu^-1)^-1, found without inverting K_uu.
    mu_u, Sigma_u = posterior(K_uu, v, s, K_uu, K_uu)
    B_sf = np.linalg.solve(K_ff, K_sf.T).T
    B_su = B_sf @ W_fu
    mu_p = B_su @ mu_u
    Sigma_p = K_ss - B_sf @ K_sf.T + B_su @ Sigma_u @ B_su.T
    return mu_p, Sigma_p
