"""Cells as averages, and expectation propagation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import Q, _Array

_EARTH_RADIUS = 6371.0088  # km


def quadrature(
    locations: ArrayLike, cell_size: ArrayLike | None = None, metric: str = "euclidean"
) -> tuple[_Array, _Array]:
    """Return nodes P and weights W such that each group's value is ``W @ f(P)``.

    A cell is the average of f over it, by the three-point Gauss-Legendre rule on each axis. So
    the correlation of two sets of groups or points is ``W_a @ gram(P_a, P_b, ...) @ W_b.T``, and
    its derivative is the same with `gram_gradient`.

    Parameters
    ----------
    locations : array_like of shape (m, d)
        Points, or the centres of cells.
    cell_size : float or array_like of shape (d,), optional
        The sides of a cell. Without it, each location is its own single node.
    metric : {"euclidean", "lonlat"}
        With "lonlat", longitudes and latitudes in degrees become points of the Earth's sphere in
        three dimensions, in km, and nodes are weighted by area.

    Returns
    -------
    P : ndarray of shape (q, d), or (q, 3) on the sphere
    W : ndarray of shape (m, q)

    Examples
    --------
    The average of x^2 over the cell from 0 to 1:

    >>> P, W = quadrature([[0.5]], cell_size=1.0)
    >>> (W @ P**2).round(4)
    array([[0.3333]])
    """
    centres = np.asarray(locations, dtype=float)
    m, d = centres.shape
    nodes, weights = np.polynomial.legendre.leggauss(1 if cell_size is None else 3)
    choice = np.indices([len(nodes)] * d).reshape(d, -1).T  # of one node on each axis
    offsets = nodes[choice] * np.asarray(0 if cell_size is None else cell_size) / 2
    P = (centres[:, None, :] + offsets).reshape(-1, d)
    W = np.kron(np.eye(m), weights[choice].prod(axis=1))
    if metric == "lonlat":
        lon, lat = np.radians(P).T
        W = W * np.cos(lat)
        unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        P = _EARTH_RADIUS * np.column_stack(unit)
    return P, W / W.sum(axis=1, keepdims=True)


def turn(points: ArrayLike, angle: float) -> _Array:
    """Return the coordinates of planar points along axes that are turned by `angle`.

    Under ``anisotropic="rotated"``, these are what the longer and the shorter length scale divide.

    Parameters
    ----------
    points : array_like of shape (n, 2)
    angle : float
        In radians, anticlockwise.

    Examples
    --------
    >>> turn([[0.0, 2.0]], np.pi / 2).round(9)
    array([[2., 0.]])
    """
    cos, sin = np.cos(angle), np.sin(angle)
    return np.asarray(points, dtype=float) @ np.array([[cos, -sin], [sin, cos]])


def cell_effect(A: ArrayLike, B: ArrayLike, cell_size: ArrayLike, origin: ArrayLike = 0) -> _Array:
    """Return 1 where a row of `A` and a row of `B` lie in the same cell, and 0 elsewhere.

    The nugget times this matrix is the covariance of the cells' own effects.

    Parameters
    ----------
    A, B : array_like of shapes (a, d) and (b, d)
        Points, or the centres of cells.
    cell_size, origin : float or array_like of shape (d,)
        Cell i of an axis is [origin + i * cell_size, origin + (i + 1) * cell_size).

    Returns
    -------
    ndarray of shape (a, b)

    Examples
    --------
    >>> cell_effect([[0.9]], [[0.5], [1.5]], cell_size=1.0)
    array([[1., 0.]])
    """
    a, b = (np.floor((np.asarray(X) - np.asarray(origin)) / np.asarray(cell_size)) for X in (A, B))
    return np.asarray((a[:, None, :] == b[None, :, :]).all(axis=2), dtype=float)


def leave_one_out(K_uu: _Array, v: _Array, s: _Array) -> tuple[_Array, _Array]:
    """Return the mean and variance of each group's latent value, given all the other groups.

    Parameters
    ----------
    K_uu, v, s
        As in `Q`.

    Returns
    -------
    mean, variance : ndarray of shape (m,)

    Examples
    --------
    >>> leave_one_out(np.ones((2, 2)), np.ones(2), np.array([2.0, 4.0]))
    (array([2., 1.]), array([0.5, 0.5]))
    """
    A_inv = np.linalg.inv(K_uu + np.diag(v))
    return s - A_inv @ s / np.diag(A_inv), 1 / np.diag(A_inv) - v


def expectation_propagation(
    K_uu: _Array, log_likelihood: Callable[[int, _Array], _Array]
) -> tuple[_Array, _Array, float]:
    """Return the v and s that stand in for a log-concave likelihood, and the log evidence.

    Each group in turn gets the site N(s_j; f, v_j) which, times its cavity (`leave_one_out`), has
    the mean and variance of its true likelihood times that cavity. Integrals are sums over a
    fixed grid, so a likelihood must be no narrower than about a fiftieth of its cavity.

    Parameters
    ----------
    K_uu : ndarray of shape (m, m)
        Prior covariance of the groups.
    log_likelihood : callable
        ``log_likelihood(j, f)`` is the log probability of group j's data at each centred latent
        value in the array f.

    Returns
    -------
    v, s : ndarray of shape (m,)
        To be used as in `Q` and `posterior`.
    log_evidence : float
        The approximate log probability of all the data. Its derivative by a hyperparameter of
        `K_uu` is `gradient` at these v and s.

    Examples
    --------
    A Gaussian likelihood is its own site:

    >>> v, s, _ = expectation_propagation(np.ones((1, 1)), lambda j, f: -((f - 2) ** 2) / 6)
    >>> v.round(6), s.round(6)
    (array([3.]), array([2.]))
    """
    m = len(K_uu)
    v, s, log_scale = np.diag(K_uu).copy(), np.zeros(m), np.zeros(m)
    z, dz = np.linspace(-12, 12, 2001, retstep=True)
    for _ in range(200):
        before = np.concatenate([1 / v, s / v])
        for j in range(m):
            mu, variance = (moment[j] for moment in leave_one_out(K_uu, v, s))
            f = mu + np.sqrt(variance) * z
            tilted = np.exp(log_likelihood(j, f) - z**2 / 2) * dz / np.sqrt(2 * np.pi)
            mean = np.average(f, weights=tilted)
            spread = np.average((f - mean) ** 2, weights=tilted)
            v[j] = 1 / (1 / spread - 1 / variance)
            s[j] = v[j] * (mean / spread - mu / variance)
            # The factor that gives cavity times site the mass of cavity times likelihood.
            log_scale[j] = np.log(tilted.sum()) - Q(np.array([[variance]]), v[[j]], s[[j]] - mu)
        if np.allclose(before, np.concatenate([1 / v, s / v]), rtol=1e-10, atol=1e-10):
            return v, s, Q(K_uu, v, s) + float(log_scale.sum())
    raise RuntimeError("Expectation propagation did not converge.")
