"""Which places each target is kriged from. On up to two axes, a tile's points share theirs."""

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import Once
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.mosaic import Mosaic, leaves_of
from sqlgp._support import Neighbors, Support

_NEAR = 0.8  # places near a tile, at most, for each that a lone point would be kriged from
ALONE = np.iinfo(np.int32).max  # the tile of a point that has none


class Sharing:
    """A lone target has k places, and a tile a third more, around its centre.

    Tiles are numbered: first those among the places, then those of the mosaic around them, and last
    one for all that is beyond.
    """

    def __init__(
        self,
        covariance: Covariance,
        search: Neighbors,
        k: int,
        is_tiled: bool,
        saved: Saved | None = None,
    ) -> None:
        self._covariance, self.search, self._is_tiled = covariance, search, is_tiled
        self.k, self.shared_k = min(k, covariance.m), min(k + k // 3, covariance.m)
        self._tiling, self._mosaic = Once[kernels.Tiling | None](), Once[Mosaic | None]()
        if saved is not None:
            search.restore(saved)
            self._is_tiled = "tiles" in saved
            if self._is_tiled:
                self._tiling(lambda: covariance.tiling_of(saved.floats("tiles", None, 9)))
                self._mosaic(lambda: Mosaic.restored(covariance, saved))

    def arrays(self) -> Arrays:
        if self.tiling is None:
            return self.search.arrays()
        return self.search.arrays() | {"tiles": self.tiling.arrays()[0], "mosaic": self.mosaic.rows}

    @property
    def tiling(self) -> kernels.Tiling | None:
        if not self._is_tiled:
            return None
        return self._tiling(lambda: self._covariance.shared_tiling(max(int(_NEAR * self.k), 1)))

    @property
    def mosaic(self) -> Mosaic:
        mosaic = self._mosaic(lambda: Mosaic.for_points(self._covariance))
        assert mosaic is not None  # as there is a tiling
        return mosaic

    def tiles_of(self, X: Floats) -> Indices:
        """For points in the user's coordinates, if there is a tiling."""
        assert self.tiling is not None
        tiles, n = leaves_of(self.tiling, X), len(self.tiling)
        if (outside := np.flatnonzero(tiles == n)).size:
            far = leaves_of(self.mosaic.tiling, X.take(outside, axis=0))
            tiles[outside] = np.where(self.mosaic.are_far(far), n + far, ALONE)
        return tiles

    def centres(self, tiles: Indices) -> Floats:
        assert self.tiling is not None
        n, places = len(self.tiling), self._covariance.places
        centres = np.empty((len(tiles), places.locations.shape[1]))
        self.tiling.centres(np.minimum(tiles, n - 1), centres)
        if (far := np.flatnonzero(tiles >= n)).size:
            chart, rows, _ = self.mosaic
            middles = ((rows[:, :2] + rows[:, 2:4]) / 2)[:, : len(chart.origin)]
            centres[far] = chart.origin + np.vstack([middles, chart.high])[tiles[far] - n]
        return centres

    def around(self, tiles: Indices) -> Indices:
        positions = self._covariance.places.metric.embed(self.centres(tiles))
        return self.search.of_positions(positions, self.shared_k)

    def of_targets(self, targets: Support) -> Indices:
        on_chart = (
            targets.shape == kernels.POINT
            and targets.metric.is_flat == self._covariance.places.metric.is_flat
        )
        if not on_chart or self.tiling is None:
            near = self.search.of_positions(targets.positions, self.k)
        else:
            tiles = self.tiles_of(targets.locations)
            near, alone = np.empty((len(targets), self.shared_k), np.int32), tiles == ALONE
            near[~alone] = self.around(tiles[~alone])
            near[alone] = self.search.of_positions(targets.positions[alone], self.shared_k)
        if (holder := targets.member_of) is not None:
            # With very oblong cells, a point's own cell need not be among the nearest.
            lacking = (holder >= 0) & (near != holder[:, None]).all(axis=1)
            near[lacking, self.k // 2] = holder[lacking]
        return near
