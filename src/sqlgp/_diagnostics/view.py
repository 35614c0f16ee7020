"""Laying a table's region out on a matplotlib Axes."""

import math
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PathCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from sqlgp._data import checks
from sqlgp._data.periods import Periods
from sqlgp._data.pooling import Runs
from sqlgp._data.summary import Provenance
from sqlgp._diagnostics.colours import overflow, paint
from sqlgp._diagnostics.seam import on_one_map, together
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import AreaGeometry, AreaPlaces, Support

_MOST_ELONGATED = 10  # beyond this the two axes are probably in different units


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        # Only now, so that a caller with a Figure of its own never starts a GUI backend.
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, or None, not {type(ax).__name__}.")
    return ax


def row_of_axes(axes: Any, n: int) -> list[Axes]:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, n, layout="compressed")[1]
    row = list(np.ravel(axes))
    if len(row) != n or not all(isinstance(ax, Axes) for ax in row):
        raise ValueError(f"axes must hold one matplotlib Axes for each of the {n} periods.")
    return row


def name_time_axis(ax: Axes, periods: Periods) -> None:
    ax.set_xlabel("period")
    if periods.are_dates:
        ticks = AutoDateLocator()  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(ticks)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ticks))  # type: ignore[no-untyped-call]
    elif not (periods.time % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        ax.ticklabel_format(axis="x", useOffset=False)


def dot_areas(count: Floats) -> Floats:
    """Areas in points squared. They grow with the count, and shrink as the picture fills up."""
    largest = np.clip(15_000 / len(count), 1, 50)
    return largest * (0.25 + 0.75 * np.sqrt(count / count.max()))


class Shapes:
    """Some areas of a set: a path for each if they have outlines, or else their members."""

    def __init__(self, geometry: AreaGeometry, areas: Integers, order: slice) -> None:
        self._order, outlines, on_sphere = (
            order,
            geometry.area_set.outlines,
            not geometry.metric.is_flat,
        )
        self._ring: Integers | None = None
        if outlines is None:
            self.points, _, self._runs, _ = geometry.interior(areas)
            self.points = together(self.points) if on_sphere else self.points
            return
        rings, by_area = Runs(outlines.area[outlines.part]).items_of(areas)
        rows, by_ring = Runs(outlines.ring).items_of(rings)
        self.points, self._ring, area = outlines.vertices[rows], by_ring.number, by_area.number
        if on_sphere:
            self.points, self._ring, source = on_one_map(self.points, by_ring)
            area = area[source]
        self._runs = Runs(area[self._ring])

    @property
    def have_outlines(self) -> bool:
        return self._ring is not None

    def path(self) -> Path:
        """Of them all."""
        assert self._ring is not None
        starts = Runs(self._ring).starts
        codes = np.full(len(self.points), Path.LINETO)
        codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
        return Path(self.points[:, self._order], codes)

    def draw(self, ax: Axes, values: Floats) -> Collection:
        if not self.have_outlines:
            x, y = self.points[:, self._order].T
            areas, colours = dot_areas(np.ones(len(x))), self._runs.spread(values)
            return ax.scatter(x, y, areas, colours, linewidths=0, plotnonfinite=True)
        whole = self.path()
        parts = (
            np.split(np.asarray(x), self._runs.starts[1:]) for x in (whole.vertices, whole.codes)
        )
        # An edge of the face's own colour closes the seams, and keeps slivers in sight.
        shapes = PathCollection(
            list(map(Path, *parts)), array=values, edgecolors="face", linewidths=0.3
        )
        ax.add_collection(shapes)
        return shapes


class View:
    """The region that some places cover."""

    def __init__(
        self, places: list[Support], provenance: Provenance, ax: Axes | None, transpose: bool
    ) -> None:
        first, locations = places[0], np.concatenate([each.locations for each in places])
        self.dim = locations.shape[1]
        if self.dim > 2:
            raise ValueError(
                f"The locations have {self.dim} axes, but only one or two can be drawn. Draw "
                "predictions on a slice of your own."
            )
        self.order = slice(None, None, -1 if transpose else 1)
        self.on_sphere = not first.metric.is_flat
        unnamed = ("longitude", "latitude") if self.on_sphere else ("axis 0", "axis 1")[: self.dim]
        self.names = (provenance.names or unnamed)[self.order]
        self.shapes: Shapes | None = None
        if isinstance(first, AreaPlaces):
            areas = np.concatenate([each.keys().ravel() for each in places]).astype(np.int64)
            self.shapes = Shapes(first.geometry, areas, self.order)
            locations = self.shapes.points
        elif self.on_sphere:
            locations = together(locations)
        self.points = locations[:, self.order]  # as drawn; without shapes, one for each place
        span = np.ptp(locations, axis=0)
        share = 0.01 if self.shapes and self.shapes.have_outlines else 0.05
        margin = share * np.where(span > 0, span, span.max() or 1)
        if self.on_sphere:  # a wide margin would show the far side twice
            margin[0] = min(margin[0], max((360 - span[0]) / 2, 0.01 * span[0]))
        margin = margin if first.cell_size is None else first.cell_size / 2
        self.limits = np.column_stack(
            [locations.min(axis=0) - margin, locations.max(axis=0) + margin]
        )
        if self.on_sphere:
            self.limits[1] = self.limits[1].clip(-90, 90)
        self._places, self.ax = first, axes_for(ax)
        self.shown: Floats | None = None  # what sets the colour scale, if not the artist's values

    def mesh(self, resolution: int) -> Floats:
        """The centres of the pixels, one a row, with the last axis changing fastest."""
        n = checks.positive_integer(resolution, "resolution")
        ticks = [low + (np.arange(n) + 0.5) / n * (high - low) for low, high in self.limits]
        return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, self.dim)

    def image(self, X: Floats, values: Floats) -> AxesImage:
        """Draw one value for each row of the `mesh` X, within any areas."""
        outline = self.shapes.path() if self.shapes and self.shapes.have_outlines else None
        if self.shapes and outline is None:
            values = np.where(self._places.slots(self._places.locate(X)) < 0, np.nan, values)
        pixels = values.reshape(math.isqrt(len(values)), -1).transpose((1, 0)[self.order])
        extent = tuple(self.limits[self.order].ravel())
        image = self.ax.imshow(pixels, extent=extent, origin="lower", interpolation="nearest")
        if outline is not None:
            image.set_clip_path(outline, self.ax.transData)
            self.shown = values[self._places.slots(self._places.locate(X)) >= 0]
        return image

    def _name_axes(self, across: str, up: str) -> None:
        self.ax.set_xlabel(across, parse_math=False)
        self.ax.set_ylabel(up, parse_math=False)

    def finish_curve(self, label: str) -> Axes:
        self._name_axes(self.names[0], label)
        return self.ax

    def finish_map(
        self, artist: Collection | AxesImage, label: str, colorbar: bool, style: dict[str, Any]
    ) -> Axes:
        ax, (xlim, ylim) = self.ax, self.limits[self.order]
        paint(artist, style, self.shown)
        ax.set(xlim=xlim, ylim=ylim)
        self._name_axes(*self.names)
        # A degree of longitude shrinks towards the poles.
        unit = np.array([np.cos(np.radians(self.limits[1].mean())) if self.on_sphere else 1, 1])
        sides = np.ptp(self.limits, axis=1) * unit
        across, up = unit[self.order]
        ax.set_aspect(up / across if sides.max() <= _MOST_ELONGATED * sides.min() else "auto")
        if colorbar:
            # An inset follows the height of the map, whatever its aspect.
            inset = ax.inset_axes((1.03, 0, 0.04, 1))
            bar = ax.figure.colorbar(artist, cax=inset, extend=overflow(artist, self.shown))
            bar.set_label(style.get("label", label), parse_math=False)
        return ax

    def fit_figure(self, n: int) -> None:
        """Give the figure the shape of a row of n such maps."""
        across, up = np.ptp(self.limits[self.order], axis=1)
        aspect, figure = self.ax.get_aspect(), cast(Figure, self.ax.figure)
        tall = np.clip(up / across * aspect, 0.3, 2) if isinstance(aspect, float) else 1
        width = min(3.2, 16 / n)
        figure.set_size_inches(n * width + 1.6, width * tall + 0.9)
