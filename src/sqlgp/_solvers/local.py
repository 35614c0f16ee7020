"""What each place's nearest neighbours say of it: cheap cavities, the same under every solver."""

import numpy as np

from sqlgp._covariance import CovarianceModel
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers.base import LeftOut, System, Trend
from sqlgp._solvers.observed import Observed, block_size
from sqlgp._support import Axes


class Neighborhoods:
    """The k nearest other places of every place, by the distance that `axes` imply."""

    def __init__(self, model: CovarianceModel, axes: Axes, k: int) -> None:
        self._places, k = np.arange(model.m, dtype=np.int32), max(min(k, model.m - 1), 1)
        self._near = model.neighbors(axes).of_places(self._places, k)

    def left_out(self, system: System, trend: Trend) -> LeftOut:
        covariance, columns = system.covariance.rough, trend.rows @ system.columns
        observed = Observed(covariance, system.noise, columns)

        def work(begin: int, end: int) -> Floats:
            found = observed.krige(self._places[begin:end], self._near[begin:end], len(columns))
            return np.vstack([found["means"], found["explained"]])

        found = np.hstack(run_blocks(work, len(self._places), block_size(self._near.shape[1])))
        variance = np.maximum(covariance.own_correlations - found[-1], 0)
        return LeftOut(trend, found[:-1], columns - found[:-1], variance, None)
