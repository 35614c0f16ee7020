"""Making areas, and finding the one that holds a point."""

import pickle
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from shapely import MultiPolygon, Polygon, box

import sqlgp
from sqlgp import Areas, Summary, SummaryGP
from sqlgp._support import METRICS, AreaGeometry

SQUARES = [box(x, y, x + 1, y + 1) for x in range(3) for y in range(2)]
SHAPES = {
    "hole": box(0, 0, 4, 4) - box(0.5, 0.5, 2, 3),
    "islands": MultiPolygon([box(0, 0, 1, 1), box(50, 0, 52, 1), box(9, 9, 9.01, 9.01)]),
    "sliver": Polygon([(0, 0), (10, 10), (10, 10 + 1e-7)]),
    "level sliver": box(0, 0, 10, 1e-9),
    "comb": shapely.union_all([box(0, 0, 9, 1), *(box(x, 0, x + 0.3, 5) for x in range(9))]),
    "bow tie": Polygon([(0, 0), (3, 2), (3, 0), (0, 1)]),
    "self-touching": Polygon([(0, 0), (4, 0), (4, 4), (2, 4), (3, 2), (1, 2), (2, 4), (0, 4)]),
    "collection": shapely.GeometryCollection([box(0, 0, 1, 2), shapely.Point(7, 7)]),
}


def find(areas, X, metric="euclidean"):
    return AreaGeometry(areas._area_set, METRICS[metric]).find(np.array(X, dtype=float)).tolist()


def test_labels_are_sorted_and_choose_entries_in_order_with_repeats():
    areas = Areas.from_points([1.0, 2, 3, 7], ["b", "a", "c", "b"], weights=[1, 1, 1, 3])
    assert (len(areas), areas.labels.tolist()) == (3, ["a", "b", "c"])
    chosen = areas[pd.Series(["c", "b", "c"])]
    assert chosen.labels.tolist() == ["c", "b", "c"]
    assert Summary(chosen, [1, 2, 3], 1).locations.ravel().tolist() == [3, 5.5, 3]
    assert chosen["b"].labels.tolist() == pickle.loads(pickle.dumps(chosen["b"])).labels.tolist()
    with pytest.raises(KeyError, match="'a' is not among"):
        chosen[["a"]]
    with pytest.raises(AttributeError):
        areas.labels = [1, 2, 3]
    with pytest.raises(ValueError, match="read-only"):
        areas.labels[0] = "z"


def test_areas_keep_no_view_of_their_inputs():
    X, labels, weights = np.arange(4.0), np.array([0, 0, 1, 1]), np.ones(4)
    areas = Areas.from_points(X, labels, weights)
    X[:], labels[:], weights[0] = 9, 5, 7
    assert Summary(areas[[0, 1]], [1, 2], 1).locations.ravel().tolist() == [0.5, 2.5]


def test_an_area_whose_weights_are_all_0_gets_equal_ones():
    areas = Areas.from_points([0.0, 2, 5, 9], [0, 0, 1, 1], [0, 0, 0, 1])
    assert Summary(areas, [1, 2], 1).locations.ravel().tolist() == [1, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Areas.from_points([0, 1], ["01001", "01003"])[[1001]], "1001.*'01001'.*zfill.5"),
        (lambda: Areas.from_points([0, 1], ["01001", "01003"])[["1003"]], "'01003'.*zfill.5"),
        (
            lambda: Areas.from_points([0, 1], ["01001", "01003"])[["7", "8"]],
            "unknown: '7', '8'.*drop the",
        ),
        (lambda: Areas.from_polygons(SQUARES)[["01001"]], "row numbers.*set_index"),
        (lambda: Areas.from_points([0, 1], [1001, 1003])[["01001"]], "'01001'.* 1001.*astype.int"),
        (lambda: Areas.from_points([0, 1], ["a", "b"], [1, -2]), "-2 in row 1, in area 'b'"),
        (lambda: Areas.from_points([0, 1], ["a", "b"], [1, None]), "nan in row 1, in area 'b'"),
        (lambda: Areas.from_points([0, 1], ["a", None]), "labels is missing in row 1"),
        (lambda: Areas.from_points([0, np.nan], [1, 2]), "X is missing .* row 1"),
        (lambda: Areas.from_points([], []), "no rows"),
        (lambda: Areas.from_polygons(SQUARES)[np.arange(6) > 2], "For a mask"),
        (lambda: Areas.from_polygons(SQUARES, [[1.5, 0.5]], [-1]), "-1 in row 0, in area 2"),
        (lambda: Areas.from_polygons(SQUARES, weights=[1] * 6), "pass points too"),
        (lambda: Areas.from_polygons([SQUARES[0], Polygon()]), "area 1 is empty"),
        (
            lambda: Areas.from_polygons(geopandas.GeoSeries({"x": None, "y": SQUARES[0]})),
            "'x' is empty",
        ),
        (lambda: Areas.from_polygons([SQUARES[0], shapely.Point(0, 0)]), "area 1 has no area"),
        (lambda: Areas.from_polygons([Polygon([(0, 0), (1, 1), (2, 2)])]), "area 0 has no area"),
        (lambda: Areas.from_polygons([SQUARES[0], "text"]), "area 1 is not a shapely"),
        (lambda: Areas.from_polygons(geopandas.GeoSeries(SQUARES[:2], ["a", "a"])), "label 'a'"),
        (lambda: Areas.from_polygons(np.eye(2)), "must be a GeoSeries"),
        (lambda: Summary(Areas.from_polygons(SQUARES), range(6), 1, cell_size=1), "no cell_size"),
        (lambda: Summary(geopandas.GeoSeries(SQUARES), range(6), 1), "Polygon in row 0.*from_poly"),
    ],
)
def test_bad_input_is_an_error_that_names_the_label(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_uniform_area_has_its_polygons_centroid_and_holds_its_points(rng, name, offset):
    given = shapely.transform(SHAPES[name], lambda x: x + offset)
    areas, valid = Areas.from_polygons([given]), shapely.make_valid(given)
    low, high = np.reshape(valid.bounds, (2, 2))
    centroid = shapely.get_coordinates(shapely.transform(valid, lambda x: x - offset).centroid)
    assert_allclose(areas._area_set.centroids - offset, centroid, atol=0.01 * np.max(high - low))
    assert shapely.dwithin(valid, shapely.points(areas._area_set.members), 1e-9).all()
    X = rng.uniform(low, high, (2000, 2))
    assert_array_equal(np.equal(find(areas, X), 0), shapely.intersects_xy(valid, *X.T))


def test_overlapping_parts_of_one_area_count_once():
    areas = Areas.from_polygons([MultiPolygon([box(0, 0, 2, 1), box(1, 0, 5, 1)])])
    assert_allclose(areas._area_set.centroids, [[2.5, 0.5]], atol=0.01)
    assert find(areas, [[1.5, 0.5]]) == [0]


def test_real_boundaries_hold_the_points_that_shapely_says(data_file, rng):
    polygons = geopandas.read_file(data_file("nyc_ntas.geojson")).geometry
    X = rng.uniform(*polygons.total_bounds.reshape(2, 2), (20_000, 2))
    expected = np.full(len(X), -1)
    rows, area = polygons.sindex.query(shapely.points(X), "within")
    expected[rows] = area
    assert find(Areas.from_polygons(polygons), X, "lonlat") == expected.tolist()


def test_a_shared_border_belongs_to_the_area_above_or_to_the_right_and_an_outer_one_counts():
    X = [[1, 0.5], [0.5, 1], [1, 1], [3, 0.5], [0.5, 2], [3, 2], [0, 0], [3.001, 1]]
    assert find(Areas.from_polygons(SQUARES), X) == [2, 1, 3, 4, 1, 5, 0, -1]
    with pytest.warns(sqlgp.SqlgpWarning, match="1 of the 8 points lie in no polygon.* row 7"):
        assert Areas.from_polygons(SQUARES, X)._area_set.sizes.tolist() == [1, 2, 1, 1, 1, 1]


@pytest.mark.filterwarnings("ignore:The areas . and . overlap")
def test_where_polygons_overlap_a_member_is_in_each_and_a_query_in_the_smaller_with_data():
    areas = Areas.from_polygons([box(0, 0, 9, 9), box(1, 1, 2, 2)], [[1.5, 1.5], [7.5, 1.5]])
    assert_allclose(areas._area_set.centroids, [[4.5, 1.5], [1.5, 1.5]])
    for count, expected in (1, 1), ([1, 0], 0):
        gp = SummaryGP(nugget=1).fit(areas, [1, 5], count=count)
        found, own, other = (
            gp.predict([[1.2, 1.2]], True, area=area) for area in (None, [expected], [1 - expected])
        )
        assert own == found != other


def test_without_polygons_a_point_has_the_nearest_members_area_unless_it_is_well_outside():
    areas = Areas.from_points([0.0, 2, 3, 3.2, 20], list("aabbc"))
    assert find(areas, np.c_[[-1.9, -2.1, 2.4, 2.9, 3.5, 20, 20.01]]) == [0, -1, 0, 1, -1, 2, -1]


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize(
    "across",
    [
        MultiPolygon([box(178, 50, 180, 52), box(-180, 50, -179, 52)]),
        box(178, 50, 181, 52),
        box(-182, 50, -179, 52),
        Polygon([(178, 50), (-179, 50), (-179, 52), (178, 52)]),
    ],
)
def test_the_date_line_is_no_seam(across, crs, tmp_path):
    polygons = geopandas.GeoSeries([across, box(-179, 50, -177, 52)], crs=crs)
    areas, X = (
        Areas.from_polygons(polygons),
        [[179, 51], [-179.5, 51], [180, 51], [181.5, 51], [0, 51]],
    )
    assert find(areas, X, "lonlat") == [0, 0, 0, 1, -1]
    held = {
        "amplitude": 1,
        "length_scale": 500,
        "nugget": 0.1,
        "dispersion": 0.1,
        "metric": "lonlat",
    }
    away = Areas.from_polygons([box(78, 50, 81, 52), box(81, 50, 83, 52)])
    expected = SummaryGP(**held).fit(away, [1, 2]).predict(np.subtract(X, [100, 0]), True)
    SummaryGP(**held).fit(areas, [1, 2]).save(tmp_path / "model")
    assert_allclose(sqlgp.load(tmp_path / "model").predict(X, True), expected, atol=5e-3)
    members = Areas.from_polygons(polygons, X[:4])
    assert AreaGeometry(members._area_set, METRICS["lonlat"]).area_set.sizes.tolist() == [3, 1]


def test_a_wide_polygon_stays_wide_on_the_plane_and_a_cap_holds_its_pole():
    assert find(Areas.from_polygons([box(-100, 0, 100, 9)]), [[0, 5], [150, 5]]) == [0, -1]
    cap = Polygon([(lon, 80 + lon % 2) for lon in range(-180, 180, 15)])
    areas = Areas.from_polygons(geopandas.GeoSeries([cap, box(-180, -90, 180, 0)], crs=4326))
    assert find(areas, [[33, 89], [170, 85], [0, 70], [0, -45]], "lonlat") == [0, 0, -1, 1]


def test_a_uniform_area_on_the_sphere_is_weighted_by_area():
    geometry = AreaGeometry(Areas.from_polygons([box(0, 0, 1, 90)])._area_set, METRICS["lonlat"])
    assert geometry.weights @ np.sin(np.radians(geometry.area_set.members[:, 1])) == pytest.approx(
        0.5, 1e-4
    )


@pytest.mark.parametrize("kind", ["polygons", "members", "points", "frame", "summarized"])
def test_a_crs_that_does_not_fit_never_passes_in_silence(kind, tmp_path):
    def make(crs):
        polygons = geopandas.GeoSeries(SQUARES, crs=4326)
        points = polygons.representative_point().to_crs(crs)
        if kind == "polygons":
            return Areas.from_polygons(polygons.to_crs(crs))
        if kind == "members":
            return Areas.from_points(points, range(6))
        return (
            geopandas.GeoDataFrame({"x": range(6)}, geometry=points) if kind == "frame" else points
        )

    def fit(crs, metric):
        if kind == "summarized":
            return SummaryGP(metric=metric).fit(
                sqlgp.summarize(make(crs), range(6), groups=range(6))
            )
        return SummaryGP(metric=metric).fit(make(crs), range(6))

    with pytest.warns(sqlgp.SqlgpWarning, match="geographic.*metric='lonlat'"):
        fit(4326, "euclidean")
    with pytest.raises(ValueError, match="projected"):
        fit(3857, "lonlat")
    fit(3857, "euclidean").save(tmp_path / "model")
    gp = sqlgp.load(tmp_path / "model")
    assert np.corrcoef(gp.predict(make(3857)), range(6))[0, 1] > 0.9
    with pytest.raises(ValueError, match=r"CRS of X is WGS 84 / UTM zone 31N, but.*Mercator"):
        gp.predict(make(32631))
    assert np.isfinite(fit(4326, "lonlat").predict(make("OGC:CRS84"))).all()
    with pytest.raises(ValueError, match="projected"):
        SummaryGP(metric="lonlat").fit(np.eye(2), [1, 2]).predict(make(3857))


def test_polygons_and_points_and_merged_tables_must_share_their_crs():
    polygons = geopandas.GeoSeries(SQUARES, crs=3857)
    other = polygons.centroid.to_crs(32631)
    with pytest.raises(ValueError, match="CRS of the polygons"):
        Areas.from_polygons(polygons, other)
    with pytest.raises(ValueError, match="CRS of one table"):
        Summary(polygons.centroid, range(6), 1).merge(Summary(other, range(6), 1))


def test_points_as_geometries_are_their_coordinates(rng):
    X, y = rng.random((9, 2)), rng.random(9)
    points = geopandas.GeoSeries(shapely.points(X))
    expected = SummaryGP().fit(X, y).predict(X)
    for given in points, points.values, list(points):
        assert_array_equal(SummaryGP().fit(given, y).predict(given), expected)
    with pytest.raises(ValueError, match=r"X is missing .* row 2"):
        SummaryGP().fit(points.mask(points.index == 2), y)


def test_tables_of_the_same_areas_merge_by_area():
    areas, again = Areas.from_polygons(SQUARES), Areas.from_polygons(SQUARES)
    merged = Summary(areas[[4, 1]], [1, 2], 1).merge(Summary(again[[1, 0]], [5, 7], 2))
    assert (merged.areas.labels.tolist(), merged.values.tolist()) == ([0, 1, 4], [7, 4, 1])
    for other in Areas.from_polygons(SQUARES[::-1]), np.ones((6, 2)):
        with pytest.raises(ValueError, match="areas differ"):
            merged.merge(Summary(other, range(6), 1))


def test_members_and_saved_polygons_need_no_shapely(tmp_path):
    SummaryGP().fit(Areas.from_polygons(SQUARES), range(6)).save(tmp_path / "model")
    script = """
import sys
sys.modules["shapely"] = sys.modules["geopandas"] = None
import pytest, sqlgp
assert sqlgp.load(sys.argv[1]).predict([[2.5, 1.5]]) > 3
sqlgp.SummaryGP().fit(sqlgp.Areas.from_points([0, 1, 2], [0, 0, 1]), [1, 2]).predict([[1]])
with pytest.raises(ImportError, match="sqlgp.geo."):
    sqlgp.Areas.from_polygons([])
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "model"], check=True)
