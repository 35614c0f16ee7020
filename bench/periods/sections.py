"""The parts of the benchmark on real tables, and on Spain's simulated one."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy

import sqlgp
from bench.data import Array, data_file
from bench.harness import Job, isolated, memory, once, timed
from bench.periods import peers
from bench.report import Target, duration, figure, table
from bench.tables import boundaries

JUDGED = "Target", "Verdict"
COVERED = Target(0.92, 0.99, "{:.1%}")
AS_FAST = {"glmmTMB": Target(1, style="{:.1f}x"), "GPBoost": Target(30, style="{:.1f}x")}
OVER_POINTS, GIGABYTES = Target(high=3, style="{:.2f}x"), Target(high=2, style="{:.2f} GB")
# The file, whether it is yearly, and the highest deviance for each of HOLDS.
HOLDS = "hold_random", "hold_last"
TABLES = {
    "Ohio": ("ohio_lung", True, (1.215, 1.43)),
    "Michigan, ages summed": ("michigan_heart", True, (1.72, 2.80)),
    "Dengue": ("dengue_ms", False, (33, None)),
    "Flu": ("flu_bybw", False, (0.435, None)),
    "COVID": ("us_covid_deaths_weekly", False, (1.33, None)),
}


class Sizes(NamedTuple):
    tables: tuple[str, ...] = tuple(TABLES)
    most_areas: int = 10_000  # of a real table
    most_periods: int = 1000
    longer: tuple[int, int, int] = 300, 20, 5  # places, the fewer periods, and tables
    scored: tuple[int, int, int] = 1000, 10, 500_000  # places, periods and points
    simulated: tuple[int, int, int] = 60, 15, 40  # places, periods and tables
    budget: float = 2.0


QUICK = Sizes(tuple(TABLES)[:2], 12, 6, (12, 3, 2), (12, 3, 100), (12, 4, 1), 0.0)


def read(name: str, sizes: Sizes) -> pd.DataFrame:
    """The last periods of the first areas, with a row for each pair."""
    rows = pd.read_csv(data_file(f"periods/{name}.csv"), dtype={"area": str})
    if "expected" in rows and "population" not in rows:
        centroids = pd.read_csv(data_file("periods/spain_centroids.csv"), dtype={"area": str})
        rows = rows.merge(centroids).rename(columns={"expected": "population"})
    is_kept = rows["area"].isin(rows["area"].unique()[: sizes.most_areas])
    rows = rows[is_kept & (rows["t"] > rows["t"].max() - sizes.most_periods)]
    keys = ["area", "t", "x", "y", *HOLDS]
    return rows.groupby(keys, as_index=False)[["count", "population"]].sum()


def fit(rows: pd.DataFrame, **arguments: object) -> sqlgp.SummaryGP:
    gp, exposure = sqlgp.SummaryGP(family="poisson", **arguments), rows["population"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgp.SqlgpWarning)
        return gp.fit(rows[["x", "y"]], rows["count"] / exposure, count=exposure, period=rows["t"])


def mean_deviance(rows: pd.DataFrame, rates: Array) -> float:
    count, expected = rows["count"], rates * rows["population"]
    return float(2 * np.mean(xlogy(count, count / expected) - count + expected))


def deviance(sizes: Sizes) -> str:
    """The mean Poisson deviance of held-out rows at centroids, and their 95% intervals."""
    deviances, covered = [], []
    for name in sizes.tables:
        file, is_yearly, highest = TABLES[name]
        rows = read(file, sizes)
        for hold, most in zip(HOLDS, highest, strict=True):
            seconds, gp = once(Job(lambda train=rows[rows[hold] == 0]: fit(train)))
            test = rows[rows[hold] == 1]
            X, exposure, period = test[["x", "y"]], test["population"], test["t"]
            found = mean_deviance(test, gp.predict(X, period=period))
            judged = [found, "", ""] if most is None else Target(high=most).judge(found)
            deviances.append([name, hold, len(rows), duration(seconds), *judged])
            ends = np.array(gp.predict_interval(X, count=exposure, period=period))
            share = test["count"].between(*np.round(ends * exposure.to_numpy(), 6)).mean()
            judged = COVERED.judge(share) if is_yearly else [f"{share:.1%}", "", ""]
            covered.append([name, hold, *judged])
    return "\n\n".join(
        [
            table(["Table", "Held out", "Rows", "Fit", "Deviance", *JUDGED], deviances),
            table(["Table", "Held out", "Counts covered at 95%", *JUDGED], covered),
        ]
    )


def against_peers(sizes: Sizes) -> str:
    """Ohio without its `hold_random` rows, on one thread."""
    rows = read("ohio_lung", sizes)
    train, test = (rows[rows["hold_random"] == held] for held in (0, 1))
    ours, gp = timed(lambda: fit(train, n_threads=1), sizes.budget)
    found = mean_deviance(test, gp.predict(test[["x", "y"]], period=test["t"]))
    lines = [["sqlgp", found, duration(ours), "", "", ""]]
    results = {name: peers.in_r(name, rows, sizes.budget) for name in ("glmmTMB", "mgcv")}
    for name, result in (results | {"GPBoost": peers.gpboost(rows, sizes.budget)}).items():
        seconds, rates = result or (math.nan, None)
        found, ratio = math.nan if rates is None else mean_deviance(test, rates), seconds / ours
        judged = (
            AS_FAST[name].judge(ratio) if name in AS_FAST else [figure(ratio, "{:.1f}x"), "", ""]
        )
        lines.append([name, found, duration(seconds), *judged])
    return table(["Library", "Deviance", "Fit", "Over ours", *JUDGED], lines)


def _large_fit(name: str, has_periods: bool, sizes: Sizes) -> tuple[int, float, float]:
    """The rows, the seconds and the process's peak memory."""
    is_covid = name.startswith("COVID")
    rows = read("us_covid_deaths_weekly" if is_covid else "spain_lung_simulated", sizes)
    polygons = boundaries("us_counties", "fips") if is_covid and has_periods else None
    X, exposure = rows[["x", "y"]].to_numpy(), rows["population"]
    if not has_periods:  # each row becomes a point of its own, about its place
        spacing = np.sqrt(np.ptp(X, axis=0).prod() / rows["area"].nunique())
        X = X + spacing * np.random.default_rng(0).uniform(-0.5, 0.5, X.shape)

    def run() -> None:
        gp = sqlgp.SummaryGP(family="poisson", metric="euclidean" if polygons is None else "lonlat")
        where = X
        if polygons is not None:
            where = sqlgp.Areas.from_polygons(polygons.loc[rows["area"].unique()])[rows["area"]]
        period = rows["t"] if has_periods else None
        gp.fit(where, rows["count"] / exposure, count=exposure, period=period)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgp.SqlgpWarning)
        return len(rows), once(Job(run))[0], memory("VmHWM")


def large(sizes: Sizes) -> str:
    """Each fit has a process of its own. Without periods, the same rows are scattered points."""
    times, peaks = [], []
    for name in "COVID, from polygons", "Spain, simulated":
        (n, ours, peak), (_, plain, _) = (
            isolated(_large_fit, name, x, sizes) for x in (True, False)
        )
        times.append([name, n, duration(ours), duration(plain), *OVER_POINTS.judge(ours / plain)])
        peaks.append([name, *GIGABYTES.judge(peak / 1e9)])
    return "\n\n".join(
        [
            table(["Table", "Rows", "Fit", "As many points", "Ratio", *JUDGED], times),
            table(["Table", "Peak memory", *JUDGED], peaks),
        ]
    )
