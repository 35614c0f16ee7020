"""The covariance at given hyperparameters, in units of the amplitude."""

import copy
from typing import Any

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.layout import Layout
from sqlgp._covariance.sums import Sums
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Axes, Chart, Support, by_feature, chart_of, chart_under, padded

_TILED_FROM, _MOST_MEMORISED = 100, 2000  # places


def mirrored(A: Floats) -> Floats:
    """With its upper triangle copied to the lower, in place."""
    for a in range(0, len(A), 256):
        some = slice(a, a + 256)
        A[some, :a], A[some, some] = A[:a, some].T, np.triu(A[some, some])
        A[some, some] += np.triu(A[some, some], 1).T
    return A


class Covariance:
    """K_uu = C + diag(effects), for the correlations C of m places, and all that solvers ask of it.

    Below, k is a target's covariance with the places: its correlations, plus the variance of the
    effect that it shares with one of them. Arrays marked padded have `padded(m)` entries a row.

    Attributes
    ----------
    nugget : the variance of the effect of a place that was not fitted.
    effects : (m,) that of each fitted place, which is more for an outlying one.
    """

    most_variance = 1.0  # of the field at any place

    def __init__(self, layout: Layout, axes: Axes, nugget: float, outlying: Floats | None) -> None:
        self._layout, self.places, self.n_slopes = layout, layout.places, layout.n_slopes
        self.m, self.nugget, self.axes = len(self.places), nugget, axes
        self.effects = np.full(self.m, nugget) if outlying is None else nugget + outlying
        self._outlying = outlying
        self._scaling = axes.scaling(layout.rates)
        self._scale = self._scaling.factors
        self._sides = self.places.box_sides(self._scale)
        self._features = self._scaled(layout.features.T)
        self._table: Floats | None = None
        self._table_shape = () if layout.table is None else layout.table.shape
        self._matrix: Floats | None = None
        if (plan := layout.table) is not None:
            table = np.empty((1 + layout.n_slopes, plan.rows, plan.length))
            self._among(self._scaled(plan.features), len(plan.features)).tabulate(
                plan.stride, table
            )
            self._table = table.reshape(len(table), -1)
        self._core = self._among(self._features, self.m)

    def _scaled(self, features: Floats) -> Floats:
        return np.ascontiguousarray(self.places.scaled(features, self._scaling).T)

    @property
    def _turn(self) -> tuple[float, float] | None:
        shear, size = self._scaling.shear, self.places.cell_size
        return None if shear is None else (shear, 0.0 if size is None else shear * size[1])

    def _among(
        self, features: Floats, m: int, grid_lines: tuple[Floats, Indices, Indices] | None = None
    ) -> kernels.Correlations:
        layout = self._layout
        return kernels.Correlations(
            layout.kernel_number,
            self.places.shape,
            layout.n_slopes,
            m,
            features,
            layout.origin,
            self._scale,
            self._sides,
            self._table,
            self._table_shape,
            grid_lines,
            self._turn,
        )

    @cached_property
    def _predictor(self) -> kernels.Correlations:
        """`_core`, with the shortcut for a kernel that factors by axis."""
        if self._layout.grid_lines is None:
            return self._core
        lines, starts, line_of = self._layout.grid_lines
        scaled = lines * np.repeat(self._scale, np.diff(starts))
        return self._among(self._features, self.m, (scaled, starts, line_of))

    @cached_property
    def _for_boxes(self) -> kernels.Correlations:
        """`_core`, with a table that reaches the cells around the places."""
        return Covariance(self._layout.widened(), self.axes, self.nugget, self._outlying)._core

    @property
    def rough(self) -> "Covariance":
        """With fewer nodes a place, if they have many: good enough for a search."""
        layout = self._layout.rough
        return (
            self if layout is None else Covariance(layout, self.axes, self.nugget, self._outlying)
        )

    def on(self, places: Support, effects: Floats) -> "Covariance":
        """The same for other places of this kind, whose effects have these variances."""
        own = self._layout
        layout = Layout(own.kernel, places, own.n_slopes, own.is_turned)
        return Covariance(layout, self.axes, self.nugget, effects - self.nugget)

    def chart(self) -> Chart | None:
        return chart_of(self.places, self._scaling.gains)

    def scaled(self, X: Floats) -> Floats:
        """The positions of locations, in the units in which the kernel decays."""
        return self._scaling(self.places.metric.embed(X) - self._layout.origin)

    @cached_property
    def largest_radius(self) -> float:
        """How far a place reaches from its location, in the same units."""
        return self.places.farthest(lambda offsets: self._scaling(offsets)) or 0.0

    def tiling(self, saved: tuple[Floats, Floats] | None = None) -> kernels.Tiling | None:
        """None if the places have too many axes, or are so few that tiles would save nothing."""
        if saved is not None:
            return kernels.Tiling(self._core, *chart_under(self.places, saved[0]), saved=saved)
        chart = self.chart() if self.m >= _TILED_FROM else None
        return chart and kernels.Tiling(self._core, *chart)

    @property
    def slant(self) -> float:
        """How many times as many cells as of square ones are near a cell that turned axes skew."""
        if (turn := self._turn) is None or not self._sides:
            return 1.0
        across, up = self._sides
        return max(((across + abs(turn[1])) ** 2 + up**2) / (2 * across * up), 1.0)

    def shared_tiling(self, most_near: int) -> kernels.Tiling | None:
        """Tiles that each have at most so many places' centres near them."""
        if (chart := self.chart()) is None:
            return None
        layout = self._layout
        centres = by_feature(self.scaled(self.places.locations))
        kind = layout.kernel_number, kernels.POINT, self.n_slopes, self.m
        points = kernels.Correlations(*kind, centres, layout.origin, self._scale, turn=self._turn)
        return kernels.Tiling(points, *chart, most_near)

    def tiling_of(self, rows: Floats) -> kernels.Tiling:
        """The tiles that `Tiling.arrays` would give as these rows, without lists of near places."""
        return kernels.Tiling(self._core, *chart_under(self.places, rows), 1, (rows, np.empty(0)))

    def with_boxes(self, points: Floats, centres: Floats) -> Floats:
        """The correlations of some points with boxes like the places; both about any one origin."""
        n, features = len(centres), by_feature(self._scaling(centres))
        kind, out = (
            (self._layout.kernel_number, kernels.BOX, self.n_slopes),
            np.empty((len(points), padded(n))),
        )
        boxes = kernels.Correlations(*kind, n, features, 0 * self._scale, self._scale, self._sides)
        boxes.gram((kernels.POINT, np.ascontiguousarray(points), None, None), out)
        return out[:, :n]

    def memorised(self) -> "Covariance":
        """Without slopes, but with all of C at hand if the places are few areas of many nodes."""
        m, ld, dim = self.m, padded(self.m), len(self._scale)
        pairs = (m * (len(self._features) - 2) // (dim + 1)) ** 2
        if (
            not self.places.has_members
            or m > _MOST_MEMORISED
            or pairs > 1 << 28
            or dim not in (2, 3)
        ):
            return self
        known = copy.copy(self)
        known._table, known._table_shape = (
            np.zeros((1 + self.n_slopes, m * (ld + 1))),
            (m, ld + 1, 1),
        )
        # The core looks a pair up by the lower of their numbers and by the difference.
        known._matrix = A = known._table[0, : m * ld].reshape(m, ld)
        run_blocks(lambda begin, end: self.fill(A, begin, end), m, 64)
        known._features = self._features.copy()
        known._features[-1] = np.minimum(np.arange(ld), m - 1)
        known._core = known._among(known._features, m)
        return known

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """Some of C."""
        if self._matrix is None:
            return self.cross(self.places.take(rows), columns)
        return self._matrix[np.minimum.outer(rows, columns), np.maximum.outer(rows, columns)]

    def describe(self, targets: Support) -> "kernels.Targets":
        """As the compiled core reads them."""
        rows = targets.as_targets_of(self.places, self._scaling)
        return targets.shape, rows, targets.member_of, self.effects

    def fill(self, A: Floats, begin: int, end: int) -> None:
        """Write rows [begin, end) of C into the padded A, from the diagonal on."""
        self._core.fill(A, begin, end)

    def contract(self, inverse: Floats, alpha: Floats, begin: int, end: int) -> Floats:
        """Those rows' share of dC alpha and, last, of sum((alpha alpha' - inverse) * dC) / 2.

        There is a row for each log length scale. Both arrays are padded, and the diagonal of
        `inverse` is overwritten.
        """
        slopes, products = np.zeros(self.n_slopes), np.zeros((self.n_slopes, len(alpha)))
        self._core.contract(inverse, alpha, begin, end, slopes, products)
        return np.concatenate([products[:, : self.m], slopes[:, None]], axis=1)

    def weighted_sums(
        self, targets: Support, alpha: Floats, packed: Floats | None = None
    ) -> tuple[Floats, Floats | None]:
        """(c, n) k' alpha for c padded rows alpha and, given a packed matrix W, (n,) |W k|^2."""
        described = self.describe(targets)
        n = len(described[1])
        means, norms = np.empty((len(alpha), n)), None if packed is None else np.empty(n)
        core = self._for_boxes if targets.shape == kernels.BOX else self._predictor
        core.predict(described, alpha, means, packed, norms)
        return means, norms

    def regress(
        self,
        responses: Support | Indices,
        neighbors: Indices,
        diagonal: Floats,
        columns: Floats,
        min_pivot: float,
        **results: Any,
    ) -> bool:
        """Regress targets, or places by index, on their neighbours under C + diag(diagonal).

        sq_local in kernels.h lists the results. Returns False if a pivot is too small.
        """
        described = responses if isinstance(responses, np.ndarray) else self.describe(responses)
        return self._core.regress(neighbors, described, diagonal, columns, min_pivot, **results)

    def regress_runs(
        self, points: Support, neighbors: Indices, starts: Indices, *rest: Any
    ) -> None:
        """The same for runs of points that share their neighbours; see sq_kernels."""
        self._core.regress_runs(neighbors, starts, self.describe(points), *rest)

    @cached_property
    def own_correlations(self) -> Floats:
        """(m,) the diagonal of C."""
        out = np.empty(padded(self.m))
        self._core.diagonal(out)
        return out[: self.m]

    @property
    def inner(self) -> Floats:
        """(m,) the variance of the field within each place."""
        return np.maximum(1 - self.own_correlations, 0)

    def dense(self, with_slopes: bool = False) -> Floats:
        """(layers, m, m) C, and then any of its slopes."""
        m, fill = self.m, self._core.fill_slopes if with_slopes else self._core.fill
        A = np.empty((1 + with_slopes * self.n_slopes, m, padded(m)))
        run_blocks(lambda begin, end: fill(A if with_slopes else A[0], begin, end), m, 64)
        return (
            np.array([mirrored(layer[:, :m]) for layer in A])
            if with_slopes
            else mirrored(A[0, :, :m])[None]
        )

    def effect_of(self, targets: Support) -> Floats | float:
        if self._outlying is None or targets.member_of is None:
            return self.nugget
        return np.where(targets.member_of < 0, self.nugget, self.effects[targets.member_of])

    def variance(self, targets: Support) -> Floats | float:
        """The prior variance of each target."""
        if targets.shape == kernels.POINT:
            return 1 + self.effect_of(targets)
        n = len(targets)
        out = np.empty(padded(n))
        self._among(by_feature(self.describe(targets)[1]), n).diagonal(out)
        return out[:n] + self.nugget

    def cross(self, targets: Support, places: Indices) -> Floats:
        """(n, len(places)) the covariance of each target with each of these places."""
        out = np.empty((len(targets), padded(len(places))))
        some = self._among(by_feature(self._features[:, places].T), len(places))
        some.gram((*self.describe(targets)[:2], None, None), out)
        out = out[:, : len(places)]
        if targets.member_of is not None:
            rows, columns = np.nonzero(targets.member_of[:, None] == places)
            out[rows, columns] += self.effects[places[columns]]
        return out

    def among_points(self, points: Support, rows: slice = slice(None)) -> Floats:
        """Some rows of the points' correlations, without effects."""
        layout, n = self._layout, len(points)
        # Both sides get the very same scaled coordinates, so that the result is symmetric.
        scaled = self._scaling(points.positions - layout.origin)
        origin, unit = np.zeros_like(self._scale), np.ones_like(self._scale)
        out = np.empty((len(scaled[rows]), padded(n)))
        kernels.Correlations(
            layout.kernel_number, kernels.POINT, 1, n, by_feature(scaled), origin, unit
        ).gram((kernels.POINT, scaled[rows], None, None), out)
        return out[:, :n]

    def joint(self, points: Support) -> Floats:
        """K_**, the effects included."""
        out, label = self.among_points(points), self.places.effect_labels(points)
        np.add(out, self.effect_of(points), out=out, where=label[:, None] == label)
        return out

    def among_sums(self, sums: Sums) -> Floats:
        """Their correlations."""
        points = sums.points
        half = sums.add_up(lambda rows: self.among_points(points, rows), len(points)).T
        out = sums.add_up(lambda rows: half[rows], sums.n)
        return (out + out.T) / 2

    def cross_of_sums(self, sums: Sums, places: Indices) -> Floats:
        """`cross` for sums."""
        return sums.add_up(lambda rows: self.cross(sums.points.pick(rows), places), len(places))
