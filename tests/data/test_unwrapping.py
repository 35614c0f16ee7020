"""Polygons that go round the globe or a pole keep their shapes."""

import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from shapely import Polygon, box

from sqlgp import Areas, SqlgpWarning, Summary
from sqlgp._support import METRICS, AreaGeometry


def read(shape, crs=4326):
    return Areas.from_polygons(geopandas.GeoSeries([shape], crs=crs))


def size(shape, crs=4326):
    """In square degrees."""
    geometry = AreaGeometry(read(shape, crs)._area_set, METRICS["lonlat"])
    return geometry.area_set.outlines.part_sizes().sum()


def parallel(latitude, start=0, step=10, west=-180):
    return [((start + step * i - west) % 360 + west, latitude) for i in range(36)]


@pytest.mark.parametrize("crs", [3413, 3031])
def test_polar_shapes_hold_the_points_that_they_held_when_projected(crs, rng):
    def disc(x, y, radius):
        return shapely.Point(x, y).buffer(radius, quad_segs=64)

    lakes = [disc(2e6 * np.cos(a), 2e6 * np.sin(a), 4e5) for a in np.arange(8) * np.pi / 4]
    bay = box(-4e6, 1e6, 1e6, 1.2e6).segmentize(2e4)
    shape = disc(1e5, 0, 3e6) - shapely.union_all([disc(-2e5, 1e5, 6e5), bay, *lakes])
    points = shapely.points(rng.uniform(-3.5e6, 3.5e6, (2000, 2)))
    points = points[shapely.distance(points, shape.boundary) > 1e4]
    lonlat = geopandas.GeoSeries([shape, *points], crs=crs).to_crs(4326)
    geometry = AreaGeometry(read(lonlat[0])._area_set, METRICS["lonlat"])
    found = geometry.find(shapely.get_coordinates(lonlat[1:]))
    assert ((found == 0) == shapely.contains(shape, points)).all()


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize(("outer", "inner"), [(60, 80), (-60, -80), (-10, 30), (80, 70)])
def test_a_band_lies_between_its_rings(outer, inner, west):
    band = Polygon(parallel(outer, 3, 10, west), [parallel(inner, 177, -10, west)])
    assert_allclose(size(band), 360 * abs(outer - inner))


def test_a_box_of_the_world_may_have_holes_at_the_poles_and_the_date_line():
    across = [(170, 0), (-170, 0), (-170, 10), (170, 10)]
    world = Polygon(box(-180, -90, 180, 90).exterior, [parallel(80), parallel(-70), across])
    assert_allclose(size(world), 360 * 150 - 200)


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize(
    "shape",
    [
        box(-180, -60, 179.99999, 60),
        box(-179.99999, 10, 180, 11),
        box(0, -90, 359.99999, 90),
        box(-180.00001, -60, 180.00001, 60),
        box(-179.9, -60, 179.9, 60),
        box(-180, -60, 179.999, 60) - box(100, 0, 170, 9),
        Polygon([(-180, 0), (179.99999, 0), (0, 60)]),
        Polygon([(-180, 9), *parallel(30, -180), (179.99999, 30), (179.99999, 9), (179.99999, 9)]),
    ],
)
def test_a_shape_that_all_but_spans_the_map_is_as_drawn(shape, crs):
    assert_allclose(size(shape, crs), shape.area)


@pytest.mark.parametrize(
    ("ring", "expected"),
    [
        ([(179, 0), (-180, 0), (-180, 1), (179, 1)], 1),
        ([(179.9999, 0), (-180, 0), (-180, 1e-4), (179.9999, 1e-4)], 1e-8),
        ([(170, 0), (179.99999, 0), (-180, 0), (-170, 0), (-170, 9), (170, 9)], 180),
        ([(170, 0), (180, 0), (-180, 0), (-170, 0), (-170, 9), (-180, 9), (180, 9), (170, 9)], 180),
        ([*parallel(80, -180), (180, 80)], 3600),
        ([(x, 80 + np.cos(np.radians(x))) for x in np.linspace(-180, 179.99999, 37)], 3600),
    ],
)
def test_a_short_step_over_the_date_line_stays_short(ring, expected):
    assert_allclose(size(Polygon(ring)), expected, rtol=1e-6)


def test_a_strip_that_may_be_meant_as_the_world_is_warned_of():
    with pytest.warns(SqlgpWarning, match="area 0 is taken as a strip 1 degrees wide.*segmentize"):
        assert_allclose(size(box(-180, -60, 179, 60)), 120)
    assert_allclose(size(box(-180, -60, 179, 60).segmentize(90)), 359 * 120)


def test_a_box_of_the_world_is_centred_as_drawn():
    assert_allclose(Summary(read(box(-180, 0, 179.99999, 60)), [1], 1).locations, [[0, 30]], atol=2)


@pytest.mark.parametrize("crs", [None, 4326])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("POLYGON ((0 0, 4 0, 4 4, 0 4, 0 0), EMPTY, (1 1, 2 1, 2 2, 1 1), EMPTY)", 15.5),
        ("MULTIPOLYGON (EMPTY, ((0 0, 2 0, 2 2, 0 0), EMPTY), ((5 0, 7 0, 7 2, 5 0)))", 4),
        ("POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0), EMPTY)", 2),
        ("POLYGON ((179 0, -179 0, -179 2, 179 0), EMPTY)", 2),
        ("GEOMETRYCOLLECTION (POLYGON EMPTY, POLYGON ((0 0, 2 0, 2 2, 0 0), EMPTY))", 2),
    ],
)
def test_empty_rings_are_passed_over(text, expected, crs):
    assert_allclose(size(shapely.from_wkt(text), crs), expected)
