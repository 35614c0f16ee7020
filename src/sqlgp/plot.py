"""Pictures of summaries and fitted models. Each function takes and returns a matplotlib Axes."""

import math
from typing import Any

import numpy as np

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.summary import Summary
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._model import make_groups
from sqlgp._runtime.types import Floats
from sqlgp._support import METRICS

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PolyCollection
    from matplotlib.image import AxesImage
except ImportError as error:
    raise ImportError("sqlgp.plot needs matplotlib; install it first.") from error

__all__ = ["mean", "residuals", "summaries", "uncertainty"]

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
_MOST_ELONGATED = 10  # beyond this the two axes are probably in different units


def summaries(
    data: Summary | SummaryGP,
    ax: Axes | None = None,
    *,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the value of each group, in one or two dimensions.

    Cells of a two-dimensional grid are drawn as cells, and other groups as dots that grow with
    the count. Rows of one cell are pooled, and rows of count 0 are left out.

    Parameters
    ----------
    data : Summary or SummaryGP
        A table, or a fitted model for the table that it was fitted on.
    ax : Axes, optional
        Where to draw. By default, a new figure.
    transpose : bool, default False
        In two dimensions, put the first column on the vertical axis.
    colorbar : bool, default True
        In two dimensions, add a colour bar.
    **style
        Properties of the matplotlib artist, such as `color` in one dimension, or `cmap` and
        `clim` in two.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> table = sqlgp.Summary([[0, 0], [1, 0], [0, 1]], [1.0, 2.0, 3.0], count=10, cell_size=1)
    >>> sqlgp.plot.summaries(table, cmap="cividis").get_xlabel()
    'axis 0'
    """
    view = _View(data, ax, transpose)
    ax, groups = view.ax, view.groups
    places, values = groups.places.locations[:, view.order], groups.data.values
    areas = _dot_areas(groups.data.count)
    if view.dim == 1:
        ax.scatter(places[:, 0], values, areas, color="0.25", linewidths=0, zorder=3).set(**style)
        return view.finish_curve("value")
    shapes: Collection
    if groups.places.cell_size is None:
        shapes = ax.scatter(places[:, 0], places[:, 1], areas, values, linewidths=0)
    else:
        outlines = places[:, None] + _CORNERS * groups.places.cell_size[view.order]
        # Antialiasing would leave pale seams between the cells.
        shapes = PolyCollection(list(outlines), array=values, antialiaseds=False)
        ax.add_collection(shapes)
    return view.finish_map(shapes, "value", colorbar, style)


def mean(
    gp: SummaryGP,
    ax: Axes | None = None,
    *,
    level: float | None = 0.95,
    resolution: int = 256,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the prediction over the extent of the groups, on the data's scale.

    It is a curve with an interval in one dimension, and a map in two.

    Parameters
    ----------
    gp : SummaryGP
        A fitted model.
    level : float or None, default 0.95
        In one dimension, the level of the band from `SummaryGP.predict_interval`, or None for none.
    resolution : int, default 256
        The number of points along each axis.
    ax, transpose, colorbar, **style
        As in `summaries`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> gp = sqlgp.SummaryGP().fit([[0], [1], [2], [3]], [1.0, 2.0, 2.5, 2.0], count=10)
    >>> ax = sqlgp.plot.mean(gp, sqlgp.plot.summaries(gp), color="tab:red")
    >>> ax.get_ylabel()
    'prediction'
    """
    fitted_model(gp)
    view = _View(gp, ax, transpose)
    X = view.mesh(resolution)
    if view.dim == 2:
        return view.finish_map(view.image(gp.predict(X)), "prediction", colorbar, style)
    (line,) = view.ax.plot(X[:, 0], gp.predict(X), **style)
    if level is not None:
        low, high = gp.predict_interval(X, level)
        view.ax.fill_between(X[:, 0], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return view.finish_curve("prediction")


def uncertainty(
    gp: SummaryGP,
    ax: Axes | None = None,
    *,
    resolution: int = 256,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the standard deviation of the prediction, as a curve or a map.

    Parameters
    ----------
    gp, ax, resolution, transpose, colorbar, **style
        As in `mean`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> gp = sqlgp.SummaryGP().fit([[0], [1], [2], [3]], [1.0, 2.0, 2.5, 2.0], count=10)
    >>> sqlgp.plot.uncertainty(gp).get_ylabel()
    'standard deviation'
    """
    fitted_model(gp)
    view = _View(gp, ax, transpose)
    X = view.mesh(resolution)
    _, std = gp.predict(X, return_std=True)
    if view.dim == 2:
        style = {"cmap": "magma", **style}
        return view.finish_map(view.image(std), "standard deviation", colorbar, style)
    view.ax.plot(X[:, 0], std, **style)
    return view.finish_curve("standard deviation")


def residuals(gp: SummaryGP, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each group's leave-one-out residual against its leave-one-out prediction.

    The residual is on the latent scale, in standard deviations of the prediction and the group's
    sampling noise together. If the model is right, about 95% of the dots lie between the dashed
    lines, with no trend. Dots grow with the count. It works in any dimension.

    Parameters
    ----------
    gp : SummaryGP
        A fitted model.
    ax, **style
        As in `summaries`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> gp = sqlgp.SummaryGP().fit([[0], [1], [2], [3]], [1.0, 2.0, 2.5, 2.0], count=10)
    >>> len(sqlgp.plot.residuals(gp).collections[0].get_offsets())
    4
    """
    groups = fitted_model(gp).groups
    centre, scores = gp._scorer().residuals()

    ax = _axes(ax)
    areas = _dot_areas(groups.data.count)
    ax.scatter(centre, scores, areas, linewidths=0).set(**style)
    for height, dashes in (0, "-"), (-1.96, "--"), (1.96, "--"):
        ax.axhline(height, color="0.4", linestyle=dashes, linewidth=0.8)
    ax.set(xlabel="leave-one-out prediction", ylabel="standardized residual")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        # Only now, so that a caller with a Figure of its own never starts a GUI backend.
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, or None, not {type(ax).__name__}.")
    return ax


def _dot_areas(count: Floats) -> Floats:
    """Areas in points squared. They grow with the count, and shrink as the picture fills up."""
    largest = np.clip(15_000 / len(count), 1, 50)
    return largest * (0.25 + 0.75 * np.sqrt(count / count.max()))


class _View:
    """The region that some groups cover, laid out on an Axes."""

    def __init__(self, data: Summary | SummaryGP, ax: Axes | None, transpose: bool) -> None:
        if isinstance(data, Summary):
            summary, metric = data, METRICS["euclidean"]
            self.groups = make_groups(data, metric, anisotropic=False, pool_points=False)
        elif isinstance(data, SummaryGP):
            model = fitted_model(data)
            summary, metric, self.groups = model.summary, model.settings.metric, model.groups
        else:
            raise ValueError(
                f"data must be a Summary or a fitted SummaryGP, not {type(data).__name__}."
            )
        self.dim = summary.locations.shape[1]
        if self.dim > 2:
            raise ValueError(
                f"The locations have {self.dim} axes, but only one or two can be drawn. Draw "
                "predictions on a slice of your own."
            )
        self.order = slice(None, None, -1 if transpose else 1)
        self.on_sphere = metric is METRICS["lonlat"]
        unnamed = ("longitude", "latitude") if self.on_sphere else ("axis 0", "axis 1")[: self.dim]
        self.names = (summary._provenance.names or unnamed)[self.order]

        places = np.concatenate([self.groups.places.locations, self.groups.empty.locations])
        span = np.ptp(places, axis=0)
        if self.groups.places.cell_size is None:
            margin = 0.05 * np.where(span > 0, span, span.max() or 1)
        else:
            margin = self.groups.places.cell_size / 2
        self.limits = np.column_stack([places.min(axis=0) - margin, places.max(axis=0) + margin])
        if self.on_sphere:
            self.limits[1] = self.limits[1].clip(-90, 90)
        self.ax = _axes(ax)

    def mesh(self, resolution: int) -> Floats:
        """The centres of the pixels, one a row, with the last axis changing fastest."""
        n = checks.positive_integer(resolution, "resolution")
        ticks = [low + (np.arange(n) + 0.5) / n * (high - low) for low, high in self.limits]
        return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, self.dim)

    def image(self, values: Floats) -> AxesImage:
        """Draw one value for each row of `mesh`."""
        pixels = values.reshape(math.isqrt(len(values)), -1).transpose((1, 0)[self.order])
        extent = tuple(self.limits[self.order].ravel())
        return self.ax.imshow(pixels, extent=extent, origin="lower", interpolation="nearest")

    def finish_curve(self, label: str) -> Axes:
        self.ax.set(xlabel=self.names[0], ylabel=label)
        return self.ax

    def finish_map(
        self, artist: Collection | AxesImage, label: str, colorbar: bool, style: dict[str, Any]
    ) -> Axes:
        ax, (xlim, ylim) = self.ax, self.limits[self.order]
        artist.set(**style)
        ax.set(xlim=xlim, ylim=ylim, xlabel=self.names[0], ylabel=self.names[1])
        # A degree of longitude shrinks towards the poles.
        unit = np.array([np.cos(np.radians(self.limits[1].mean())) if self.on_sphere else 1, 1])
        sides = np.ptp(self.limits, axis=1) * unit
        across, up = unit[self.order]
        ax.set_aspect(up / across if sides.max() <= _MOST_ELONGATED * sides.min() else "auto")
        if colorbar:
            # An inset follows the height of the map, whatever its aspect.
            ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
        return ax
