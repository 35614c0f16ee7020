"""A costly smooth function of two or three numbers, from its values on a fixed lattice."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from sqlgp._core import quadrature
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats


class Lattice:
    """Cubic interpolation, whose nodes are worked out when a point first needs them.

    A node's value depends on the node alone, so threads that race for one find the same number.
    """

    def __init__(
        self, function: Callable[[Floats], Floats], axes: Sequence[tuple[float, float, float]]
    ) -> None:
        """`function` takes (d, n) coordinates. Each axis is (lowest, highest, step)."""
        self._function = function
        self._low, high, self._step = np.array(axes, dtype=np.float64).T[:, :, None]
        self._sizes = np.round((high - self._low) / self._step).astype(np.int64) + 1
        self._values = np.full([1] * (3 - len(axes)) + self._sizes.ravel().tolist(), np.nan)

    def __call__(self, x: Floats) -> Floats:
        """NaN for a column of x that is outside the lattice."""
        at, out = (x - self._low) / self._step, np.empty(x.shape[1])
        quadrature.interpolate(self._values, at, out)
        gaps = np.flatnonzero(np.isnan(out))
        if gaps.size:
            gaps = gaps[((at[:, gaps] >= 1) & (at[:, gaps] < self._sizes - 2)).all(axis=0)]
        if gaps.size:
            at, again = np.ascontiguousarray(at[:, gaps]), np.empty(len(gaps))
            self._fill(at)
            quadrature.interpolate(self._values, at, again)
            out[gaps] = again
        return out

    def _fill(self, at: Floats) -> None:
        shape, values = tuple(self._sizes.ravel()), self._values.reshape(-1)
        corners = np.unique(np.ravel_multi_index(tuple(at.astype(np.int64) - 1), shape))
        stencil = np.array(list(itertools.product(range(4), repeat=len(shape))))
        nodes = np.unique(corners[:, None] + np.ravel_multi_index(tuple(stencil.T), shape))

        def work(begin: int, end: int) -> None:
            some = nodes[begin:end]
            if (some := some[np.isnan(values[some])]).size:
                places = np.array(np.unravel_index(some, shape))
                values[some] = self._function(self._low + self._step * places)

        run_blocks(work, len(nodes), 256)
