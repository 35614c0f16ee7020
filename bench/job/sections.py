"""The tables of the benchmark."""

import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

import sqlgp
from bench import data, tables
from bench.accuracy import real_tables
from bench.harness import Job, best_time, once, timed
from bench.job import peers
from bench.report import Target, duration, figure, table

MEDIAN, WORST = Target(low=3, style="{:.1f}x"), Target(low=1, style="{:.1f}x")
MEANS = TILES = Target(high=1.5, style="{:.2f}x")
RATES = Target(high=3, style="{:.2f}x")
_JUDGED = "Ratio", "Target", "Verdict"


class Sizes(NamedTuple):
    most_rows: int = 10_000  # of a real table
    cell_sizes: tuple[float, ...] = 0.05, 0.033
    with_counties: bool = True
    budget: float = 0.5


QUICK = Sizes(60, (1.0,), False, 0.0)


def real(sizes: Sizes) -> str:
    """Four folds of each table are fitted and the fifth predicted, on one thread."""
    rows, ratios = [], []
    for each in real_tables.tables().values():
        if len(each.X) <= sizes.most_rows:
            results = [run(each, sizes.budget) for run in (peers.ours, peers.mgcv, peers.gpboost)]
            ours, *theirs = [math.nan if result is None else result[0] for result in results]
            ratios.append(min((x for x in theirs if not math.isnan(x)), default=math.nan) / ours)
            times = ("none" if math.isnan(x) else duration(x) for x in (ours, *theirs))
            rows.append(
                [each.name, each.family, len(each.X), *times, figure(ratios[-1], "{:.1f}x")]
            )
    ratios = [ratio for ratio in ratios if not math.isnan(ratio)] or [math.nan]
    overall = [
        ["The median table", *MEDIAN.judge(statistics.median(ratios)), "10x"],
        ["The worst table", *WORST.judge(min(ratios)), "3x"],
    ]
    absent = {"R with mgcv": peers.has_mgcv(), "GPBoost": peers.has_gpboost()}
    return "\n\n".join(
        [
            table(
                ["Table", "Family", "Rows", "sqlgp", "mgcv", "GPBoost", "The faster over ours"],
                rows,
            ),
            table(["Against the faster peer", *_JUDGED, "Aim"], overall),
            *(
                f"{name} is not installed, so it was not run."
                for name, has in absent.items()
                if not has
            ),
        ]
    )


def _lapack(m: int, budget: float) -> float:
    """dpotrf and dpotri, in place."""
    x, A = np.arange(m), np.empty((m, m), order="F")
    source = np.exp(-np.abs(x[:, None] - x) / m) + 0.1 * np.eye(m)

    def invert() -> None:
        lapack.dpotri(lapack.dpotrf(A, 1, 0, 1)[0], 1, 1)

    job = Job(invert, lambda: np.copyto(A, source))
    return best_time(job, budget, min(once(job)[0], once(job)[0]))


def large(sizes: Sizes) -> str:
    """California's house values in cells; as rates and proportions, those above the median."""
    rows, blocks = [], data.california("MedValue", 0, 20_640)
    for size in sizes.cell_sizes:
        means = blocks.summarize(size)
        dear = blocks._replace(y=1.0 * (blocks.y > np.median(blocks.y))).summarize(size)
        shares = sqlgp.Summary(dear.locations, dear.values, dear.count, cell_size=size)
        unit = _lapack(len(means), 4 * sizes.budget)

        def fit(family: str, summary: sqlgp.Summary) -> Callable[[], sqlgp.SummaryGP]:
            return lambda: sqlgp.SummaryGP(family=family).fit(summary)

        def tiles(means: sqlgp.Summary = means) -> float:
            gp = fit("gaussian", means)()
            return once(Job(lambda: gp.predict_interval(means.locations[:2], count=1)))[0]

        works = {
            "A fit of means": (timed(fit("gaussian", means), 4 * sizes.budget)[0], MEANS),
            "A fit of rates": (timed(fit("poisson", shares), 4 * sizes.budget)[0], RATES),
            "A fit of proportions": (timed(fit("bernoulli", shares), 4 * sizes.budget)[0], RATES),
            "All tiles, with variances and the local noise": (min(tiles(), tiles()), TILES),
        }
        for work, (seconds, target) in works.items():
            rows.append(
                [work, len(means), duration(seconds), duration(unit), *target.judge(seconds / unit)]
            )
    return table(["Work", "Places", "Time", "LAPACK", *_JUDGED], rows)


def counties(sizes: Sizes) -> str:
    """From polygons to a fit, and to an interval for every county."""
    if not sizes.with_counties:
        return "Not run."
    polygons, rows = tables.boundaries("us_counties", "fips"), tables.covid()
    rows = rows[rows["fips"].isin(polygons.index)]
    gp, count = sqlgp.SummaryGP(family="poisson", metric="lonlat"), rows["population"]
    steps = [once(Job(lambda: sqlgp.Areas.from_polygons(polygons)[rows["fips"]]))]
    areas = steps[0][1]
    steps.append(once(Job(lambda: gp.fit(areas, rows["deaths"] / count, count=count))))
    steps.append(once(Job(lambda: gp.predict_interval(areas))))
    seconds = [step[0] for step in steps]
    header = ["", "Reading the polygons", "Fit", "Intervals", "In all"]
    return table(header, [[f"{len(rows):,} US counties", *map(duration, [*seconds, sum(seconds)])]])
