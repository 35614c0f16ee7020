"""Pictures of summaries and fitted models. Each function takes and returns matplotlib Axes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._api.estimator import SummaryGP
from sqlgp._data import checks
from sqlgp._data.areas import Areas
from sqlgp._data.summary import Provenance, Summary
from sqlgp._diagnostics.drawn import (
    Place,
    alike_in,
    by_place,
    metric_of,
    one_period,
    periods_of,
    some_periods,
)
from sqlgp._diagnostics.granularity import fitted_model
from sqlgp._grouping import Groups
from sqlgp._runtime.threads import limit_threads
from sqlgp._support import AreaGeometry, AreaPlaces, Reduction

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, PolyCollection

    from sqlgp._diagnostics.view import View, axes_for, dot_areas, name_time_axis, row_of_axes
except ImportError as error:
    raise ImportError("sqlgp.plot needs matplotlib; install it first.") from error

__all__ = ["choropleth", "maps", "mean", "residuals", "series", "summaries", "uncertainty"]

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


def summaries(
    data: Summary | SummaryGP,
    ax: Axes | None = None,
    *,
    period: Any = None,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the value of each group, in one or two dimensions.

    Cells of a two-dimensional grid are drawn as cells, areas as in `choropleth`, and other groups
    as dots that grow with the count. Rows of one place are pooled, and rows of count 0 are left
    out. On a map, a place without a value, or with a bounded row, is grey. With ``norm="log"``, a
    value of 0 or less has the colour below the scale.

    Parameters
    ----------
    data : Summary or SummaryGP
        A table, or a fitted model for the table that it was fitted on.
    ax : Axes, optional
        Where to draw. By default, a new figure.
    period : number or date, optional
        Draw only the rows of this period. By default, all periods are pooled.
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
    view, groups = _view(data, ax, transpose, period)
    ax, places, runs = view.ax, view.points[: len(groups.places.locations)], groups.by_place
    # Without its bounded rows, a place's mean would be too high or too low.
    values = runs.means(np.where(groups.seen, groups.data.values, np.nan), groups.data.count)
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
    places = AreaPlaces(Reduction(AreaGeometry(area_set, metric_of(area_set.crs)), 1), areas._index)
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
    period: Any = None,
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
        Those that every point has. By default, the table's count-weighted means of numbers,
        and its commonest classes. A column that goes by the period alone has the period's value.
    period : number or date, optional
        Any one, fitted or not. A model with periods needs it.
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
    period = one_period(summary := fitted_model(gp).fit.summary, period)
    view, groups = _view(gp, ax, transpose)
    X = view.mesh(resolution)
    given = {"covariates": alike_in(summary, groups, covariates, period)[0], "period": period}
    if view.dim == 2:
        return view.finish_map(view.image(X, gp.predict(X, **given)), "prediction", colorbar, style)
    (line,) = view.ax.plot(X[:, 0], gp.predict(X, **given), **style)
    if level is not None:
        low, high = gp.predict_interval(X, level, **given)
        view.ax.fill_between(X[:, 0], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return view.finish_curve("prediction")


def uncertainty(
    gp: SummaryGP,
    ax: Axes | None = None,
    *,
    resolution: int = 256,
    covariates: ArrayLike | None = None,
    period: Any = None,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the standard deviation of the prediction, as a curve or a map.

    Parameters
    ----------
    gp, ax, resolution, covariates, period, transpose, colorbar, **style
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
    period = one_period(summary := fitted_model(gp).fit.summary, period)
    view, groups = _view(gp, ax, transpose)
    X = view.mesh(resolution)
    given = {"covariates": alike_in(summary, groups, covariates, period)[0], "period": period}
    _, std = gp.predict(X, return_std=True, **given)
    if view.dim == 2:
        style = {"cmap": "magma", **style}
        return view.finish_map(view.image(X, std), "standard deviation", colorbar, style)
    view.ax.plot(X[:, 0], std, **style)
    return view.finish_curve("standard deviation")


def maps(
    gp: SummaryGP,
    periods: Any,
    axes: Any = None,
    *,
    resolution: int = 256,
    covariates: ArrayLike | None = None,
    transpose: bool = False,
    colorbar: bool = True,
    **style: Any,
) -> list[Axes]:
    """Draw the prediction in each of some periods, as a row of maps on one colour scale.

    Areas are drawn as in `choropleth`, and cells and points as in `mean`.

    Parameters
    ----------
    gp : SummaryGP
        A model that was fitted with periods, on two axes.
    periods : array-like
        Numbers or dates, fitted or not. Each is the title of its map.
    axes : sequence of Axes, optional
        One for each period. By default, a row in a new figure. The last gets the colour bar.
    covariates : array-like, optional
        One row for all the maps, or one for each. By default, as in `mean`.
    resolution, transpose, colorbar, **style
        As in `mean`.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> import sqlgp
    >>> X, years = [[0, 0], [1, 0], [0, 1]] * 2, [2020] * 3 + [2021] * 3
    >>> gp = sqlgp.SummaryGP().fit(X, [1.0, 2.0, 3.0, 1.5, 2.2, 3.6], count=10, period=years)
    >>> [ax.get_title() for ax in sqlgp.plot.maps(gp, [2021, 2022], resolution=20)]
    ['2021', '2022']
    """
    periods = some_periods(fitted_model(gp).fit.summary, periods)
    summary, groups = by_place(gp)
    if (dim := summary.locations.shape[1]) != 2:
        raise ValueError(f"A map needs locations on two axes, not {dim}. Draw a series instead.")
    row, places = row_of_axes(axes, len(periods.time)), [groups.places, groups.empty]
    views = [View(places, summary._provenance, ax, transpose) for ax in row]
    X: Any
    if summary.areas is None:
        X = views[0].mesh(resolution)
    else:
        index = np.concatenate([each.keys().ravel() for each in places]).astype(np.int64)
        X = Areas._of(summary.areas._area_set, index)
    values = [
        gp.predict(X, covariates=own, period=periods.take([i]))
        for i, own in enumerate(alike_in(summary, groups, covariates, periods))
    ]
    for view, own, title in zip(views, values, periods.titles(), strict=True):
        artist = view.shapes.draw(view.ax, own) if view.shapes else view.image(X, own)
        view.shown = np.concatenate(values)
        view.finish_map(artist, "prediction", colorbar and view is views[-1], style)
        view.ax.set_title(title)
        if axes is None:
            view.ax.label_outer()
    if axes is None:
        views[0].fit_figure(len(row))
    return row


def series(
    gp: SummaryGP,
    place: Any,
    ax: Axes | None = None,
    *,
    periods: Any = None,
    level: float | None = 0.95,
    covariates: ArrayLike | None = None,
    **style: Any,
) -> Axes:
    """Draw the prediction at one place over time, with its band, and the table's values as dots.

    The band is for the underlying value, so the dots of small counts scatter beyond it. A dotted
    line marks the last fitted period, if later ones are drawn.

    Parameters
    ----------
    gp : SummaryGP
        A model that was fitted with periods.
    place : label or array-like of shape (d,)
        An area's label, or a point. A point has the dots of the place that holds it, if any.
    periods : array-like, optional
        Numbers or dates, fitted or not. By default, the table's.
    level : float or None, default 0.95
        That of the band from `SummaryGP.predict_interval`, or None for none.
    covariates : array-like, optional
        One row, or one for each of `periods`. By default the place's own, if the table has them.
        If they keep to one class, so do the dots. A finite range of bounds is a grey bar.
    ax, **style
        As in `summaries`. The style is the line's.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import sqlgp
    >>> X, years = [[0, 0], [1, 0], [0, 1]] * 2, [2020] * 3 + [2021] * 3
    >>> gp = sqlgp.SummaryGP().fit(X, [1.0, 2.0, 3.0, 1.5, 2.2, 3.6], count=10, period=years)
    >>> sqlgp.plot.series(gp, [0, 1], periods=range(2020, 2024)).get_title()
    '0, 1'
    """
    summary = fitted_model(gp).fit.summary
    every, there = periods_of(summary), Place(gp, place)
    times = None if periods is None else some_periods(summary, periods)
    if covariates is None and summary._covariates is not None:
        times, covariates = there.own_covariates(times)
    times = times or every._replace(time=np.unique(every.time))
    X, order = there.repeated(len(times.time)), np.argsort(times.time)
    centre, when = gp.predict(X, covariates=covariates, period=times), times.shown()[order]
    ax = axes_for(ax)
    (line,) = ax.plot(when, centre[order], **{"marker": "_" if len(when) == 1 else None, **style})
    if level is not None:
        low, high = gp.predict_interval(X, level, covariates=covariates, period=times)
        ax.fill_between(when, low[order], high[order], color=line.get_color(), alpha=0.2, lw=0)
    seen, (least, most), count = there.observed(covariates, times)
    within = (seen.time >= times.time.min()) & (seen.time <= times.time.max())
    if (at := within & (least == most)).any():
        dots = seen.shown()[at], least[at], 0.4 * dot_areas(count[at])
        ax.scatter(*dots, color=line.get_color(), linewidths=0, zorder=3)
    if (at := within & (least < most) & np.isfinite(least) & np.isfinite(most)).any():
        ax.vlines(seen.shown()[at], least[at], most[at], color="0.6", linewidth=0.8, zorder=1)
    last = every.take([np.where(summary.count > 0, every.time, -np.inf).argmax()])
    if times.time.min() <= last.time[0] < times.time.max():
        ax.axvline(last.shown()[0], color="0.4", linestyle=":", linewidth=0.8)
    name_time_axis(ax, times)
    ax.set_ylabel("prediction")
    ax.set_title(there.name, parse_math=False)
    return ax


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


def _view(
    data: Summary | SummaryGP, ax: Axes | None, transpose: bool, period: Any = None
) -> tuple[View, Groups]:
    summary, groups = by_place(data, period)
    return View([groups.places, groups.empty], summary._provenance, ax, transpose), groups
