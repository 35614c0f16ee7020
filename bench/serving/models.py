"""The models that are served."""

import functools
from typing import NamedTuple

import numpy as np

import sqlgp
from bench import tables
from bench.scaling import grid_summary


class Sizes(NamedTuple):
    cells: tuple[int, ...] = 256, 3_000, 4_900
    many_cells: int = 200_000
    with_counties: bool = True
    sides: tuple[int, int] = 45, 13  # of a grid on two axes, and on three
    areas: tuple[int, ...] = 100, 1_000, 3_000
    repeats: int = 7
    batches: int = 10_000
    points: int = 10_000_000


QUICK = Sizes((100,), 150, False, (10, 4), (20,), 1, 20, 1_000)


@functools.cache
def cells(m: int, family: str, solver: str = "auto") -> sqlgp.SummaryGP:
    """Means with their variances, or rates."""
    table = grid_summary(m)
    if family == "poisson":
        count = 10 * table.count
        rates = np.random.default_rng(1).poisson(count * 0.1 * np.exp(table.values / 2)) / count
        table = sqlgp.Summary(table.locations, rates, count, cell_size=1)
    return sqlgp.SummaryGP(family=family, solver=solver).fit(table)


@functools.cache
def counties() -> sqlgp.SummaryGP:
    polygons, rows = tables.boundaries("us_counties", "fips"), tables.covid()
    rows = rows[rows["fips"].isin(polygons.index)]
    areas, count = sqlgp.Areas.from_polygons(polygons)[rows["fips"]], rows["population"]
    gp = sqlgp.SummaryGP(family="poisson", metric="lonlat")
    return gp.fit(areas, rows["deaths"] / count, count=count)
