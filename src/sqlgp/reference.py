"""The mathematics of sqlgp in plain numpy, written to be read beside the paper.

Nothing here is tuned and no input is checked. The compiled code is tested against these functions.

The symbols are those of Shikuri (2025), "Learning from Summarized Data: Gaussian Process
Regression with Sample Quasi-Likelihood", arXiv:2412.17455. The subscript ``f`` stands for the n raw
rows, ``u`` for the m groups and ``s`` (the paper's star) for the new points. Every ``K`` is a
covariance, with its amplitude and any nugget included, and the prior mean has already been
subtracted from ``s`` and ``y``.

The paper's formulas come first. From `quadrature` on are the additions of ``method="refined"`` and
``solver="vecchia"``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "E",
    "L",
    "Q",
    "asymptotic_posterior",
    "cell_effect",
    "complete_posterior",
    "expectation_propagation",
    "gradient",
    "gram",
    "gram_gradient",
    "leave_one_out",
    "posterior",
    "quadrature",
    "vecchia_likelihood",
    "vecchia_neighbors",
    "vecchia_posterior",
]

_Array = NDArray[np.float64]
_Indices = NDArray[np.intp]

_EARTH_RADIUS = 6371.0088  # km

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
        The groups to krige each new point from. The solver takes twice `n_neighbors`.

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
