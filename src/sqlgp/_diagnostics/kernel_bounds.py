"""How much a correlation can change when its points move to their groups' locations.

Every length here is in length scales.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from sqlgp._covariance import KERNELS
from sqlgp._data import checks
from sqlgp._runtime.types import Floats
from sqlgp.reference import gram


def zeta1(radius: ArrayLike, distance: ArrayLike, *, kernel: str) -> Floats:
    """Bound the change in k(x, x') when both points move to their groups' locations z and z'.

    Parameters
    ----------
    radius : array_like
        The paper's alpha: a bound on |x - z| and |x' - z'|, in length scales.
    distance : array_like
        |z - z'|, in length scales. It is broadcast against `radius`.
    kernel : {"laplacian", "gaussian", "matern32", "matern52"}

    Returns
    -------
    ndarray
        A bound on |k(x, x') - k(z, z')|. With a = `radius` and r = `distance`, it is the paper's
        1 - exp(-2 a) for the Laplacian kernel and 1 - exp(-2 a (r + a)) for the Gaussian. For the
        Matérn kernels it is the largest change in k between r and r ± 2 a.

    Examples
    --------
    >>> from sqlgp.diagnostics import zeta1
    >>> zeta1(0.1, [0.0, 2.0], kernel="gaussian").round(3)
    array([0.02 , 0.343])
    """
    a, r = _checked(radius, distance, kernel)
    if kernel == "laplacian":
        return -np.expm1(-2 * a)
    if kernel == "gaussian":
        return -np.expm1(-2 * a * (r + a))
    return _largest_change(r, 2 * a, kernel)


def zeta2(radius: ArrayLike, distance: ArrayLike, *, kernel: str) -> Floats:
    """Bound the change in k(x, x*) when x moves to its group's location z and x* stays.

    Parameters
    ----------
    radius : array_like
        The paper's alpha: a bound on |x - z|, in length scales.
    distance : array_like
        |z - x*|, in length scales. It is broadcast against `radius`.
    kernel : {"laplacian", "gaussian", "matern32", "matern52"}

    Returns
    -------
    ndarray
        A bound on |k(x, x*) - k(z, x*)|. With a = `radius` and r = `distance`, it is the paper's
        1 - exp(-a) for the Laplacian kernel and 1 - exp(-a (r + 3 a / 2)) for the Gaussian. For
        the Matérn kernels it is the largest change in k between r and r ± a.

    Examples
    --------
    >>> from sqlgp.diagnostics import zeta2
    >>> zeta2([0.1, 0.5], 1.0, kernel="laplacian").round(3)
    array([0.095, 0.393])
    """
    a, r = _checked(radius, distance, kernel)
    if kernel == "laplacian":
        return -np.expm1(-a)
    if kernel == "gaussian":
        return -np.expm1(-a * (r + 1.5 * a))
    return _largest_change(r, a, kernel)


def beta_bound(radius: float, kernel: str) -> float:
    """Return the least bound on beta that holds wherever the groups and the new points lie.

    The paper's Gaussian zeta_1 tends to 1 for distant groups, although their correlation hardly
    changes, so its maximum over a map says nothing. This is the maximum of the change itself.
    """

    def fall(r: float) -> float:
        return float(_correlation(r, kernel) - _correlation(r + 2 * radius, kernel))

    # The fall has one peak, no further out than the kernel's steepest point, which is within 1.
    peak = minimize_scalar(
        lambda r: -fall(r), bounds=(0, 1), method="bounded", options={"xatol": 1e-9}
    )
    return max(fall(0.0), fall(peak.x))


def _correlation(r: ArrayLike, kernel: str) -> Floats:
    return gram(np.reshape(r, (-1, 1)), [[0.0]], kernel, 1.0).reshape(np.shape(r))


def _largest_change(r: Floats, shift: Floats, kernel: str) -> Floats:
    """Every kernel falls with distance, so the change is largest at one end of r ± shift."""
    near, here, far = (_correlation(x, kernel) for x in (np.maximum(r - shift, 0), r, r + shift))
    return np.maximum(near - here, here - far)


def _checked(radius: ArrayLike, distance: ArrayLike, kernel: str) -> tuple[Floats, Floats]:
    checks.choice(kernel, "kernel", KERNELS)
    a, r = _lengths(radius, "radius"), _lengths(distance, "distance")
    try:
        a, r = np.broadcast_arrays(a, r)
    except ValueError as error:
        raise ValueError(
            f"radius has shape {a.shape} and distance {r.shape}; pass shapes that broadcast."
        ) from error
    return a, r


def _lengths(data: ArrayLike, name: str) -> Floats:
    array = checks.as_float64(checks.numeric(data, name))
    flat = array.ravel()
    checks.require_finite(flat, name)
    checks.require(flat >= 0, flat, name, "a length cannot be negative.")
    return array
