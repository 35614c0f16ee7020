"""The covariance at given hyperparameters, in units of the amplitude."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sqlgp._core import kernels
from sqlgp._covariance.layout import Layout, by_feature, padded
from sqlgp._types import Floats, Indices

# In the order of kernels.h, each with the factor on r that its formula starts with.
KERNELS = {"laplacian": 1.0, "gaussian": 1.0, "matern32": math.sqrt(3), "matern52": math.sqrt(5)}


class Targets(NamedTuple):
    """Things to predict: query points, or groups that were not fitted."""

    rows: Floats  # positions of points, or features of groups
    are_points: bool
    positions: Floats
    own: Indices | None  # the fitted group whose nugget each one shares, or -1


class Covariance:
    """Correlations among the groups of a layout, plus `nugget` within a group."""

    def __init__(self, layout: Layout, length_scale: Floats, nugget: float) -> None:
        self.layout, self.length_scale, self.nugget = layout, length_scale, nugget
        self._kernel = list(KERNELS).index(layout.kernel)
        self._scale = np.full(layout.dim, KERNELS[layout.kernel] / length_scale)
        factors = layout.feature_scale(self._scale)[:, None]
        self._features = layout.features * factors
        self._step: tuple[float, ...] = ()
        if layout.grid is not None and layout.support == kernels.BOX:
            self._step = tuple(layout.grid.size * self._scale)
        self._table: Floats | None = None
        if (plan := layout.table) is not None:
            table = np.empty((1 + layout.n_scales, plan.rows, plan.length))
            cells = self._field(plan.features * factors, plan.features.shape[1])
            cells.tabulate(plan.stride, table)
            self._table = table.reshape(len(table), -1)
        self.field = self._field(self._features, layout.m)

    def _field(
        self, features: Floats, m: int, ticks: tuple[Floats, Indices, Indices] | None = None
    ) -> kernels.Field:
        layout = self.layout
        return kernels.Field(
            self._kernel,
            layout.support,
            layout.n_scales,
            m,
            features,
            layout.centre,
            self._scale,
            self._step,
            self._table,
            () if layout.table is None else layout.table.shape,
            ticks,
        )

    def field_for_prediction(self) -> kernels.Field:
        """`field`, with the shortcut for a kernel that factors by axis."""
        if self.layout.ticks is None:
            return self.field
        ticks, starts, tick_of = self.layout.ticks
        scaled = ticks * np.repeat(self._scale, np.diff(starts))
        return self._field(self._features, self.layout.m, (scaled, starts, tick_of))

    def points(self, X: Floats) -> Targets:
        positions = self.layout.metric.embed(X)
        return Targets(positions, True, positions, self.layout.own_group(X))

    def new_groups(self, locations: Floats) -> Targets:
        rows = self.layout.describe(locations) * self.layout.feature_scale(self._scale)
        return Targets(rows, False, self.layout.metric.embed(locations), None)

    def fitted_groups(self, groups: Indices) -> Targets:
        rows = np.ascontiguousarray(self._features[:, groups].T)
        return Targets(rows, False, self.layout.positions[groups], groups)

    def variance(self, targets: Targets) -> Floats | float:
        """The prior variance of each target."""
        if targets.are_points:
            return 1 + self.nugget
        n = len(targets.rows)
        out = np.empty(padded(n))
        self._field(by_feature(targets.rows), n).diagonal(out)
        return out[:n] + self.nugget

    @cached_property
    def within_group(self) -> float:
        """The variance of the field about a group's average, for a typical group."""
        some = np.arange(0, self.layout.m, -(-self.layout.m // 1000), dtype=np.int32)
        if self.layout.support == kernels.POINT:
            return 0.0
        return max(float(np.mean(1 + self.nugget - self.variance(self.fitted_groups(some)))), 0.0)

    def cross(self, targets: Targets, groups: Indices) -> Floats:
        """The covariance of each target with each of these fitted groups."""
        out = np.empty((len(targets.rows), padded(len(groups))))
        field = self._field(by_feature(self._features[:, groups].T), len(groups))
        field.gram(targets.rows, targets.are_points, out)
        out = out[:, : len(groups)]
        if targets.own is not None:
            out[targets.own[:, None] == groups] += self.nugget
        return out

    def among_points(self, X: Floats) -> Floats:
        """K_**, the nugget included."""
        layout, n = self.layout, len(X)
        # Both sides get the very same scaled coordinates, so that the result is symmetric.
        positions = layout.metric.embed(X)
        scaled = (positions - layout.centre) * self._scale
        origin, unit = np.zeros(layout.dim), np.ones(layout.dim)
        out = np.empty((n, padded(n)))
        field = kernels.Field(self._kernel, kernels.POINT, 1, n, by_feature(scaled), origin, unit)
        field.gram(scaled, True, out)
        out = out[:, :n]
        number = layout.nugget_numbers(X)
        out[number[:, None] == number] += self.nugget
        return out
