"""What each group's nearest neighbours say of it: cheap cavities, the same under every solver."""

import numpy as np

from sqlgp._covariance import CovarianceModel
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import LeftOut, System, Trend
from sqlgp._solvers.observed import Observed, block_size
from sqlgp._support import Axes

_NEIGHBORS = 20


class Neighborhoods:
    """The nearest other groups of every group, by the distance that `axes` imply."""

    def __init__(self, model: CovarianceModel, axes: Axes) -> None:
        self._groups, k = np.arange(model.m, dtype=np.int32), max(min(_NEIGHBORS, model.m - 1), 1)
        self._near = model.neighbors(axes).of_groups(self._groups, k)

    def _krige(self, observed: Observed, groups: Indices, *wanted: str) -> dict[str, Floats]:
        def work(begin: int, end: int) -> dict[str, Floats]:
            some = groups[begin:end]
            return observed.krige(some, self._near[some], len(observed.columns), *wanted)

        parts = run_blocks(work, len(groups), block_size(self._near.shape[1]))
        return {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}

    def left_out(self, system: System, trend: Trend) -> LeftOut:
        covariance, columns = system.covariance.rough, trend.rows @ system.columns
        found = self._krige(Observed(covariance, system.noise, columns), self._groups)
        variance = np.maximum(covariance.own_correlations - found["explained"], 0)
        return LeftOut(trend, found["means"], columns - found["means"], variance, None)

    def roughness(self, system: System, trend: Trend, groups: Indices) -> Floats:
        """For each of these groups, r' A^-1 r / k among its k neighbours; 1 is expected."""
        observed = Observed(system.covariance.rough, system.noise, trend.rows[:1] @ system.columns)
        return self._krige(observed, groups, "squares")["squares"] / self._near.shape[1]
