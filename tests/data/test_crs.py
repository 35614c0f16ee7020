"""Coordinates are checked against their system, and systems against one another."""

import geopandas
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import CRS

import sqlgp
from sqlgp import Areas, SqlgpWarning, Summary, SummaryGP

HELD = {"amplitude": 1, "length_scale": 200, "nugget": 0.1, "dispersion": 0.1}
DEGREES = np.array([[-4.0, 56], [-3, 55], [-2, 57]])
METRES = np.array([[2e5, 6e5], [3e5, 7e5], [4e5, 5e5]])
Y = [1, 2, 4]
RADIANS = (
    'GEOGCS["In radians",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["radian",1]]'
)
BRITISH = "+proj=tmerc +lat_0=49 +lon_0=-2 +k=0.9996012717 +x_0=400000 +y_0=-100000 +ellps=airy"
EUROPEAN = "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000 +y_0=3210000 +ellps=GRS80"
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84"


def points(X, crs):
    return geopandas.GeoSeries(shapely.points(X), crs=crs)


def squares(X, crs):
    return geopandas.GeoSeries(shapely.box(*(X - 1e-3).T, *(X + 1e-3).T), crs=crs)


READERS = {
    "locations": lambda X, crs: Summary(points(X, crs), Y, 1),
    "summarize": lambda X, crs: sqlgp.summarize(points(X, crs), Y, cell_size=1),
    "members": lambda X, crs: Areas.from_points(points(X, crs), Y),
    "polygons": lambda X, crs: Areas.from_polygons(squares(X, crs)),
    "plain polygons": lambda X, crs: Areas.from_polygons(list(squares(X, None)), points(X, crs)),
    "X": lambda X, crs: SummaryGP(**HELD).fit(X, Y).predict(points(X, crs)),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("X", "crs"), [(METRES, 4326), (METRES / 1e3, 4979), (METRES, 4807), (DEGREES, RADIANS)]
)
def test_lengths_labelled_as_angles_are_refused(reader, X, crs):
    with pytest.raises(ValueError, match=r"CRS is geographic \(.*set_crs"):
        READERS[reader](X, crs)


def test_plain_points_are_checked_against_the_crs_of_their_polygons():
    for given in METRES, list(shapely.points(METRES)):
        with pytest.raises(ValueError, match=r"in points .* polygons' CRS is geographic \(WGS 84"):
            Areas.from_polygons(squares(DEGREES, 4326), given)


@pytest.mark.parametrize("reader", READERS)
def test_degrees_labelled_as_the_local_projection_are_warned_of(reader):
    with pytest.warns(SqlgpWarning, match="look like longitudes.*British National Grid"):
        READERS[reader](DEGREES, 27700)


@pytest.mark.parametrize(
    ("X", "crs"), [(DEGREES, 3857), (DEGREES - 50, 27700), (DEGREES + np.array([360, 33.5]), 4326)]
)
def test_coordinates_that_can_be_in_their_crs_pass(X, crs):
    assert_allclose(Summary(points(X, crs), Y, 1).locations, X)


@pytest.mark.parametrize(("X", "crs"), [(DEGREES, 4807), (np.radians(DEGREES), RADIANS)])
def test_other_angles_are_a_plane_or_refused(X, crs):
    for given in points(X, crs), Areas.from_polygons(squares(X, crs)):
        with pytest.raises(ValueError, match=r"another unit.*to_crs\(4326\)"):
            SummaryGP(metric="lonlat", **HELD).fit(given, Y)
        with pytest.warns(SqlgpWarning, match="angles are taken as a plane"):
            SummaryGP(**HELD).fit(given, Y)


@pytest.mark.parametrize("crs", [4820, ROTATED])
def test_another_meridian_keeps_distances_and_is_warned_of(crs):
    plain = SummaryGP(metric="lonlat", **HELD).fit(DEGREES, Y)
    with pytest.warns(SqlgpWarning, match="from Greenwich"):
        gp = SummaryGP(metric="lonlat", **HELD).fit(points(DEGREES, crs), Y)
    assert_allclose(gp.predict(points(DEGREES, crs)), plain.predict(DEGREES))
    with pytest.warns(SqlgpWarning, match="from Greenwich"):
        plain.predict(points(DEGREES, crs))


@pytest.mark.parametrize("reader", READERS)
def test_a_geocentric_system_is_refused(reader):
    with pytest.raises(ValueError, match=r"geocentric.*to_crs"):
        READERS[reader](METRES, 4978)


def merged(a, b):
    return Summary(points(DEGREES - 50, a), Y, 1).merge(Summary(points(DEGREES - 50, b), Y, 1))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (4326, "OGC:CRS84"),
        (4326, "EPSG:4326+5773"),
        (4979, "+proj=longlat +datum=WGS84"),
        (31467, CRS(31467).to_wkt("WKT1_ESRI")),
        (2263, CRS(2263).to_wkt("WKT1_GDAL")),
        (3035, EUROPEAN),
        (3035, EUROPEAN + " +towgs84=0,0,0"),
        (27700, BRITISH + " +towgs84=446.448,-125.157,542.06,0.15,0.247,0.842,-20.489"),
        (7405, CRS(27700).to_wkt("WKT1_ESRI")),
        (32631, CRS(32631).to_3d()),
    ],
    ids=lambda crs: str(crs)[:20],
)
def test_spellings_of_one_system_are_accepted(a, b):
    assert merged(a, b).count.sum() == merged(b, a).count.sum() == 6


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (4326, 4267),
        (4326, 4269),
        (4326, ROTATED),
        (4326, "+proj=longlat +ellps=WGS84 +pm=paris"),
        (4326, "+proj=longlat +ellps=bessel"),
        (4275, 4807),
        (2263, 32118),
        (3857, 3395),
        (32631, 32731),
        (2053, "+proj=tmerc +lon_0=29 +ellps=WGS84"),
        (3035, EUROPEAN + " +towgs84=-199,74,246"),
        (BRITISH, BRITISH.replace("400000", "400001")),
        (27700, 'LOCAL_CS["Site",UNIT["metre",1]]'),
    ],
)
def test_different_systems_are_refused(a, b):
    for pair in (a, b), (b, a):
        with pytest.raises(ValueError, match="Convert one with to_crs"):
            merged(*pair)
