"""Pictures of summaries and fitted models. Each function takes and returns a matplotlib Axes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.areas import Areas
from sqlgp._data.classes import NO_CLASS
from sqlgp._data.covariates import Coded
from sqlgp._data.geometry import Crs
from sqlgp._data.summary import Provenance, Summary
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._grouping import Groups, make_groups, number_places
from sqlgp._runtime.threads import limit_threads
from sqlgp._support import METRICS, AreaGeometry, AreaPlaces, Metric, Reduction, support_of

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PolyCollection

    from sqlgp._diagnostics.view import View, axes_for, dot_areas
except ImportError as error:
    raise ImportError("sqlgp.plot needs matplotlib; install it first.") from error

__all__ = ["choropleth", "mean", "residuals", "summaries", "uncertainty"]

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def summaries(
    data: Summary | SummaryGP,
    ax: Axes | None = None,
    *,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the value of each group, in one or two dimensions.

    Cells of a two-dimensional grid are drawn as cells, areas as in `choropleth`, and other groups
    as dots that grow with the count. Rows of one place are pooled, and rows of count 0 are left
    out. On a map, a place without a value is grey. With ``norm="log"``, a value of 0 or less has
    the colour below the scale.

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
        Properties of the matplotlib artist, such as `color` in one dimension, or `cmap`, `norm`,
        `clim`, `vmin` and `vmax` in two, where `label` names the colour bar.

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
    view, groups = _view(data, ax, transpose)
    ax, places, runs = view.ax, view.points[: len(groups.places.locations)], groups.by_place
    count = groups.data.count * groups.seen
    values = runs.means(groups.data.values, count + 1e-300)
    values = np.where(runs.sums(count) > 0, values, np.nan)
    areas = dot_areas(runs.sums(groups.data.count))
    if view.dim == 1:
        ax.scatter(places[:, 0], values, areas, color="0.25", linewidths=0, zorder=3).set(**style)
        return view.finish_curve("value")
    shapes: Collection
    if view.shapes:
        shapes = view.shapes.draw(ax, np.append(values, np.full(len(groups.empty), np.nan)))
    elif groups.places.cell_size is None:
        shapes = ax.scatter(
            places[:, 0], places[:, 1], areas, values, linewidths=0, plotnonfinite=True
        )
    else:
        outlines = places[:, None] + _CORNERS * groups.places.cell_size[view.order]
        # Antialiasing would leave pale seams between the cells.
        shapes = PolyCollection(list(outlines), array=values, antialiaseds=False)
        ax.add_collection(shapes)
    return view.finish_map(shapes, "value", colorbar, style)


def choropleth(
    areas: Areas,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    label: str = "value",
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Colour each area by a value: its polygon or, if it has none, its members.

    Parameters
    ----------
    areas : Areas
        On two axes. With a geographic CRS, the map has no seam at the date line.
    values : array-like of shape (len(areas),)
        An area whose value is missing is grey.
    label : str, default "value"
        Of the colour bar.
    ax, transpose, colorbar, **style
        As in `summaries`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> areas = sqlgp.Areas.from_points([[0, 0], [1, 0], [3, 2]], ["a", "a", "b"])
    >>> sqlgp.plot.choropleth(areas, [1.0, 2.0]).collections[0].get_array().tolist()
    [1.0, 1.0, 2.0]
    """
    if not isinstance(areas, Areas) or areas._area_set.members.shape[1] != 2 or not len(areas):
        raise ValueError("areas must be one or more sqlgp.Areas on two axes.")
    area_set, colours = areas._area_set, checks.vector(values, "values", len(areas))
    places = AreaPlaces(
        Reduction(AreaGeometry(area_set, _metric_of(area_set.crs)), 1), areas._index
    )
    view = View([places], Provenance(area_set.names), ax, transpose)
    assert view.shapes is not None
    return view.finish_map(view.shapes.draw(view.ax, colours), label, colorbar, style)


def mean(
    gp: SummaryGP,
    ax: Axes | None = None,
    *,
    level: float | None = 0.95,
    resolution: int = 256,
    covariates: ArrayLike | None = None,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the prediction over the extent of the groups, on the data's scale.

    It is a curve with an interval in one dimension, and a map, clipped to any areas, in two.

    Parameters
    ----------
    gp : SummaryGP
        A fitted model.
    level : float or None, default 0.95
        In one dimension, the level of the band from `SummaryGP.predict_interval`, or None for none.
    resolution : int, default 256
        The number of points along each axis.
    covariates : array-like of shape (p,), optional
        Those that every point has. By default, the table's count-weighted means, and a class
        whose effect is 0.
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
    view, groups = _view(gp, ax, transpose)
    X = view.mesh(resolution)
    alike = _alike(groups, covariates)
    if view.dim == 2:
        return view.finish_map(
            view.image(X, gp.predict(X, covariates=alike)), "prediction", colorbar, style
        )
    (line,) = view.ax.plot(X[:, 0], gp.predict(X, covariates=alike), **style)
    if level is not None:
        low, high = gp.predict_interval(X, level, covariates=alike)
        view.ax.fill_between(X[:, 0], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return view.finish_curve("prediction")


def uncertainty(
    gp: SummaryGP,
    ax: Axes | None = None,
    *,
    resolution: int = 256,
    covariates: ArrayLike | None = None,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the standard deviation of the prediction, as a curve or a map.

    Parameters
    ----------
    gp, ax, resolution, covariates, transpose, colorbar, **style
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
    view, groups = _view(gp, ax, transpose)
    X = view.mesh(resolution)
    alike = _alike(groups, covariates)
    _, std = gp.predict(X, return_std=True, covariates=alike)
    if view.dim == 2:
        style = {"cmap": "magma", **style}
        return view.finish_map(view.image(X, std), "standard deviation", colorbar, style)
    view.ax.plot(X[:, 0], std, **style)
    return view.finish_curve("standard deviation")


def residuals(gp: SummaryGP, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each group's leave-one-out residual against its leave-one-out prediction.

    The residual is on the latent scale, in standard deviations of the prediction and the group's
    sampling noise together. For rates, proportions and gamma means under "refined" it is the normal
    quantile of the value, with ties broken at random. If the model is right, about 95% of the dots
    lie between the dashed lines, with no trend. Dots grow with the count. Any dimension will do.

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
    model = fitted_model(gp)
    with limit_threads(gp._scorer().n_threads):
        groups, (centre, scores) = model.fit.evidence.groups, model.table.residuals()

    ax = axes_for(ax)
    areas = dot_areas(groups.data.count)
    ax.scatter(centre, scores, areas, linewidths=0).set(**style)
    for height, dashes in (0, "-"), (-1.96, "--"), (1.96, "--"):
        ax.axhline(height, color="0.4", linestyle=dashes, linewidth=0.8)
    ax.set(xlabel="leave-one-out prediction", ylabel="standardized residual")
    return ax


def _metric_of(crs: Crs | None) -> Metric:
    return METRICS["lonlat" if crs and crs.is_geographic else "euclidean"]


def _view(data: Summary | SummaryGP, ax: Axes | None, transpose: bool) -> tuple[View, Groups]:
    if isinstance(data, Summary):
        places = support_of(data, _metric_of(data._provenance.crs))
        summary, groups = data, make_groups(data, places, False, number_places(False))
    elif isinstance(data, SummaryGP):
        summary, groups = (fit := fitted_model(data).fit).summary, fit.evidence.groups
    else:
        raise ValueError(
            f"data must be a Summary or a fitted SummaryGP, not {type(data).__name__}."
        )
    return View([groups.places, groups.empty], summary._provenance, ax, transpose), groups


def _alike(groups: Groups, covariates: Any) -> Any:
    """The covariates that every point has."""
    if covariates is not None or groups.covariates is None:
        return covariates
    count, legend = groups.data.count, groups.legend
    row = np.average(groups.covariates[: len(count)], axis=0, weights=count)
    if not legend.is_spread:
        row[~legend.are_numbers(len(row))] = NO_CLASS
    return Coded(row[None], legend)
