"""From the shares of New York's zones to those of its tracts, by other libraries.

Each takes the polygons with their table, and the tracts as points, both in metres.
"""

import contextlib
import io
import warnings
from typing import Any

import numpy as np

from bench.data import Array

_NEIGHBORS = 8


def by_tobler(zones: Any, tracts: Any, pixel: float = 100, converge: int = 3) -> Array:
    """A pycnophylactic surface of the share, read at each tract's pixel of so many metres.

    The surface keeps each zone's sum, so a zone is given its share times its pixels. The ratio of
    two surfaces, of graduates and of people, loses to lookup.
    """
    from rasterio import features, transform
    from scipy.ndimage import distance_transform_edt
    from tobler.pycno.pycno import pycno

    zones = zones.reset_index(drop=True)
    west, south, east, north = zones.total_bounds
    shape = int((north - south) / pixel), int((east - west) / pixel)
    grid = transform.from_origin(west, north, pixel, pixel)
    shapes = zip(zones.geometry, zones.index, strict=True)
    zone = features.rasterize(shapes, shape, fill=-1, transform=grid)
    zones["sum"] = zones["share"] * np.bincount(zone[zone >= 0], minlength=len(zones))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        surface = pycno(zones, "sum", pixel, converge=converge, verbose=False)[0]
    ashore = distance_transform_edt(zone < 0, return_distances=False, return_indices=True)
    pixels = transform.rowcol(grid, tracts.geometry.x, tracts.geometry.y)
    return surface[tuple(ashore)][tuple(pixels)].astype(float)


def by_hasty_tobler(zones: Any, tracts: Any) -> Array:
    """Coarser, and stopped early: a setting chosen with the answers in hand."""
    return by_tobler(zones, tracts, pixel=250, converge=2)


def by_pyinterpolate(zones: Any, tracts: Any) -> Array:
    """Area-to-point Poisson kriging, shifted so that each zone keeps its own share.

    The library kriges a zone from its neighbours alone, and without the shift it loses badly to
    lookup. Deconvolving the variogram took several times as long and did no better.
    """
    import pyinterpolate as pi
    from scipy.spatial import KDTree

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        table = zones[["geometry", "share"]].reset_index(drop=True).reset_index(names="zone")
        blocks = pi.Blocks(table, value_column_name="share", index_column_name="zone")
        support = pi.PointSupport(
            blocks,
            tracts[["people", "geometry"]],
            points_value_column="people",
            points_geometry_column="geometry",
            verbose=False,
        )
        reach = np.ptp(tracts.get_coordinates().to_numpy(), axis=0).max() / 2
        observed = pi.ExperimentalVariogram(
            ds=blocks.representative_points_array(), step_size=reach / 8, max_range=reach
        )
        variogram = pi.TheoreticalVariogram()
        variogram.autofit(experimental_variogram=observed, models_group="exponential", nugget=0)
        found = pi.smooth_blocks(
            variogram,
            support,
            _NEIGHBORS,
            raise_when_negative_prediction=False,
            raise_when_negative_error=False,
            verbose=False,
        )
    # Its result is the rate times the point's share of the zone's people.
    row = KDTree(tracts.get_coordinates()).query(found.get_coordinates())[1]
    found["people"] = tracts["people"].to_numpy(float)[row]
    totals = found.groupby("id")[["people", "reg.est"]].transform("sum")
    shift = table["share"].to_numpy()[found["id"].astype(int)] - totals["reg.est"]
    shares = np.full(len(tracts), np.nan)
    shares[row] = found["reg.est"] * totals["people"] / found["people"] + shift
    return shares


# The name in the table, the library, and the method.
ALL = (
    ("tobler", "tobler", by_tobler),
    ("tobler, stopped early", "tobler", by_hasty_tobler),
    ("pyinterpolate", "pyinterpolate", by_pyinterpolate),
)
