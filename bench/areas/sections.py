"""Measure fits on irregular areas, and print each figure beside its target."""

import tempfile
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sqlgp
from bench import report, simulate, tables
from bench.areas import peers
from bench.data import Array
from bench.harness import Job, isolated, memory, once, timed
from bench.report import Target, duration, table

NYC = {
    "puma": (Target(high=0.472), Target(high=0.36)),
    "nta": (Target(high=0.366), Target(high=0.29)),
}
CALIFORNIA = {"HouseAge": Target(high=0.858), "MedValue": Target(high=0.794)}
FASTER = Target(low=50, style="{:,.0f}x")
COVERED = Target(low=0.9, style="{:.1%}")
COUNTIES = Target(high=4, style="{:.2f}x")
ONE_FIT = Target(high=1, style="{:.2f}x")
PEAK, GROWTH = Target(high=4, style="{:.2f} GB"), Target(high=13, style="{:.1f}x")
_AXES, _COVARIATES, _METRES = ["lon", "lat"], ["log_income", "young"], 32118
_JUDGED = "Figure", "Target", ""


class Sizes(NamedTuple):
    areas: int
    budget: float  # seconds of repeats for each time


def error(predicted: Any, observed: Any, weights: Any = None) -> float:
    """RMSE over the standard deviation."""
    predicted, observed = np.asarray(predicted), np.asarray(observed)
    spread = np.average((observed - np.average(observed, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(np.average((predicted - observed) ** 2, weights=weights) / spread))


def fit_shares(
    areas: sqlgp.Areas, zones: Any, family: str, metric: str = "lonlat"
) -> sqlgp.SummaryGP:
    gp = sqlgp.SummaryGP(family=family, metric=metric)
    return gp.fit(areas[zones.index], zones["share"], count=zones["people"])


def tract_error(key: str, family: str, kind: str) -> float:
    tracts = tables.tracts()
    zones, covariates = (
        tables.by_zone(tracts, key),
        tracts[_COVARIATES] if kind == "covariates" else None,
    )
    if kind == "uniform":
        areas = sqlgp.Areas.from_polygons(tables.boundaries(f"nyc_{key}s", key))
    else:
        areas = sqlgp.Areas.from_points(tracts[_AXES], tracts[key], tracts["people"], covariates)
    found = fit_shares(areas, zones, family).predict(tracts[_AXES], covariates=covariates)
    return error(found, tracts["share"], tracts["people"])


def block_errors(output: str) -> list[float]:
    """Of lookup, of uniform polygons, of members, and of members with their incomes."""
    (train, test), axes = tables.blocks(), ["Longitude", "Latitude"]
    counties = train.groupby("fips")[output].agg(["mean", "count", "var"])
    found = [counties["mean"][test["fips"]]]
    for areas, incomes in (
        (sqlgp.Areas.from_polygons(tables.boundaries("california_counties", "fips")), None),
        (sqlgp.Areas.from_points(train[axes], train["fips"]), None),
        (
            sqlgp.Areas.from_points(train[axes], train["fips"], None, train["MedInc"]),
            test["MedInc"],
        ),
    ):
        summary = sqlgp.Summary(areas[counties.index], *(counties[name] for name in counties))
        gp = sqlgp.SummaryGP(metric="lonlat").fit(summary)
        found.append(gp.predict(test[axes], covariates=incomes))
    return [error(each, test[output]) for each in found]


def accuracy(sizes: Sizes) -> str:
    tracts, rows = tables.tracts(), []
    for key, (plain, with_covariates) in NYC.items():
        lookup = tables.by_zone(tracts, key)["share"][tracts[key]]
        for family in "bernoulli", "gaussian":
            uniform, members, full = (
                tract_error(key, family, kind) for kind in ("uniform", "members", "covariates")
            )
            baseline = (
                f"{key.upper()}s to tracts, {family}",
                error(lookup, tracts["share"], tracts["people"]),
            )
            rows.append([*baseline, uniform, *plain.judge(members), *with_covariates.judge(full)])
    for output, target in CALIFORNIA.items():
        lookup, uniform, members, full = block_errors(output)
        rows.append(
            [f"{output}, counties to blocks", lookup, uniform, *target.judge(members), full, "", ""]
        )
    return table(
        ["", "Lookup", "Uniform", "Members", "Target", "", "Covariates", "Target", ""], rows
    )


def _by_sqlgp(zones: Any, tracts: Any) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lie in no polygon")  # six tracts' centres are at sea
        areas = sqlgp.Areas.from_polygons(zones, tracts, tracts["people"])
    return fit_shares(areas, zones, "bernoulli", "euclidean").predict(tracts)


def _race(library: str, method: Any, key: str, budget: float) -> tuple[float, float]:
    """The seconds from polygons to predictions, and their error. Lookup fills any gaps."""
    import geopandas

    import_module(library)  # off the clock
    tracts = tables.tracts()
    zones = tables.by_zone(tracts, key)
    zones = geopandas.GeoDataFrame(
        zones, geometry=tables.boundaries(f"nyc_{key}s", key)[zones.index]
    )
    points = geopandas.points_from_xy(tracts["lon"], tracts["lat"], crs=4326)
    zones, tracts = (
        zones.to_crs(_METRES),
        geopandas.GeoDataFrame(tracts, geometry=points).to_crs(_METRES),
    )
    seconds, found = timed(lambda: method(zones, tracts), budget)
    found = np.where(np.isfinite(found), found, zones["share"][tracts[key]])
    return seconds, error(found, tracts["share"], tracts["people"])


def against_peers(sizes: Sizes) -> str:
    rows = []
    for key in NYC:
        ours, our_error = isolated(_race, "sqlgp", _by_sqlgp, key, sizes.budget)
        rows.append([key.upper(), "sqlgp", our_error, duration(ours), "", "", ""])
        for name, library, method in peers.ALL:
            seconds, found = (
                isolated(_race, library, method, key, sizes.budget)
                if find_spec(library)
                else (np.nan, np.nan)
            )
            rows.append(["", name, found, duration(seconds), *FASTER.judge(seconds / ours)])
    return table(["To tracts from", "", "Error", "Time", "sqlgp is faster by", "Target", ""], rows)


def rezoning(family: str) -> tuple[float, float, float]:
    """NTAs from PUMAs: the error of weighting by population overlap, ours, and our coverage."""
    tracts = tables.tracts()
    pumas, ntas = (tables.by_zone(tracts, key) for key in NYC)
    source, target = (
        sqlgp.Areas.from_points(tracts[_AXES], tracts[key], tracts["people"]) for key in NYC
    )
    gp, target = fit_shares(source, pumas, family), target[ntas.index]
    overlap = (
        (tracts["people"] * pumas["share"][tracts["puma"]].to_numpy()).groupby(tracts["nta"]).sum()
    )
    low, high = gp.predict_interval(target)
    errors = (
        error(x, ntas["share"], ntas["people"])
        for x in (overlap / ntas["people"], gp.predict(target))
    )
    return (
        next(errors),
        next(errors),
        float(np.mean((low <= ntas["share"]) & (ntas["share"] <= high))),
    )


def rezoned(sizes: Sizes) -> str:
    rows = []
    for family in "bernoulli", "gaussian":
        overlap, ours, covered = rezoning(family)
        rows.append([family, *Target(high=overlap).judge(ours), *COVERED.judge(covered)])
    return table(["NTAs from PUMAs", "Error", "By overlap", "", "Covered", "Target", ""], rows)


def counties(sizes: Sizes) -> str:
    polygons, rows = tables.boundaries("us_counties", "fips"), tables.covid()
    rows = rows[rows["fips"].isin(polygons.index)]

    def fit(where: Any) -> sqlgp.SummaryGP:
        gp = sqlgp.SummaryGP(family="poisson", metric="lonlat")
        return gp.fit(where, rows["deaths"] / rows["population"], count=rows["population"])

    points = timed(lambda: fit(rows[_AXES]), sizes.budget)[0]
    areas, gp = timed(lambda: fit(sqlgp.Areas.from_polygons(polygons)[rows["fips"]]), sizes.budget)
    row = [
        f"{len(rows):,} US counties",
        duration(points),
        duration(areas),
        *COUNTIES.judge(areas / points),
    ]
    fits = table(["", "Centroids", "From polygons", *_JUDGED], [row])
    return f"{fits}\n\n{table(['Then, in turn', 'Time'], _uses(gp))}"


def regions(sizes: Sizes) -> str:
    polygons, rows = tables.boundaries("us_counties", "fips"), tables.covid()
    rows, found = rows[rows["fips"].isin(polygons.index)][: sizes.areas], []

    def fit(solver: str) -> sqlgp.SummaryGP:
        gp = sqlgp.SummaryGP(family="poisson", metric="lonlat", solver=solver)
        areas = sqlgp.Areas.from_polygons(polygons)[rows["fips"]]
        return gp.fit(areas, rows["deaths"] / rows["population"], count=rows["population"])

    for solver in "exact", "vecchia":
        seconds, gp = timed(partial(fit, solver), sizes.budget)
        draws = once(Job(partial(gp.sample, n_samples=1000, random_state=0)))[0]
        states = once(Job(partial(fit(solver).predict_groups, True, by=rows["state"])))[0]
        times = map(duration, (seconds, states, draws))
        found.append([solver, *times, *ONE_FIT.judge(draws / seconds)])
    header = [f"{len(rows):,} US counties", "From polygons", "States with std", "1,000 draws"]
    return table([*header, "Draws over the fit", "Target", ""], found)


def _uses(gp: sqlgp.SummaryGP) -> list[list[str]]:
    """The time of each thing that is done with a model of areas."""
    rng, (centres, areas) = np.random.default_rng(0), (gp.summary_.locations, gp.summary_.areas)
    X = rng.choice(centres, 1_000_000) + rng.normal(0, 0.1, (1_000_000, 2))
    with tempfile.TemporaryDirectory() as folder:
        gp.save(path := Path(folder, "model"))
        uses = {
            "load": lambda: sqlgp.load(path),
            "predict_groups with std": lambda: gp.predict_groups(True),
            "a million points with std": lambda: gp.predict(X, True),
            "the same again": lambda: gp.predict(X, True),
            "every area with std": lambda: gp.predict(areas, True),
            "1,000 draws of every area": lambda: gp.sample(areas, 1000),
        }
        return [[name, duration(once(Job(use))[0])] for name, use in uses.items()]


def _fit_many(m: int, solver: str) -> tuple[float, float]:
    rng, side = np.random.default_rng(0), np.sqrt(m)
    centres, labels = rng.uniform(0, side, (m, 2)), rng.permutation(100 * m) % m
    X = centres[labels] + rng.normal(0, 0.3, (100 * m, 2))
    events = rng.poisson(
        20 * np.exp(0.5 * simulate.field(centres, "laplacian", side / 20, rng, 300))
    )
    gp = sqlgp.SummaryGP(family="poisson", solver=solver)
    job = Job(lambda: gp.fit(sqlgp.Areas.from_points(X, labels), events / 100, count=100))
    return once(job)[0], memory("VmHWM")


def scale(sizes: Sizes) -> str:
    m, rows = sizes.areas, []
    seconds, peak = isolated(_fit_many, m, "auto")
    for solver in "auto", "vecchia":
        tenth = isolated(_fit_many, m // 10, solver)[0]
        rows.append(
            [f"Against a tenth, {duration(tenth)} under {solver}", *GROWTH.judge(seconds / tenth)]
        )
    header = f"{m:,} areas, {100 * m:,} members: {duration(seconds)}"
    return table([header, *_JUDGED], [["Process", *PEAK.judge(peak / 1e9)], *rows])


def node_errors(kernel: str, length_scale: float, k: int, seed: int = 0) -> float:
    """The largest error in a correlation among ragged areas about 1 across, from k nodes each."""
    from sqlgp._support import METRICS, AreaGeometry

    rng = np.random.default_rng(seed)
    X, seeds = rng.uniform(0, 4, (3200, 2)), rng.uniform(0, 4, (16, 2))
    labels = np.argmin(np.linalg.norm(X[:, None] - seeds, axis=2), axis=1)
    centres, offsets, weights = AreaGeometry(
        sqlgp.Areas.from_points(X, labels)._area_set, METRICS["euclidean"]
    ).nodes(k)
    nodes = np.concatenate(centres[:, None] + offsets)
    by_nodes = np.eye(16).repeat(k, axis=1) * weights.ravel()
    by_members = (labels == np.arange(16)[:, None]) / np.bincount(labels)[:, None]
    few, every = (
        W @ sqlgp.reference.gram(P, P, kernel, length_scale) @ W.T
        for P, W in ((nodes, by_nodes), (X, by_members))
    )
    return float(np.abs(few - every).max())


def nodes(sizes: Sizes) -> str:
    rows = [
        [kernel, k, *(f"{node_errors(kernel, length, k):.4f}" for length in (0.5, 2, 10))]
        for kernel in ("laplacian", "matern52")
        for k in (16, 8, 4)
    ]
    return table(["Kernel", "Nodes", "Length scale of half an area", "Of 2", "Of 10"], rows)


SECTIONS = {
    "accuracy": accuracy,
    "rezoning": rezoned,
    "nodes": nodes,
    "counties": counties,
    "regions": regions,
    "scale": scale,
    "peers": against_peers,
}


def main(argv: Sequence[str] | None = None) -> None:
    report.run_sections("areas", __doc__, SECTIONS, Sizes(50_000, 3.0), Sizes(200, 0), argv)
