"""The exact solver's posterior."""

from typing import Any, NamedTuple

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance, Sums
from sqlgp._runtime import limits
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.ranks import quantile
from sqlgp._runtime.saved import Arrays, Saved, part_of, under
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers.base import LeftOut, Trend, fill_gaps
from sqlgp._solvers.interiors import Interiors
from sqlgp._solvers.joint import DenseJoint, Joint, SparseJoint, with_others
from sqlgp._solvers.outskirts import Outskirts
from sqlgp._solvers.tiles import Tiles
from sqlgp._support import Cells, Support

# Above this noise, 1 / P - noise has lost half its digits, and the place says just as little of
# itself. Its cavity is then a plain prediction.
DROWNED = 1e8
_JOINT_NEIGHBORS = 60  # where the places are too many for a dense joint posterior


def aligned_zeros(size: int) -> Floats:
    raw = np.zeros(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size]


class Solved(NamedTuple):
    """A `System`, and what one factorisation made of it."""

    covariance: Covariance
    noise: Floats
    columns: Floats
    trend: Trend
    alpha: Floats  # the solution, padded with zeros
    precision: Floats  # the diagonal P of A^-1
    jitter: float


def left_out_of(solved: Solved) -> LeftOut:
    """The mean is r - alpha / P, and the variance 1 / P - noise."""
    covariance, noise, columns, trend, alpha, precision, jitter = solved
    total = 1 / precision
    variance = (total - (noise + jitter) - covariance.effects).clip(0, covariance.most_variance)
    misses = alpha[:, : len(total)] * total
    return LeftOut(trend, trend.rows @ columns - misses, misses, variance, total)


class ExactPosterior:
    """The solution, and the inverse factor, which is packed for the prediction kernel."""

    converged = True
    regions = None
    error = 1e-4  # that of the tiles

    def __init__(self, solved: Solved, packed: Floats, saved: Saved | None = None) -> None:
        self.covariance, self.trend, self.jitter = solved.covariance, solved.trend, solved.jitter
        self._solved, self._packed, self._m = solved, packed, solved.covariance.m
        self._alpha, self._first = solved.alpha, solved.alpha[:1].copy()
        self.solution = solved.alpha[:, : self._m]
        parts = self.covariance, self._alpha, packed
        typical = quantile(1 / solved.precision - solved.noise, 0.02)
        self.tiles = Tiles(*parts, float(typical), part_of(saved, "tiles"))
        has_tiles = saved is not None and self.tiles.prepare(False)
        self.outskirts = Outskirts(
            *parts, solved.precision, part_of(saved, "outskirts") if has_tiles else None
        )

    @staticmethod
    def packed_size(m: int) -> int:
        panels = -(-m // kernels.PANEL)
        return panels * (panels + 1) // 2 * kernels.PANEL**2

    def arrays(self) -> Arrays:
        own = ("noise", "columns", "alpha", "precision", "jitter")
        arrays = {name: getattr(self._solved, name) for name in own} | {"factor": self._packed}
        arrays |= under("trend", self.trend.arrays()) | under("tiles", self.tiles.arrays())
        if self.tiles.prepare(False):
            arrays |= under("outskirts", self.outskirts.arrays())
        return arrays

    def _cost(self, with_variance: bool) -> float:
        per_place = 0.7 if self.covariance.places.shape == kernels.POINT else 7
        return 20 + self._m * (per_place + with_variance * self._m / 60)

    def prepare(self, with_variance: bool, thoroughly: bool = False) -> float:
        if not self.tiles.prepare(with_variance):
            return self._cost(with_variance)
        if thoroughly:
            self.outskirts.complete(with_variance)
        return 100 * (1 + with_variance)

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if not self.tiles.prepare(False):
            return self.predict(points, with_variance)
        means, explained, has_gaps = self.tiles.score(points, with_variance)
        if has_gaps:
            self.outskirts.fill(points, means, explained)
            fill_gaps(self.predict, self._cost, points, means, explained)
        return means, explained

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        if with_variance:
            return self.covariance.weighted_sums(targets, self._alpha, self._packed)
        return self.covariance.weighted_sums(targets, self._first)

    @cached_property
    def _interiors(self) -> Interiors | None:
        places = self.covariance.places
        if not (isinstance(places, Cells) and places.rule[0].shape == (64, 3)):
            return None
        return Interiors(self.covariance, places, self._first[0, : self._m])

    def interior_means(self, places: Support, points: Support) -> Floats:
        if self._interiors is None or not isinstance(places, Cells) or points.member_of is None:
            return self.score(points, False)[0][0]
        means = self._interiors.means(places).reshape(1, -1)
        means += np.append(self.covariance.effects * self.solution[0], 0)[points.member_of]
        fill_gaps(self.predict, self._cost, points, means, None)
        return means[0]

    def _panel(self, p: int) -> Floats:
        """Some rows of L^-1, as columns, up to the last one's diagonal."""
        size = kernels.PANEL
        start, end = p * (p + 1) // 2 * size**2, min((p + 1) * size, self._m)
        return self._packed[start : start + end * size].reshape(end, size)[:, : end - p * size]

    def _whitened(self, sums: Sums) -> tuple[Floats, Floats]:
        """Their means, and K_*u L^-T."""
        m, size = self._m, kernels.PANEL
        K = self.covariance.cross_of_sums(sums, np.arange(m, dtype=np.int32))
        means = self.solution @ K.T
        # Last panel first, so that each overwrites only columns that the rest do not read.
        for p in reversed(range(-(-m // size))):
            end = len(panel := self._panel(p))
            K[:, p * size : end] = K[:, :end] @ panel
        return means, K

    def explain(self, sums: Sums) -> tuple[Floats, Floats]:
        def work(begin: int, end: int) -> Floats:
            means, K = self._whitened(sums.take(np.arange(begin, end)))
            return np.vstack([means, np.einsum("ij,ij->i", K, K)])

        found = np.hstack(run_blocks(work, sums.n, 128))
        return found[:-1], found[-1]

    def explain_jointly(self, sums: Sums) -> tuple[Floats, Floats]:
        means, K = self._whitened(sums)
        return means, K @ K.T

    def joint(self, others: Support, effect: float) -> Joint:
        covariance, m, size = with_others(self.covariance, others, effect), self._m, kernels.PANEL
        noise = self._solved.noise + self.jitter
        if covariance.m > limits.JOINT_ROWS:
            return SparseJoint(covariance, noise, _JOINT_NEIGHBORS)
        inverse = np.zeros((m, m))
        for first in range(0, m, size):
            panel = self._panel(first // size)
            inverse[first : len(panel), : len(panel)] = panel.T
        return DenseJoint(covariance, noise, inverse)

    def left_out(self, roughly: bool = False) -> LeftOut:
        left, covariance = left_out_of(self._solved), self.covariance
        if (drowned := np.flatnonzero(self._solved.precision < 1 / DROWNED)).size:
            explained: Any = self.predict(covariance.places.take(drowned), True)[1]
            left.variance[drowned] = np.maximum(covariance.own_correlations[drowned] - explained, 0)
        return left
