"""Preconditioned conjugate gradients, for many right-hand sides."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sqlgp._core.sparse import BLOCK
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats

_MAX_ITERATIONS = 1000
_FEW = 4  # vectors, up to which each is quicker on its own than in a block

Operator: TypeAlias = Callable[[Floats], Floats]


def by_blocks(operator: Operator, X: Floats, rows: int | None = None) -> Floats:
    """The operator on the columns of (m, c) X, in the shapes that a `SparseFactor` takes.

    It gives so many `rows`, or else m.
    """
    m, c = X.shape
    width, out = 1 if c <= _FEW else BLOCK, np.empty((rows or m, c))

    def work(begin: int, end: int) -> None:
        block = np.zeros((m, width))
        block[:, : end - begin] = X[:, begin:end]
        out[:, begin:end] = operator(block)[:, : end - begin]

    run_blocks(work, c, width)
    return out


def _products(X: Floats, Y: Floats) -> Floats:
    return np.einsum("ij,ij->j", X, Y)


def conjugate_gradients(
    multiply: Operator, precondition: Operator, B: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """The solution of A X = B, a column at a time, and whether all converged.

    SciPy's cg stops on the plain residual, which the noisiest rows dominate.
    """
    X, residual = np.zeros(B.shape), B.copy()
    direction = precondition(residual)
    size = _products(residual, direction)
    goal = tolerance**2 * np.minimum(size, len(B))
    for _ in range(_MAX_ITERATIONS):
        if not (is_open := ~(size <= goal)).any():
            return X, True
        image = multiply(direction)
        step = np.divide(size, _products(direction, image), out=0 * size, where=is_open)
        X += step * direction
        image *= step
        residual -= image
        improved = precondition(residual)
        size, previous = _products(residual, improved), size
        direction *= np.divide(size, previous, out=0 * size, where=is_open)
        direction += improved
    return X, False


def solve_by_blocks(
    multiply: Operator, precondition: Operator, B: Floats, tolerance: float
) -> tuple[Floats, bool]:
    """`conjugate_gradients` for any number of columns."""
    outcomes = []

    def solve(B: Floats) -> Floats:
        X, has_converged = conjugate_gradients(multiply, precondition, B, tolerance)
        outcomes.append(has_converged)
        return X

    return by_blocks(solve, B), all(outcomes)
