"""The exact posterior at points, in a time that does not grow with the places; see expand.h."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._runtime import limits
from sqlgp._runtime.saved import Arrays, Saved, under
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._support import Support

# Nodes along an axis. The next order is tried if too many leaves are coarse.
_MEAN_ORDERS, _VARIANCE_ORDERS, _LINE_ORDER, _MOST_COARSE = (14, 20), (12, 16), 24, 0.002
# Where nearly every point or cell leaves this share of the variance open, fewer nodes will do.
_AMPLE_VARIANCE, _AMPLE_ORDER = 0.1, 10
_FEWEST_TERMS = 21  # degree 5, under which few points could be vouched for
_ROUNDING = 8 * float(np.finfo(np.float64).eps)  # of a long sum, relative to its terms' norm


class Tiles:
    """The leaves for means, and those for variances, are each made when they are first needed.

    They are a function of the posterior alone, so a copy drops them.
    """

    def __init__(
        self,
        covariance: Covariance,
        alpha: Floats,
        packed: Floats,
        typical: float,
        saved: Saved | None = None,
    ) -> None:
        """`typical` is about the least variance between the places."""
        is_ample = typical > _AMPLE_VARIANCE and not covariance.places.has_members
        self._orders = (_AMPLE_ORDER,) * is_ample + _VARIANCE_ORDERS
        self._covariance, self._alpha, self._packed = covariance, alpha, packed
        self._room = covariance.m * min(covariance.slant, limits.SLANTED_TILES)  # in places
        self._tiling = Once[kernels.Tiling | None]()
        self._leaves = Once[kernels.Expansion | None](), Once[kernels.Expansion | None]()
        if saved is not None:
            self._restore(saved)

    def _restore(self, saved: Saved) -> None:
        covariance, tiling = self._covariance, None
        if "mean" in saved:
            arrays = saved.floats("tiles", None, 9), saved.floats("near", None)
            tiling = self._tiling(lambda: covariance.tiling(arrays))

        def leaves(name: str, columns: Floats, *quadratic: Any) -> kernels.Expansion | None:
            if tiling is None or name not in saved:
                return None
            part = saved.part(name)
            order = int(part.integers("order", _LINE_ORDER + 1))
            found = kernels.Expansion(tiling, order, columns, (0, 0), 0, *quadratic)
            found.restore(part.floats("terms", len(tiling)), part.floats("blocks", None))
            return found

        self._leaves[0](lambda: leaves("mean", self._alpha[:1]))
        rest = self._alpha[1:], covariance.effects, covariance.nugget
        self._leaves[1](lambda: leaves("rest", *rest))

    def arrays(self) -> Arrays:
        if self._mean() is None or (tiling := self._tiling.known) is None:
            return {}
        arrays = dict(zip(("tiles", "near"), tiling.arrays(), strict=True))
        for name, leaves in ("mean", self._mean()), ("rest", self._rest()):
            if leaves is not None:
                order, terms, blocks = leaves.arrays()
                arrays |= under(name, {"order": order, "terms": terms, "blocks": blocks})
        return arrays

    def _mean(self) -> kernels.Expansion | None:
        return self._leaves[0](self._make_mean)

    def _rest(self) -> kernels.Expansion | None:
        return self._leaves[1](self._make_rest)

    def _make_mean(self) -> kernels.Expansion | None:
        if (tiling := self._tiling(self._covariance.tiling)) is None:
            return None
        first, most = self._alpha[:1], limits.MEAN_TILE_BYTES * self._room
        rounding = rounding_of(first), 0
        return self._finest_needed(
            tiling,
            _MEAN_ORDERS,
            lambda order: kernels.Expansion(tiling, order, first, rounding, most),
        )

    def _make_rest(self) -> kernels.Expansion | None:
        covariance, others = self._covariance, self._alpha[1:]
        if self._mean() is None or (tiling := self._tiling.known) is None:
            return None
        m, inverse = covariance.m, np.zeros(len(self._packed))
        run_blocks(
            lambda block, _: kernels.invert(m, self._packed, block, inverse),
            -(-m // kernels.PANEL),
            1,
        )
        # Places that coincide round alike, so here the errors add up in full.
        size = sum(np.abs(part).sum() for part in np.array_split(inverse, 1 + m // 200))
        rounding = rounding_of(others), _ROUNDING / 4 * size
        most = limits.VARIANCE_TILE_BYTES * self._room
        rest = others, rounding, most, covariance.effects, covariance.nugget
        return self._finest_needed(
            tiling, self._orders, lambda order: kernels.Expansion(tiling, order, *rest), inverse
        )

    def _finest_needed(
        self,
        tiling: kernels.Tiling,
        orders: tuple[int, ...],
        start: Callable[[int], kernels.Expansion],
        inverse: Floats | None = None,
    ) -> kernels.Expansion | None:
        for order in orders if self._covariance.places.locations.shape[1] > 1 else (_LINE_ORDER,):
            if (leaves := start(order)).most_terms < _FEWEST_TERMS:
                return None
            _grow(tiling, leaves, inverse)
            if leaves.coarse_share <= _MOST_COARSE:
                break
        return leaves

    def prepare(self, with_variance: bool) -> bool:
        """Whether there are such leaves."""
        return (self._rest if with_variance else self._mean)() is not None

    @property
    def nbytes(self) -> int:
        parts = self._tiling.known, *(leaves.known for leaves in self._leaves)
        return sum(part.nbytes for part in parts if part is not None)

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None, bool]:
        """As a posterior's `predict`, and whether any first mean or variance is left as NaN."""
        n, mean, rest = len(points), self._mean(), self._rest() if with_variance else None
        assert mean is not None  # `prepare` says so
        means = np.empty((len(self._alpha) if with_variance else 1, n))
        explained = np.empty(n) if with_variance else None
        if explained is not None and rest is None:
            explained[:] = np.nan
        targets, wanted = self._covariance.describe(points), means if rest else means[:1]
        gaps = mean.score(np.ascontiguousarray(points.locations), targets, wanted, rest, explained)
        return means, explained, bool(gaps) or (with_variance and rest is None)


def _grow(tiling: kernels.Tiling, leaves: kernels.Expansion, inverse: Floats | None) -> None:
    """Level by level, until a tile has so few near places that one thread can finish it."""
    few, level = min(max(tiling.tile(0)[2] // 2, 64), 500), [0]

    def expand(at: int, _: int) -> tuple[int, ...]:
        return leaves.expand(level[at], tiling.tile(level[at])[2] <= few, inverse)

    while level:
        level = [child for pair in run_blocks(expand, len(level), 1) for child in pair]


def rounding_of(x: Floats) -> float:
    """The allowance for a sum with these weights. BLAS's norm may depend on its threads."""
    return _ROUNDING * float(np.sqrt(np.einsum("i,i->", x.ravel(), x.ravel())))
