"""From the shares of New York's zones to those of its tracts, by other libraries.

Each takes the polygons with their table, and the tracts as points, both in metres.
"""

import contextlib
import io
import warnings
from typing import Any

import numpy as np

from bench.data import Array

_PIXEL = 200  # metres; a typical tract is two across
_NEIGHBORS = 8


def by_tobler(zones: Any, tracts: Any) -> Array:
    """Pycnophylactic surfaces of graduates and of people, and their ratio around each tract."""
    from tobler.pycno import pycno_interpolate

    around = tracts.set_geometry(tracts.buffer(_PIXEL, cap_style="square"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pycno_interpolate(
            zones.reset_index(drop=True), around, ["bachelor_or_more", "people"], _PIXEL
        )
    return (found["bachelor_or_more"] / found["people"]).to_numpy(float)


def by_pyinterpolate(zones: Any, tracts: Any) -> Array:
    """Area-to-point Poisson kriging, with a deconvolved variogram."""
    import pyinterpolate as pi
    from scipy.spatial import KDTree

    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        table = zones[["geometry"]].assign(rate=100 * zones["share"], zone=np.arange(len(zones)))
        blocks = pi.Blocks(
            table.reset_index(drop=True), value_column_name="rate", index_column_name="zone"
        )
        support = pi.PointSupport(
            blocks,
            tracts[["people", "geometry"]],
            points_value_column="people",
            points_geometry_column="geometry",
            verbose=False,
        )
        variogram = pi.Deconvolution(verbose=False)
        variogram.fit_transform(blocks, support, step_size=2500, max_range=20_000, max_iters=5)
        found = pi.smooth_blocks(
            variogram.final_theoretical_model,
            support,
            _NEIGHBORS,
            raise_when_negative_prediction=False,
            raise_when_negative_error=False,
            verbose=False,
        )
    # Its result is the rate times the point's share of the block's people.
    row = KDTree(tracts.get_coordinates()).query(found.get_coordinates())[1]
    people = tracts["people"].to_numpy(float)[row]
    totals = found.assign(people=people).groupby("id")["people"].transform("sum")
    shares = np.full(len(tracts), np.nan)
    shares[row] = found["reg.est"] * totals / people / 100
    return shares
