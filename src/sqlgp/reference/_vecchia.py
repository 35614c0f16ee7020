"""The Vecchia approximation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sqlgp.reference._paper import Q, _Array, _Indices, _squared_differences, gradient


def vecchia_neighbors(points: ArrayLike, n_neighbors: int) -> dict[int, _Indices]:
    """Return each point's nearest predecessors in max-min order.

    The order starts nearest to the middle of the bounding box, and each next point is the one
    farthest from all before it. Ties go to the lower index.

    Parameters
    ----------
    points : array_like of shape (m, d)
        The groups' positions, divided by the length scale.
    n_neighbors : int

    Returns
    -------
    dict
        From each point's index to those of its neighbours. The keys are in max-min order.

    Examples
    --------
    >>> {j: near.tolist() for j, near in vecchia_neighbors([[0], [1], [2], [5]], 2).items()}
    {2: [], 3: [2], 0: [2, 3], 1: [0, 2]}
    """
    P = np.asarray(points, dtype=float)
    distance = _squared_differences(P, P, 1).sum(axis=0)
    middle = (P.min(axis=0) + P.max(axis=0)) / 2
    neighbors = {int(np.argmin(((P - middle) ** 2).sum(axis=1))): np.arange(0)}
    while len(neighbors) < len(P):
        earlier = np.array(sorted(neighbors))
        gap = distance[earlier].min(axis=0)
        gap[earlier] = -1
        j = int(np.argmax(gap))
        neighbors[j] = earlier[np.argsort(distance[j, earlier], kind="stable")[:n_neighbors]]
    return neighbors


def _surrounding(points: _Array, x: _Array, k: int) -> _Indices:
    """Return the k points from which the Vecchia solver predicts x.

    Half are the nearest among those that stand apart from their predecessors in max-min order by
    a quarter of x's distance to the data. The rest are the nearest others.
    """
    gap = np.full(len(points), np.inf)
    for j, near in vecchia_neighbors(points, 1).items():
        gap[j] = np.linalg.norm(points[near] - points[j], axis=1).min(initial=np.inf)
    distance = np.linalg.norm(points - x, axis=1)
    by_distance = np.argsort(distance, kind="stable")
    spread = by_distance[gap[by_distance] >= distance.min() / 4][: k // 2]
    return np.append(spread, by_distance[~np.isin(by_distance, spread)][: k - len(spread)])


def vecchia_likelihood(
    K_uu: _Array, v: _Array, s: _Array, neighbors: dict[int, _Indices], dA: Sequence[_Array] = ()
) -> tuple[float, _Array]:
    """Return Vecchia's Q, the sum of log p(s_j | s at j's neighbours), and its derivatives.

    Parameters
    ----------
    K_uu, v, s, dA
        As in `gradient`.
    neighbors : dict
        From `vecchia_neighbors`.

    Returns
    -------
    Q : float
    gradient : ndarray of shape (p,)

    Examples
    --------
    >>> neighbors = vecchia_neighbors([[0], [1]], 1)
    >>> round(vecchia_likelihood(np.ones((2, 2)), np.ones(2), np.array([0, 2]), neighbors)[0], 4)
    -3.7205
    """
    value, slopes = 0.0, np.zeros(len(dA))
    for j, near in neighbors.items():
        # p(s_j | s_near) = p(s_near, s_j) / p(s_near)
        for sign, some in ((1, np.append(near, j)), (-1, near)):
            block = np.ix_(some, some)
            value += sign * Q(K_uu[block], v[some], s[some])
            slopes += sign * gradient(K_uu[block], v[some], s[some], [D[block] for D in dA])
    return value, slopes


def _kriging_weights(K_su: _Array, A: _Array, nearest: Iterable[_Indices]) -> _Array:
    """Return the weights that predict each row from its `nearest` groups, of covariance A."""
    W = np.zeros_like(K_su)
    for i, near in enumerate(nearest):
        W[i, near] = np.linalg.solve(A[np.ix_(near, near)], K_su[i, near])
    return W


def tile_centre(
    points: ArrayLike, x: ArrayLike, most_near: int, cell_size: ArrayLike = 0
) -> _Array:
    """Return the place from whose surrounding groups the Vecchia solver kriges x, off the sphere.

    The root is the box around the points, with a margin of half its longest side. A tile is halved
    across its longer side until at most `most_near` points are within 2.25 radii of its centre.

    Parameters
    ----------
    points : array_like of shape (m, d)
        The groups' positions, divided by the length scale.
    x : array_like of shape (d,)
        Outside the root, it is its own centre.
    most_near : int
    cell_size : array_like of shape (d,), optional
        If the points are centres of cells, tiles are made of whole ones.

    Examples
    --------
    >>> tile_centre([[0], [1], [4]], [0.3], 2)
    array([1.])
    """
    P, x, cell = np.asarray(points, float), np.asarray(x, float), np.asarray(cell_size, float)
    margin = np.max(np.ptp(P, axis=0) + cell) / 2
    if cell.all():
        margin = (np.ceil(margin / cell - 0.501) + 0.5) * cell
    low, high, cell = P.min(axis=0) - margin, P.max(axis=0) + margin, cell + 0 * x
    if (x < low).any() or (x > high).any():
        return x
    while len(P) > most_near:
        sides = high - low
        can = (sides > 1.5 * cell) & (sides > sides.max() * 0.5000001)
        if not can.any():
            break
        a = np.argmax(sides * can * 1.0000001 ** -np.arange(len(x)))
        half = np.floor(sides[a] / 2 / cell[a] + 0.25) * cell[a] if cell[a] else sides[a] / 2
        (low if x[a] >= low[a] + half else high)[a] = low[a] + half
        P = P[np.linalg.norm(P - (low + high) / 2, axis=1) < 2.25 * np.linalg.norm(high - low) / 2]
    return (low + high) / 2


def vecchia_posterior(
    K_uu: _Array,
    v: _Array,
    s: _Array,
    neighbors: dict[int, _Indices],
    K_su: _Array,
    K_ss: _Array,
    nearest: Sequence[_Indices],
) -> tuple[_Array, _Array]:
    """Return the Vecchia solver's mean and covariance at new points.

    The approximation is applied to the prior of the groups' latent values u, which then get their
    posterior mean from all of s. A new point's mean is kriged from that of its nearest groups.
    The covariance is that of the errors made by kriging from the nearest s alone, so it is valid
    and never smaller than `posterior`'s.

    Parameters
    ----------
    K_uu, v, s, K_su, K_ss
        As in `posterior`.
    neighbors : dict
        From `vecchia_neighbors`.
    nearest : sequence of k ndarrays of int
        The groups to krige each new point from. The solver takes twice `n_neighbors` or, on one or
        two axes, a third more around the `tile_centre`.

    Returns
    -------
    mean : ndarray of shape (k,)
    covariance : ndarray of shape (k, k)

    Examples
    --------
    >>> K, neighbors = np.ones((1, 1)), vecchia_neighbors([[0]], 1)
    >>> vecchia_posterior(K, np.array([1.0]), np.array([2.0]), neighbors, K, K, [np.array([0])])
    (array([1.]), array([[0.5]]))
    """
    m, A = len(s), K_uu + np.diag(v)
    # The entries of B u, each group's error given its neighbours, are taken to be independent.
    B = np.eye(m) - _kriging_weights(K_uu, K_uu, [neighbors[j] for j in range(m)])
    precision = B.T @ np.diag(1 / np.diag(B @ K_uu @ B.T)) @ B
    mu_u = np.linalg.solve(precision + np.diag(1 / v), s / v)
    mean = _kriging_weights(K_su, K_uu, nearest) @ mu_u
    W = _kriging_weights(K_su, A, nearest)
    return mean, K_ss - W @ K_su.T - K_su @ W.T + W @ A @ W.T


def pool_blocks(v: _Array, s: _Array, block: _Indices) -> tuple[_Array, _Array]:
    """Return the v and s of blocks of groups, from which a weakly measured field is learned.

    Parameters
    ----------
    v, s : ndarray of shape (m,)
        As in `Q`, but with the variance of each group's effect added to v.
    block : ndarray of int, shape (m,)
        Each group's block, counted from 0.

    Examples
    --------
    >>> pool_blocks(np.array([1.0, 3.0]), np.array([0.0, 4.0]), np.array([0, 0]))
    (array([0.75]), array([1.]))
    """
    precision = np.bincount(block, 1 / v)
    return 1 / precision, np.bincount(block, s / v) / precision
