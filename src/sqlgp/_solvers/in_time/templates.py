"""Which occasions another is regressed on: those of nearby places, in nearby periods."""

import numpy as np

from sqlgp._core import series
from sqlgp._covariance import Panel
from sqlgp._data.pooling import Runs
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Axes, Neighbors

_OWN = 0.3  # the rank of a place's own series, where the nearest other has 2


class Templates:
    """The further off a place is in rank, the fewer periods of it are taken."""

    def __init__(self, panel: Panel, series: Runs, positions: Floats, axes: Axes) -> None:
        self._panel, self._series, self._positions, self._axes = panel, series, positions, axes
        self.search = Neighbors(positions, *axes)
        self._known: dict[tuple[int, bool], Indices] = {}

    def _around(self, k: int, is_earlier: bool) -> Indices:
        """Each place, and then up to k others, the nearest first."""
        every = np.arange(len(self._positions), dtype=np.int32)
        near = self.search.of_places(every, max(min(k, len(every) - 1), 1), earlier=is_earlier)
        scaled = self._axes.turned(self._positions - self._positions[0]) / self._axes.lengths
        squares = sum((x[near] - x[:, None]) ** 2 for x in scaled.T)
        # In single precision, so that it is not rounding that breaks the ties of a grid.
        order = np.lexsort((near, np.where(near < 0, np.inf, squares).astype(np.float32)))
        return np.column_stack([every, np.take_along_axis(near, order, axis=1)])

    def _template(self, q: int, k: int, steps: str) -> Indices:
        reach = min(k, int(self._series.sizes.max()) - 1)
        rank, step = (x.ravel() for x in np.mgrid[:q, -reach : reach + 1])
        cost = np.where(rank, rank + 1, _OWN) * (1 + np.abs(step)) + 1e-3 * step
        is_used = (rank > 0) | {"before": step < 0, "others": step != 0, "all": True}[steps]
        order = np.flatnonzero(is_used)[np.argsort(cost[is_used], kind="stable")]
        return np.column_stack([rank, step])[order].astype(np.int32)

    def near(self, targets: Panel, k: int, steps: str) -> Indices:
        """(n, k). Of a target's own place, they are those "before", the "others" or "all".

        With "before", all come earlier in the order that has each place's series in turn.
        """
        if (key := (k, steps == "before")) not in self._known:
            self._known[key] = self._around(*key)
        around, out = self._known[key], np.empty((len(targets.time), k), np.int32)
        fixed = self._series.edges.astype(np.int32), self._panel.time, around
        template = self._template(around.shape[1], k, steps)

        def work(begin: int, end: int) -> None:
            place, time, _ = targets.take(slice(begin, end))
            series.neighbors(*fixed, template, place, time, out[begin:end])

        run_blocks(work, len(out), 1 << 15)
        return out

    @property
    def order(self) -> Indices:
        places = self.search.max_min_order.astype(np.int64)
        return self._series.items_of(places)[0].astype(np.int32)
