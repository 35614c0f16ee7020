"""Predicting single rows from the means of grid cells."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

import sqlgp
from bench import data
from bench.accuracy import predictors
from bench.data import Split
from bench.report import Target, table

CALIFORNIA_MEAN = Target(high=0.905)
BEHIND = Target(high=0.005, style="{:+.4f}")
AHEAD = Target(high=0, style="{:+.4f}")
COVERAGE = Target(0.93, 0.97, "{:.1%}")
LOCAL_COVERAGE = Target(0.91, 0.98, "{:.1%}")

# Each data set with the cell sizes that give about 250 and 1,000 cells.
CASES: dict[str, tuple[Callable[[int], Split], tuple[float, float]]] = {
    "MedValue": (partial(data.california, "MedValue"), (0.4, 0.1)),
    "MedInc": (partial(data.california, "MedInc"), (0.4, 0.1)),
    "HouseAge": (partial(data.california, "HouseAge"), (0.4, 0.1)),
    "satellite": (data.satellite, (24, 12)),
    "satellite, under clouds": (data.satellite_clouds, (24, 12)),
    "terrain": (data.terrain, (24, 12)),
}


class Scores(NamedTuple):
    """The number of cells, then the RMSE / std of each method."""

    cells: float
    published: float
    lookup: float
    gpboost: float
    refined: float


def coverage(gp: sqlgp.SummaryGP, split: Split) -> float:
    """The share of held-out rows inside the 95% interval for one new observation."""
    low, high = gp.predict_interval(split.X_test, count=1)
    return float(np.mean((low <= split.y_test) & (split.y_test <= high)))


def coverage_by_noise(split: Split, cell_size: float) -> tuple[float, float]:
    """The same in the fifths of those rows whose cells have the least and the greatest variance."""
    summary = split.summarize(cell_size)
    low, high = sqlgp.SummaryGP().fit(summary).predict_interval(split.X_test, count=1)
    variance = summary.variance[predictors.nearest_cell(summary, split.X_test)]
    known = ~np.isnan(variance)
    covered = ((low <= split.y_test) & (split.y_test <= high))[known]
    fifths = np.array_split(covered[np.argsort(variance[known], kind="stable")], 5)
    return float(fifths[0].mean()), float(fifths[-1].mean())


def local_noise(seeds: Sequence[int]) -> str:
    rows = []
    for output, size in itertools.product(("MedValue", "MedInc", "HouseAge"), (0.4, 0.2, 0.1)):
        shares = [coverage_by_noise(data.california(output, seed), size) for seed in seeds]
        calm, noisy = map(LOCAL_COVERAGE.judge, np.mean(shares, axis=0))
        rows.append([output, f"{size}", calm[0], noisy[0], calm[1], min(calm[2], noisy[2])])
    return table(["Output", "Cell size", "Calmest fifth", "Noisiest fifth", "Target", ""], rows)


def _score(split: Split, cell_size: float, family: str) -> tuple[Scores, sqlgp.SummaryGP]:
    summary, X = split.summarize(cell_size), split.X_test
    gp = sqlgp.SummaryGP(family=family).fit(summary)
    predictions = (
        predictors.published(summary, family).predict(X),
        predictors.lookup(summary, X),
        predictors.gpboost(summary, X),
        gp.predict(X),
    )
    return Scores(len(summary), *map(split.error, predictions)), gp


def _mean(scores: Sequence[Scores]) -> Scores:
    return Scores(*np.mean(scores, axis=0))


def california(seeds: Sequence[int]) -> str:
    rows, checks = [], []
    for size in 0.4, 0.1:
        scores = []
        for output in data.OUTPUTS:
            splits = [data.california(output, seed) for seed in seeds]
            gaussian, poisson = (
                _mean([_score(split, size, family)[0] for split in splits])
                for family in ("gaussian", "poisson")
            )
            scores += gaussian, poisson
            rows.append([f"{size}", output, *_side_by_side(gaussian, poisson)])
        means = _mean(scores[::2]), _mean(scores[1::2])
        rows.append([f"{size}", "**mean**", *_side_by_side(*means)])
        mean = _mean(means)
        if size == 0.4:
            checks.append([f"refined at {size}", *CALIFORNIA_MEAN.judge(mean.refined)])
        checks.append([f"refined minus lookup at {size}", *AHEAD.judge(mean.refined - mean.lookup)])
    header = ["Cell size", "Output", "Lookup", "GPBoost"]
    header += [f"{a}, {b}" for a in ("Published", "Refined") for b in ("Gaussian", "Poisson")]
    summary = table(["Mean over outputs and families", "RMSE / std", "Target", ""], checks)
    return f"{table(header, rows)}\n\n{summary}"


def _side_by_side(gaussian: Scores, poisson: Scores) -> list[float]:
    peers = gaussian.lookup, gaussian.gpboost
    return [*peers, gaussian.published, poisson.published, gaussian.refined, poisson.refined]


def cases(seeds: Sequence[int]) -> str:
    errors, intervals, gaps = [], [], []
    for name, (load, sizes) in CASES.items():
        for size in sizes:
            scores, covered = [], []
            for split in map(load, seeds):
                score, gp = _score(split, size, "gaussian")
                scores.append(score)
                covered.append(coverage(gp, split))
            mean = _mean(scores)
            gaps.append(mean.refined - np.minimum(mean.lookup, mean.gpboost))
            errors.append([name, round(mean.cells), *mean[1:], *BEHIND.judge(gaps[-1])])
            intervals.append([name, round(mean.cells), *COVERAGE.judge(np.mean(covered))])
    errors.append(["**mean**", *[""] * 5, *AHEAD.judge(np.mean(gaps))])
    methods = "Published", "Lookup", "GPBoost", "Refined"
    return "\n\n".join(
        [
            table(["Data", "Cells", *methods, "Behind the better peer", "Target", ""], errors),
            table(["Data", "Cells", "Covered by 95% intervals", "Target", ""], intervals),
        ]
    )
