import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

pytest.importorskip("matplotlib")

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import stats

from sqlgp import Areas, Summary, SummaryGP, plot
from sqlgp.reference import gram

HELD = {"amplitude": 1.0, "length_scale": 3.0, "nugget": 0.01, "dispersion": 0.5}
CENTRES = np.array([[x, y] for x in (0.5, 1.5, 2.5, 3.5) for y in (11.0, 13.0, 15.0)])
TABLE = Summary(CENTRES, CENTRES @ [1, 0.2], count=np.arange(1, 13), cell_size=[1, 2])
ALL = [plot.summaries, plot.mean, plot.uncertainty, plot.residuals]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def surface():
    return SummaryGP(**HELD).fit(TABLE)


@pytest.fixture(scope="module")
def curve():
    return SummaryGP(family="poisson", **HELD).fit([[0], [1], [2], [5]], [1, 3, 0, 2], count=4)


def assert_painted(ax, artist, points, values):
    """The rendered pixel at each point has the colour of its value."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(points).astype(int).T
    pixels = np.asarray(canvas.buffer_rgba())[::-1][row, column]
    assert_allclose(pixels, artist.to_rgba(values, bytes=True), atol=5)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("cell_size", [TABLE.cell_size, None])
def test_each_group_is_painted_in_its_place(ax, transpose, cell_size):
    table = Summary(CENTRES, TABLE.values, TABLE.count, cell_size=cell_size)
    plot.summaries(table, ax, transpose=transpose)
    offsets = [[0, 0]] if cell_size is None else [[-0.45, -0.95], [0.45, 0.95]]
    for points in CENTRES + np.array(offsets)[:, None]:
        assert_painted(
            ax, ax.collections[0], np.flip(points, 1) if transpose else points, table.values
        )
    assert ax.get_xlabel() == ("axis 1" if transpose else "axis 0")


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("draw", "which"), [(plot.mean, 0), (plot.uncertainty, 1)])
def test_maps_show_the_prediction_in_its_place(ax, surface, transpose, draw, which):
    draw(surface, ax, resolution=4, transpose=transpose)
    pixels = np.array([[x, y] for x in (0.5, 1.5, 2.5, 3.5) for y in (10.75, 12.25, 13.75, 15.25)])
    expected = surface.predict(pixels, return_std=True)[which]
    assert_painted(ax, ax.images[0], np.flip(pixels, 1) if transpose else pixels, expected)


def test_the_curve_has_the_prediction_and_its_interval(ax, curve):
    plot.mean(curve, ax, level=0.8, resolution=20)
    x, y = ax.lines[0].get_data()
    assert x[0] < 0 < 5 < x[-1]
    assert_allclose(y, curve.predict(x[:, None]))
    band = ax.collections[0].get_paths()[0].vertices
    ends = [np.unique(band[band[:, 0] == at, 1]) for at in x]
    assert_allclose(np.transpose(ends), curve.predict_interval(x[:, None], 0.8))
    assert len(plot.mean(curve, ax, level=None).collections) == 1


def test_uncertainty_in_one_dimension_is_the_standard_deviation(ax, curve):
    x, y = plot.uncertainty(curve, ax).lines[0].get_data()
    assert_allclose(y, curve.predict(x[:, None], return_std=True)[1])


def test_rows_of_one_cell_are_pooled_and_empty_rows_left_out(ax):
    table = Summary([2, 0, 0, 1], [5, 1, 4, np.nan], count=[1, 2, 1, 0], cell_size=1)
    dots = plot.summaries(table, ax).collections[0]
    order = np.argsort(dots.get_offsets()[:, 0])
    assert_allclose(dots.get_offsets()[order], [[0, 2], [2, 5]])
    assert dots.get_sizes()[order[0]] > dots.get_sizes()[order[1]]


def test_residuals_equal_those_from_refitting_without_each_group(ax, rng):
    X, y, count = rng.uniform(0, 5, (6, 3)), rng.uniform(1, 4, 6), np.array([3, 0, 5, 9, 2, 4])
    gp = SummaryGP(family="poisson", method="sql", prior_mean=0.5, **HELD)
    dots = plot.residuals(gp.fit(X, y, count=count), ax).collections[0].get_offsets()
    expected = []
    for j in np.flatnonzero(count):
        gp.fit(X, y, count=np.where(np.arange(6) == j, 0, count))
        (mu,), (std,) = gp.predict_latent(X[[j]], return_std=True)
        noise = HELD["dispersion"] / (count[j] * y[j])
        expected.append([np.exp(mu), (np.log(y[j]) - mu) / np.sqrt(std**2 + noise)])
    assert_allclose(sorted(dots.tolist()), sorted(expected), rtol=1e-9)


def test_residuals_of_sparse_counts_from_the_model_are_standardized(ax, rng):
    X = rng.uniform(0, 40, (300, 2))
    f = np.linalg.cholesky(gram(X, X, "laplacian", 3.0)) @ rng.normal(size=len(X))
    gp = SummaryGP(family="poisson", amplitude=1, length_scale=3, nugget=0, prior_mean=0)
    scores = (
        plot.residuals(gp.fit(X, rng.poisson(np.exp(f))), ax).collections[0].get_offsets()[:, 1]
    )
    assert abs(scores.mean()) < 0.2
    assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.99


@pytest.mark.parametrize(("transpose", "aspect"), [(False, 2), (True, 0.5)])
def test_lonlat_maps_keep_shapes_true(ax, transpose, aspect):
    gp = SummaryGP(metric="lonlat", **HELD).fit([[0, 59], [4, 61]], [1, 2])
    plot.mean(gp, ax, resolution=4, transpose=transpose)
    assert_allclose(ax.get_aspect(), aspect)
    assert ax.get_ylabel() == ("longitude" if transpose else "latitude")


def test_lonlat_maps_stop_at_the_pole(ax):
    gp = SummaryGP(metric="lonlat", **HELD).fit([[0, 50], [40, 90]], [1, 2])
    assert plot.mean(gp, ax, resolution=30).get_ylim()[1] == 90


def test_axes_in_different_units_are_named_and_fill_the_picture(ax):
    frame = pytest.importorskip("pandas").DataFrame({"age": [20, 70], "income": [1e4, 9e4]})
    plot.mean(SummaryGP(**HELD, anisotropic=True).fit(frame, [1, 2]), ax, resolution=4)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("age", "income", "auto")


@pytest.mark.parametrize("draw", ALL[:3])
def test_maps_take_a_style_and_the_colour_bar_is_optional(ax, surface, draw):
    draw(surface, ax, cmap="cividis", clim=(0, 9), colorbar=False)
    (artist,) = [*ax.images, *ax.collections]
    assert (artist.get_cmap().name, artist.get_clim(), artist.colorbar) == ("cividis", (0, 9), None)
    draw(surface, ax)
    assert [*ax.images, *ax.collections][-1].colorbar is not None


@pytest.mark.parametrize("draw", ALL)
@pytest.mark.parametrize("place", [[3.0], [3.0, 4.0]])
def test_one_group_can_be_drawn(ax, draw, place):
    assert draw(SummaryGP(**HELD).fit([place], [1.0]), ax) is ax
    assert ax.has_data()


def test_without_axes_a_new_figure_is_made(surface):
    matplotlib.use("agg")
    from matplotlib import pyplot

    first, second = plot.summaries(surface), plot.residuals(surface)
    assert first.figure is not second.figure
    assert pyplot.gcf() is second.figure
    pyplot.close("all")


@pytest.mark.parametrize("draw", ALL)
def test_bad_input_is_refused(ax, surface, draw):
    with pytest.raises(ValueError, match="not fitted"):
        draw(SummaryGP(), ax)
    with pytest.raises(ValueError, match="fitted SummaryGP, not ndarray"):
        draw(CENTRES, ax)
    with pytest.raises(ValueError, match="ax must be one matplotlib Axes"):
        draw(surface, [ax, ax])


@pytest.mark.parametrize("draw", ALL[:3])
def test_three_dimensions_are_refused(ax, draw):
    with pytest.raises(ValueError, match="3 axes"):
        draw(SummaryGP(**HELD).fit(np.eye(3), [1, 2, 3]), ax)


def test_only_plot_needs_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import sqlgp.diagnostics, sqlgp.plot"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: sqlgp.plot needs matplotlib" in result.stderr


RING = shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3)
ISLANDS = shapely.box(5, 0, 7, 1) | shapely.box(5, 3, 7, 4)
INSIDE, OUTSIDE = np.array([[0.5, 2], [6, 0.5], [6, 3.5]]), np.array([[2, 2], [6, 2]])


def colours(ax, points):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][row, column]


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("by_summary", [False, True])
def test_a_choropleth_fills_islands_and_leaves_holes(ax, transpose, by_summary):
    areas, order = (
        Areas.from_polygons([RING, ISLANDS])[[1, 0]],
        slice(None, None, 1 - 2 * transpose),
    )
    if by_summary:
        plot.summaries(Summary(areas, [5, 2], 1), ax, transpose=transpose)
    else:
        plot.choropleth(areas, [5, 2], ax, transpose=transpose)
    assert_painted(ax, ax.collections[0], INSIDE[:, order], np.array([2, 5, 5]))
    assert (colours(ax, OUTSIDE[:, order]) == 255).all()


@pytest.mark.parametrize("draw", [plot.mean, plot.uncertainty])
def test_maps_are_clipped_to_the_areas(ax, draw):
    draw(SummaryGP(**HELD).fit(Areas.from_polygons([RING, ISLANDS]), [2, 5]), ax, cmap="winter")
    assert (colours(ax, OUTSIDE) == 255).all()
    assert (colours(ax, INSIDE)[:, 0] == 0).all()
    members = Areas.from_points([[0, 0], [1, 1], [9, 9], [8, 8]], [0, 0, 1, 1])
    pixels = draw(SummaryGP(**HELD).fit(members, [2, 5]), Figure().subplots()).images[0].get_array()
    assert pixels.mask[128, 128]
    assert not pixels.mask[20, 20]


def test_areas_on_both_sides_of_the_date_line_are_drawn_together(ax):
    both = shapely.box(178, 0, 180, 1) | shapely.box(-180, 0, -179, 1)
    areas = Areas.from_polygons([both, shapely.box(-179, 0, -177, 1)])
    plot.mean(SummaryGP(metric="lonlat").fit(areas, [1, 2]), ax, resolution=8)
    assert np.ptp(ax.get_xlim()) < 6


def test_a_map_is_for_the_given_covariates_or_the_tables_means(ax):
    x = np.arange(12.0) % 3
    gp = SummaryGP(**HELD).fit(CENTRES, TABLE.values + 2 * x, covariates=x)
    typical, other = (plot.mean(gp, ax, covariates=c).images[-1].get_array() for c in (None, [3]))
    assert_allclose(other - typical, 2 * gp.coef_[0])


@pytest.mark.parametrize("draw", [plot.mean, plot.uncertainty])
def test_a_map_is_for_the_commonest_class(ax, draw):
    kind = np.array(list("abc") * 4)
    count = np.where(kind == "b", 50, 10)
    gp = SummaryGP(**HELD).fit(CENTRES, TABLE.values + (kind == "b"), count=count, covariates=kind)
    typical, own = (draw(gp, ax, covariates=c).images[-1].get_array() for c in (None, ["b"]))
    assert_allclose(typical, own)


@pytest.mark.parametrize("count", [1, 0])
def test_a_place_is_not_drawn_from_its_published_rows_alone(ax, count):
    X = [[0, 0], [1, 1], [1, 1]]
    plot.summaries(Summary(X, [3, 0, None], [1, 1, count], cell_size=1, bounds=(1, 2)), ax)
    drawn = np.ma.masked_invalid(ax.collections[0].get_array()).compressed()
    assert drawn.tolist() == ([3] if count else [3, 0])


def test_a_bounded_value_is_not_drawn(ax):
    plot.summaries(Summary([[0, 0], [1, 1]], [3, None], 1, cell_size=1, bounds=(1, 2)), ax)
    assert np.ma.masked_invalid(ax.collections[0].get_array()).count() == 1


@pytest.mark.parametrize("names", [["$ a_{ $", "$x^$"], ["$x^$"]])
def test_dollars_in_a_column_name_are_not_mathematics(ax, names):
    frame = pd.DataFrame(CENTRES[:, : len(names)], columns=names)
    FigureCanvasAgg(plot.summaries(Summary(frame, TABLE.values, 1), ax).figure).draw()
    assert ax.get_xlabel() == names[0]


@pytest.mark.parametrize(
    ("family", "n"), [("poisson", 0.1), ("poisson", 1e6), ("bernoulli", 1), ("gamma", 0.3)]
)
def test_residuals_from_the_model_are_normal_however_skewed_the_values(ax, rng, family, n):
    X = rng.uniform(0, 40, (800, 2))
    f = np.linalg.cholesky(gram(X, X, "laplacian", 3.0)) @ rng.normal(size=len(X))
    y, bounds = rng.poisson(n * np.exp(f)) / n, None
    if family == "bernoulli":
        y = 1.0 * (rng.normal(size=len(f)) < f)
    elif family == "gamma":
        y, bounds = rng.gamma(n, np.exp(f) / n), (0, 0.01)
        y[y < 0.01] = np.nan
    held = {"amplitude": 1, "length_scale": 3, "nugget": 0, "prior_mean": 0, "dispersion": 1}
    gp = SummaryGP(family=family, **held).fit(X, y, count=n, bounds=bounds)
    scores = np.asarray(plot.residuals(gp, ax).collections[0].get_offsets()[:, 1])
    assert stats.kstest(scores, "norm").statistic < 0.06
    assert np.abs(scores).max() < 4.5


def test_a_map_takes_the_usual_keywords_and_shows_what_they_cut_off(ax, surface):
    (image,) = plot.mean(surface, ax, vmax=float(TABLE.values.mean()), label="per $").images
    assert image.get_clim()[1] == TABLE.values.mean()
    assert (image.colorbar.extend, image.colorbar.ax.get_ylabel()) == ("max", "per $")


@pytest.mark.parametrize("kind", ["cells", "points", "areas"])
def test_a_suppressed_place_is_grey(ax, kind):
    X = np.array([[0, 0], [1, 0], [1, 1]])
    where = Areas.from_polygons(shapely.box(*(X - 0.5).T, *(X + 0.5).T)) if kind == "areas" else X
    size = 1 if kind == "cells" else None
    plot.summaries(Summary(where, [1, np.nan, 3], 1, None, size, bounds=(0, 1)), ax)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform(X[1]).astype(int)
    assert np.asarray(canvas.buffer_rgba())[::-1][row, column].tolist() == [204, 204, 204, 255]


def in_degrees(shapes):
    return Areas.from_polygons(pytest.importorskip("geopandas").GeoSeries(shapes, crs=4326))


@pytest.mark.parametrize("draw", ALL[:3])
@pytest.mark.parametrize("west", [[-170, -120, -70, 10, 60, 110, 160], [120, 175, -140]])
def test_a_map_with_antarctica_is_one_turn_wide(ax, draw, west):
    west = np.array(west)
    areas = in_degrees([*shapely.box(west, 0, west + 20, 40), shapely.box(-180, -90, 180, -70)])
    gp = SummaryGP(metric="lonlat", **HELD).fit(areas, np.arange(len(areas)))
    left, right = draw(gp, ax, **{} if draw is plot.summaries else {"resolution": 40}).get_xlim()
    assert 360 <= right - left < 370
    edge = (left + right) / 2 - 180
    land = np.c_[(west + 10 - edge) % 360 + edge, np.full(len(west), 20)]
    ice = np.c_[edge + np.arange(5, 360, 10), np.full(36, -80)]
    assert (colours(ax, np.vstack([land, ice])) != 255).any(axis=1).all()
    assert (colours(ax, land + np.array([0, -40])) == 255).all()


def test_a_shape_that_the_edge_of_a_world_map_cuts_shows_at_both_ends(ax):
    wedge = shapely.Polygon([(140, 0), (220, 0), (220, 80)])
    plot.choropleth(
        in_degrees([wedge, shapely.box(-140, -50, 140, -40).segmentize(90)]), [1, 2], ax
    )
    assert_allclose(ax.get_xlim(), [-183.6, 183.6])
    assert_painted(ax, ax.collections[0], [[175, 30], [-175, 40]], np.ones(2))
    assert (colours(ax, [[175, 42], [-175, 52]]) == 255).all()


@pytest.mark.parametrize("cell_size", [None, 2])
def test_points_and_cells_on_both_sides_of_the_date_line_are_drawn_together(ax, cell_size):
    table = Summary([[177, 1], [179, 3], [-179, 1]], [1, 2, 3], 1, cell_size=cell_size)
    gp = SummaryGP(metric="lonlat", **HELD).fit(table)
    assert np.ptp(plot.mean(gp, Figure().subplots(), resolution=4).get_xlim()) <= 6
    plot.summaries(gp, ax)
    assert_painted(ax, ax.collections[0], [[177, 1], [179, 3], [181, 1]], table.values)


@pytest.mark.parametrize("kind", ["cells", "points", "areas"])
@pytest.mark.parametrize("last", [[1, 9], [0, 9], [0, 0]])
def test_on_a_log_scale_zero_is_lowest_and_not_missing(ax, kind, last):
    X = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1]])
    where = Areas.from_polygons(shapely.box(*(X - 0.5).T, *(X + 0.5).T)) if kind == "areas" else X
    size = 1 if kind == "cells" else None
    table = Summary(where, [0, -2, np.nan, *last], 1, None, size, bounds=(0, 1))
    (artist,) = plot.summaries(table, ax, norm="log", cmap="winter").collections
    assert colours(ax, X[:3])[:, :3].tolist() == [[0, 0, 255], [0, 0, 255], [204, 204, 204]]
    assert artist.colorbar.extend == "min"


def test_on_a_log_scale_negative_predictions_are_drawn(ax):
    gp = SummaryGP(**HELD).fit(CENTRES, 3 * (CENTRES[:, 0] - 2))
    plot.mean(gp, ax, resolution=8, norm=matplotlib.colors.LogNorm(0.1, 2), cmap="winter")
    assert colours(ax, [[0.6, 13], [3.4, 13]])[:, :3].tolist() == [[0, 0, 255], [0, 255, 127]]
    with pytest.raises(ValueError, match="positive limits"):
        plot.mean(gp, ax, resolution=8, norm="log", vmin=0)


YEARS = np.repeat([2001, 2002, 2004], len(CENTRES))
YEARLY = np.tile(TABLE.values, 3) * (YEARS - 2000) ** 0.3 + np.sin(np.arange(36)) / 5
BOXES = shapely.box(*np.subtract(CENTRES, [0.5, 1]).T, *np.add(CENTRES, [0.5, 1]).T)


@pytest.fixture(scope="module", params=["points", "cells", "areas"])
def yearly(request):
    """A model whose first place has no row in the first year, and all its places as an X."""
    X, size = np.tile(CENTRES, (3, 1))[1:], [1, 2] if request.param == "cells" else None
    every = CENTRES
    if request.param == "areas":
        every = Areas.from_polygons(BOXES)
        X = every[np.arange(1, 36) % 12]
    table = Summary(X, YEARLY[1:], np.arange(1, 36), cell_size=size, period=YEARS[1:])
    return SummaryGP(**HELD).fit(table), every


def test_summaries_draw_one_period_or_pool_them_all(yearly):
    gp, weights = yearly[0], np.arange(36).reshape(3, 12)
    pooled = np.average(YEARLY.reshape(3, 12), axis=0, weights=weights)
    for data in gp, gp.summary_:
        for period, values in (None, pooled), (2002, YEARLY[12:24]), (2001, YEARLY[1:12]):
            ax = plot.summaries(data, Figure().subplots(), period=period)
            assert np.ma.masked_invalid(ax.collections[0].get_array()).count() == len(values)
            assert_painted(ax, ax.collections[0], CENTRES[-len(values) :], values)


def test_maps_share_one_scale_and_show_each_period(yearly):
    (gp, every), periods = yearly, [2001, 2003, 2006]
    row = plot.maps(gp, periods, Figure().subplots(3), resolution=8)
    artists = [(ax.images or ax.collections)[0] for ax in row]
    values = np.concatenate([artist.get_array().ravel() for artist in artists])
    assert {artist.get_clim() for artist in artists} == {(values.min(), values.max())}
    assert [len(ax.child_axes) for ax in row] == [0, 0, 1]
    for ax, artist, period in zip(row, artists, periods, strict=True):
        assert ax.get_title() == str(period)
        if isinstance(every, Areas):
            assert_painted(ax, artist, CENTRES, gp.predict(every, period=period))
        else:
            alone = plot.mean(gp, Figure().subplots(), period=period, resolution=8)
            assert_allclose(artist.get_array(), alone.images[0].get_array())


def test_maps_follow_the_covariates_that_go_by_the_period(rng):
    areas, size = Areas.from_polygons(BOXES), rng.normal(size=36)
    own = {"year": YEARS, "size": size, "season": np.repeat([*"aba"], 12)}
    gp = SummaryGP(**HELD).fit(
        areas[np.arange(36) % 12], YEARLY + YEARS, covariates=own, period=YEARS
    )
    later = {"year": [2002, 2004], "size": size.mean(), "season": ["b", "a"]}
    for given in None, later:
        row = plot.maps(gp, [2002, 2004], Figure().subplots(2), covariates=given)
        expected = [
            gp.predict(areas, covariates=later | {"year": year, "season": season}, period=year)
            for year, season in zip(later["year"], later["season"], strict=True)
        ]
        for ax, values in zip(row, expected, strict=True):
            assert_painted(ax, ax.collections[0], CENTRES, values)
    image = plot.mean(gp, Figure().subplots(), period=2004, resolution=8).images[0].get_array()
    assert abs(image.mean() - expected[1].mean()) < 0.3
    with pytest.raises(ValueError, match=r"none for 2005\. Pass covariates="):
        plot.maps(gp, [2004, 2005], Figure().subplots(2))


def test_a_series_has_the_prediction_its_band_and_the_values_of_its_place(yearly, ax):
    (gp, every), periods = yearly, [2001, 2002, 2004, 2007]
    X, place = (every[[5] * 4], 5) if isinstance(every, Areas) else (every[[5] * 4], every[5])
    plot.series(gp, place, ax, periods=periods[::-1], level=0.8)
    (line, last), (band, dots) = ax.lines, ax.collections
    assert_allclose(line.get_xydata().T, [periods, gp.predict(X, period=periods)])
    ends = gp.predict_interval(X, 0.8, period=periods)
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(ends))
    assert_allclose(dots.get_offsets().T, [periods[:3], YEARLY[5::12]])
    assert last.get_xdata()[0] == 2004


def test_a_point_has_the_dots_of_the_place_that_holds_it(yearly, ax):
    plot.series(gp := yearly[0], (0.6, 11.2), ax, level=None)
    is_held = gp.summary_.areas is not None or gp.summary_.cell_size is not None
    found = [y for dots in ax.collections for y in dots.get_offsets()[:, 1]]
    assert_allclose(found, YEARLY[12::12] if is_held else [])


def test_uncertainty_and_residuals_with_periods(yearly):
    drawn = [
        plot.uncertainty(yearly[0], Figure().subplots(), period=period, resolution=6)
        for period in (2002, 2030)
    ]
    fitted, forecast = (ax.images[0].get_array() for ax in drawn)
    assert np.all(forecast > fitted)
    assert len(plot.residuals(yearly[0], Figure().subplots()).collections[0].get_offsets()) == 35


def test_dates_and_classes_in_a_series(ax):
    months = pd.period_range("2020-01", periods=3, freq="M")
    ages = {"age": np.repeat(["old", "young"], 36)}
    X, y, period = np.tile(CENTRES, (6, 1)), np.r_[YEARLY + 2, YEARLY], months[np.r_[:72] // 12 % 3]
    gp = SummaryGP(**HELD).fit(X, y, count=5, covariates=ages, period=period)
    plot.series(gp, X[0], ax, covariates={"age": "young"})
    assert_allclose(ax.collections[1].get_offsets()[:, 1], YEARLY[::12])
    assert (ax.lines[0].get_xdata() == months.start_time).all()
    assert (
        plot.maps(gp, months[1], Figure().subplots(), resolution=4)[0].get_title() == "2020-02-01"
    )
    with pytest.raises(ValueError, match="Pass covariates="):
        plot.series(gp, X[0], ax)


def test_a_series_has_its_own_covariates_by_default(ax):
    season = np.cos(YEARS)[:, None]
    gp = SummaryGP(**HELD).fit(np.tile(CENTRES, (3, 1)), YEARLY, covariates=season, period=YEARS)
    expected = gp.predict(CENTRES[[0] * 3], covariates=season[::12], period=YEARS[::12])
    assert_allclose(plot.series(gp, CENTRES[0], ax).lines[0].get_ydata(), expected)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda gp, ax: plot.mean(gp, ax), "pass period="),
        (lambda gp, ax: plot.mean(gp, ax, period=[2001, 2002]), "a single one"),
        (lambda gp, ax: plot.summaries(gp, ax, period=2003), "no values in period 2003"),
        (lambda gp, ax: plot.summaries(TABLE, ax, period=2003), "has no periods"),
        (lambda gp, ax: plot.maps(gp, []), "one period or more"),
        (lambda gp, ax: plot.maps(gp, [2001, 2002], ax), "each of the 2 periods"),
        (lambda gp, ax: plot.maps(gp, np.datetime64("2001"), ax), "holds dates"),
        (lambda gp, ax: plot.series(gp, "Atlantis", ax), "Atlantis"),
        (lambda gp, ax: plot.series(gp, [1, 2, 3], ax), "place"),
    ],
)
def test_bad_periods_and_places_are_named(yearly, ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(yearly[0], ax)


def test_members_covariates_and_bounded_rows_with_periods(ax):
    members = np.repeat(CENTRES, 2, axis=0) + np.tile([[0, 0], [0.1, 0.3]], (12, 1))
    areas = Areas.from_points(members, np.arange(24) // 2, covariates=np.sin(np.arange(24)))
    values = np.where(np.arange(36) == 14, np.nan, YEARLY)
    table = Summary(areas[np.arange(36) % 12], values, 5, bounds=(0, 9), period=YEARS)
    gp = SummaryGP(**HELD).fit(table)
    plot.series(gp, 2, ax, periods=[2001, 2002, 2004, 2005])
    assert_allclose(ax.lines[0].get_ydata()[:3], gp.predict_groups()[2::12], rtol=1e-3)
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [2001, 2004]
    assert_allclose(ax.collections[2].get_segments(), [[[2002, 0], [2002, 9]]])
    (drawn,) = plot.maps(gp, 2002, Figure().subplots())
    assert_painted(drawn, drawn.collections[0], CENTRES, gp.predict_groups()[12:24])
