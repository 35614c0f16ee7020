"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from sqlgp._runtime.types import Floats

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 1000


def conjugate_gradients(
    multiply: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], b: Floats
) -> tuple[Floats, bool]:
    """The solution of A x = b, and whether it converged.

    SciPy's cg stops on the plain residual, which the noisiest rows dominate.
    """
    x, residual = np.zeros(len(b)), b.copy()
    direction = precondition(residual)
    size = float(np.sum(residual * direction))
    goal = _TOLERANCE**2 * min(size, len(b))
    for _ in range(_MAX_ITERATIONS):
        if size <= goal:
            return x, True
        image = multiply(direction)
        step = size / np.sum(direction * image)
        x += step * direction
        residual -= step * image
        improved = precondition(residual)
        size, previous = float(np.sum(residual * improved)), size
        direction = improved + size / previous * direction
    return x, False
