"""The exact solver on all the occasions at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from sqlgp._covariance import Occasions, Panel
from sqlgp._runtime import limits
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers.base import LeftOut, Posterior
from sqlgp._solvers.dense import DROWNED, Solved, left_out_of
from sqlgp._solvers.exact import Exact
from sqlgp._solvers.in_time.base import PeriodPosterior, Targets
from sqlgp._solvers.in_time.kriging import joint_by_neighbors
from sqlgp._solvers.joint import DenseJoint, Joint, lower_times
from sqlgp._support import Support


class ExactInTime(Exact):
    block_entries = 1 << 16  # since numpy makes several arrays of each block

    def _keep(self, solved: Solved, A: Floats) -> Callable[[], Posterior]:
        return cast(Any, partial(_Posterior, solved, A[:, : self.m].copy().T))


class _Posterior(PeriodPosterior):
    def __init__(self, solved: Solved, inverse: Floats) -> None:
        """`inverse` is L^-1, where L L' = A, with anything above its diagonal."""
        for column in range(1, len(inverse)):
            inverse[:column, column] = 0
        covariance = cast(Occasions, solved.covariance)
        super().__init__(covariance, solved.trend, solved.alpha[:, : covariance.m], solved.jitter)
        self._solved, self._inverse = solved, inverse

    def in_space(self, weights: Floats) -> Floats:
        return weights @ self.covariance.in_space

    def left_out(self, roughly: bool = False) -> LeftOut:
        left, covariance = left_out_of(self._solved), self.covariance
        if (drowned := np.flatnonzero(self._solved.precision < 1 / DROWNED)).size:
            variance = self.at_places(covariance.panel.take(drowned))[1]
            left.variance[drowned] = np.maximum(variance - covariance.nugget, 0)
        return left

    def at_places(self, targets: Panel, is_apart: bool = False) -> tuple[Floats, Floats]:
        covariance, shares = self.covariance, self.covariance.shares

        def work(begin: int, end: int) -> Floats:
            K = covariance.between(targets.take(slice(begin, end)), covariance.panel, is_apart).T
            return np.vstack(
                [self.solution @ K, np.sum(lower_times(self._inverse, K) ** 2, axis=0)]
            )

        found = np.hstack(run_blocks(work, len(targets.time), 256))
        prior = covariance.local_variance(targets.place, is_apart) + shares.trend
        return found[:-1], np.maximum(prior + shares.passing * (not is_apart) - found[-1], 0)

    def trend_variance(self, time: float) -> float:
        covariance = self.covariance
        when = covariance.calendar.in_period(time)
        whitened = self._inverse @ covariance.trend_between(covariance.panel, when)
        return max(covariance.shares.trend - float(np.sum(whitened**2)), 0.0)

    def jointly(self, targets: Targets) -> tuple[Floats, Floats, Floats]:
        covariance, panel = self.covariance, targets.panel(self.covariance)
        K = targets.cross(covariance, covariance.panel) + covariance.trend_between(
            panel, covariance.panel
        )
        (matrix, own), whitened = targets.prior(covariance), lower_times(self._inverse, K.T)
        matrix += covariance.trend_between(panel, panel) - whitened.T @ whitened
        return self.solution @ K.T, matrix, own

    def joint_with(self, others: Panel, places: Support) -> Joint:
        whole, noise = self.covariance.with_others(others, places), self._solved.noise + self.jitter
        if whole.m > limits.JOINT_ROWS:
            return joint_by_neighbors(self.covariance, whole, noise, 30)
        return DenseJoint(cast(Any, whole), noise, self._inverse)
