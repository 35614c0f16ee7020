"""The paper's measures of the error made by moving raw rows to their groups' locations."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh, eigvalsh, svdvals
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import eigsh
from scipy.special import chdtrc as F

from sqlgp._covariance import KERNELS
from sqlgp._data import checks
from sqlgp._runtime.limits import refuse_above
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import METRICS
from sqlgp.reference import gram

_XI_0 = 1.4519741959  # the larger root of 2 sqrt(pi xi) exp(-xi) = 1
_MAX_CONDITION = 1e10  # leaves K_fu K_uu^-1 about six correct digits
_MAX_ROWS = 25_000  # the n x n matrix then takes 5 GB
_MAX_PLACES = 5_000
_MAX_DENSE_ROWS = 2_000  # above this, Lanczos iteration finds lambda2 sooner
_BLOCK = 128


@dataclass(frozen=True, kw_only=True)
class InputError:
    """What `input_error` returns. Print it for a report.

    Every K is a correlation matrix: the amplitude is 1 and there is no nugget.

    Attributes
    ----------
    beta : float
        The largest change in any correlation when the rows move to their groups' locations. The
        rows and the locations stand in for the paper's new points.
    gamma : float
        The largest entry of |W - K_fu K_uu^-1|, where W marks each row's group.
    kappa : float
        n / (m sigma^2), where sigma is the largest singular value of that matrix.
    lambda1, lambda2 : float
        The largest eigenvalues of K_uu and of K_ff - K_fu K_uu^-1 K_uf.
    jitter : float
        What was added to the diagonal of K_uu to bring its condition number down to 1e10, or 0.
        All but `beta` then describe, exactly, groups that carry a nugget of this size.
    n_rows, n_groups : int
        n and m.
    """

    beta: float
    gamma: float
    kappa: float
    lambda1: float
    lambda2: float
    jitter: float
    n_rows: int
    n_groups: int

    @property
    def eta(self) -> float:
        """The order of the errors in the marginal likelihood and the posterior mean.

        It is the minimum over xi >= xi_0 of
        sqrt(xi lambda1 / kappa) + sqrt(xi lambda2) + F(m, xi m), where F is the upper tail of the
        chi-square distribution.
        """
        m = self.n_groups
        spread = math.sqrt(self.lambda1 / self.kappa) + math.sqrt(self.lambda2)

        def bound(xi: float) -> float:
            return float(math.sqrt(xi) * spread + F(m, xi * m))

        # There is one minimum, and beyond xi = 100 the tail is below 1e-22 for every m.
        best = minimize_scalar(bound, bounds=(_XI_0, 100), method="bounded")
        return min(bound(_XI_0), bound(best.x))

    def epsilon(self, delta1: float, delta2: float) -> float:
        """Bound the prior probability that f at the rows strays from f at their groups.

        Parameters
        ----------
        delta1 : float
            The root mean square of f(x_i) - f(z_i) that counts as straying.
        delta2 : float
            The part of `delta1` set aside for what f at the groups leaves undetermined. Any value
            from 0 to `delta1` gives a valid bound.

        Returns
        -------
        float
            The sum of two tail probabilities. At 1 or more it says nothing.
        """
        if not 0 <= delta2 <= delta1 < math.inf:
            raise ValueError(
                f"delta1 is {delta1} and delta2 is {delta2}; pass finite numbers with "
                "0 <= delta2 <= delta1."
            )
        between = _tail(self.n_groups, delta1 - delta2, self.lambda1 / self.kappa)
        return between + _tail(self.n_rows, delta2, self.lambda2)

    def __str__(self) -> str:
        lines = [f"{self.n_rows:,} rows in {self.n_groups:,} groups"]
        for name in ("beta", "gamma", "kappa", "lambda1", "lambda2", "eta"):
            lines.append(f"{name:<8} {getattr(self, name):.4g}")
        if self.jitter:
            lines.append(
                f"K_uu is nearly singular, so {self.jitter:.2g} was added to its diagonal. "
                "Only beta is independent of that."
            )
        return "\n".join(lines)


def input_error(
    X: ArrayLike,
    Z: ArrayLike,
    assignment: ArrayLike,
    *,
    kernel: str,
    length_scale: ArrayLike,
    metric: str = "euclidean",
) -> InputError:
    """Measure the error made by moving the raw rows to their groups' locations.

    It works on dense matrices, and so takes at most 25,000 rows and 5,000 groups.

    Parameters
    ----------
    X : array_like of shape (n, d)
        The raw rows' inputs.
    Z : array_like of shape (m, d)
        The groups' locations.
    assignment : array_like of int, shape (n,)
        For each row of `X`, its group's row in `Z`, counted from 0.
    kernel, length_scale, metric
        As in `SummaryGP`.

    Returns
    -------
    InputError

    Examples
    --------
    >>> from sqlgp.diagnostics import input_error
    >>> X, Z = [[0.1], [0.4], [0.6], [0.9]], [[0.25], [0.75]]
    >>> error = input_error(X, Z, [0, 0, 1, 1], kernel="laplacian", length_scale=2.0)
    >>> round(error.beta, 3), error.jitter
    (0.139, 0.0)
    """
    X, Z, group, scale = _checked(X, Z, assignment, kernel, length_scale, metric)
    n, m = len(X), len(Z)

    def k(A: Floats, B: Floats) -> Floats:
        blocks = [gram(A[i : i + _BLOCK], B, kernel, scale) for i in range(0, len(A), _BLOCK)]
        return np.concatenate(blocks)

    K_uu, K_fu = k(Z, Z), k(X, Z)
    spectrum, basis = eigh(K_uu)
    # Jitter keeps p(u) and p(f | u) a true joint distribution, so epsilon remains a bound.
    jitter = max((spectrum[-1] - _MAX_CONDITION * spectrum[0]) / (_MAX_CONDITION - 1), 0.0)
    whiten = basis / np.sqrt(spectrum + jitter)
    root = K_fu @ whiten  # root root' = K_fu K_uu^-1 K_uf

    gap = root @ whiten.T
    gap[np.arange(n), group] -= 1  # K_fu K_uu^-1 - W
    sigma = float(svdvals(gap)[0])

    beta = np.abs(K_fu - K_uu[group]).max()
    conditional = np.empty((n, n))
    for start in range(0, n, _BLOCK):
        rows = slice(start, start + _BLOCK)
        K_ff = k(X[rows], X)
        both_moved, one_moved = K_uu[group[rows]][:, group], K_fu[rows][:, group]
        beta = max(beta, np.abs(K_ff - both_moved).max(), np.abs(K_ff - one_moved).max())
        conditional[rows] = K_ff - root[rows] @ root.T

    return InputError(
        beta=float(beta),
        gamma=float(np.abs(gap).max()),
        kappa=n / (m * sigma**2) if sigma**2 else math.inf,
        lambda1=float(spectrum[-1] + jitter),
        lambda2=_largest_eigenvalue(conditional),
        jitter=float(jitter),
        n_rows=n,
        n_groups=m,
    )


def _checked(
    X: ArrayLike,
    Z: ArrayLike,
    assignment: ArrayLike,
    kernel: str,
    length_scale: ArrayLike,
    metric: str,
) -> tuple[Floats, Floats, Integers, Floats]:
    """The rows and locations as the kernel sees them, each row's group, and the length scales."""
    checks.choice(kernel, "kernel", KERNELS)
    space = METRICS[checks.choice(metric, "metric", METRICS)]
    rows, places = _points(X, "X"), _points(Z, "Z")
    (n, dim), m = rows.shape, len(places)
    names = checks.column_names(X), checks.column_names(Z)
    if places.shape[1] != dim or (all(names) and names[0] != names[1]):
        raise ValueError(
            f"X and Z must have the same columns in the same order, but X has {names[0] or dim} "
            f"and Z has {names[1] or places.shape[1]}."
        )
    refuse_above(_MAX_ROWS, n, "input_error on {} rows", 8 * n * n, "Pass a sample of the rows.")
    remedy = "Pass one region's rows and groups."
    refuse_above(_MAX_PLACES, m, "input_error on {} groups", 32 * m * (n + m), remedy)

    group = checks.vector(assignment, "assignment", n)
    rule = f"it must be a row of Z: a whole number from 0 to {m - 1}."
    checks.require(np.isin(group, np.arange(m)), group, "assignment", rule)

    scale = checks.per_axis(length_scale, "length_scale", dim, positive=True)
    anisotropic = np.size(length_scale) > 1
    space.check_places(places, None, anisotropic)
    space.check(rows, "X")
    scale = scale if anisotropic else scale[:1]
    return space.embed(rows), space.embed(places), group.astype(np.int64), scale


def _points(data: ArrayLike, name: str) -> Floats:
    points = checks.as_float64(checks.matrix(data, name, vector_is_column=True))
    if not len(points):
        raise ValueError(f"{name} has no rows; at least one is needed.")
    checks.require_finite(points, name)
    return points


def _tail(size: int, delta: float, variance: float) -> float:
    """Return the chance that `size` centred normals have a root mean square above `delta`."""
    return float(F(size, size * delta * delta / variance)) if variance else 0.0


def _largest_eigenvalue(C: Floats) -> float:
    """Return it for a covariance matrix, which rounding may have made slightly indefinite."""
    if C.diagonal().max() <= 0:
        return 0.0
    if len(C) <= _MAX_DENSE_ROWS:
        return float(eigvalsh(C)[-1])
    start = np.random.default_rng(0).normal(size=len(C))
    return float(eigsh(C, 1, which="LA", v0=start, tol=1e-8, return_eigenvectors=False)[0])
