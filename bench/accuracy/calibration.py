"""Do intervals for g(f) cover as often as they claim, on data drawn from the model itself?"""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import sqlgp
from bench import simulate
from bench.report import Target, table
from sqlgp import reference

LEVELS = 0.5, 0.95
FALSE_ALARMS = Target(high=0.01, style="{:.1%}")
DRAWS = 25  # for each seed
_SIDE, _PER_GROUP, _QUERIES = 14, 6, 300
_AMPLITUDE, _LENGTH_SCALE, _NUGGET = 0.6, 3.0, 0.06
_PRIOR_MEAN = {"gaussian": 0.0, "poisson": -0.5, "bernoulli": -0.5}


def coverages(family: str, cells: bool, seed: int) -> Iterator[list[float]]:
    """For each draw, the coverage at each level. All hyperparameters are learned.

    A group's rows are spread over a cell, whose effect the queries share, or lie at one point.
    """
    rng, m = np.random.default_rng(seed), _SIDE**2
    groups = np.arange(m).repeat(_PER_GROUP)
    X_new = rng.uniform(0, _SIDE, (_QUERIES, 2))
    if cells:
        X = simulate.scatter(_SIDE, _PER_GROUP, rng)
        effect = np.concatenate([groups, X_new.astype(int) @ (_SIDE, 1)])
    else:
        X = simulate.scatter(_SIDE, 1, rng)[groups]
        effect = np.concatenate([groups, m + np.arange(_QUERIES)])
    points, point = np.unique(np.vstack([X, X_new]), axis=0, return_inverse=True)
    root = np.linalg.cholesky(
        _AMPLITUDE * reference.gram(points, points, "laplacian", _LENGTH_SCALE)
    )
    grouping = {"cell_size": 1} if cells else {"groups": groups}
    for _ in range(DRAWS):
        f = _PRIOR_MEAN[family] + (root @ rng.normal(size=len(points)))[point.ravel()]
        f += rng.normal(0, np.sqrt(_NUGGET), m + _QUERIES)[effect]
        summary = sqlgp.summarize(X, simulate.observe(f[: len(X)], family, rng), **grouping)
        gp = sqlgp.SummaryGP(family=family).fit(summary)
        truth = simulate.INVERSE_LINK[family](f[len(X) :])
        intervals = (gp.predict_interval(X_new, level) for level in LEVELS)
        yield [np.mean((low <= truth) & (truth <= high)) for low, high in intervals]


def section(seeds: Sequence[int]) -> str:
    rows = []
    for family, cells in itertools.product(_PRIOR_MEAN, (True, False)):
        draws = np.array([draw for seed in seeds for draw in coverages(family, cells, seed)])
        for level, covered in zip(LEVELS, draws.T, strict=True):
            value, *verdict = Target(level - 0.03, level + 0.03, "{:.1%}").judge(covered.mean())
            value += f" ± {100 * covered.std(ddof=1) / np.sqrt(len(covered)):.1f}"
            groups = "cells" if cells else "points"
            rows.append([family, groups, len(draws), f"{level:.0%}", value, *verdict])
    return table(["Family", "Groups", "Draws", "Level", "Covered", "Target", ""], rows)


def false_alarm(family: str, seed: int) -> bool:
    """Whether a fit warns of a table that is drawn from the model, of any size and strength."""
    rng = np.random.default_rng([seed, len(family)])
    m, amplitude = int(rng.choice([12, 40, 150])), rng.choice([0.05, 0.3, 1.5])
    cells = np.column_stack(np.divmod(rng.choice(400, m, replace=False), 20)) + 0.5
    X, size = (cells, 1) if seed % 2 else (cells + rng.uniform(-0.5, 0.5, (m, 2)), None)
    P, W = reference.quadrature(X, size)
    K = W @ reference.gram(P, P, "laplacian", rng.choice([2, 8])) @ W.T
    K += rng.choice([0.01, 0.3]) * np.eye(m)
    f = np.linalg.cholesky(amplitude * K) @ rng.normal(size=m) - 1
    count = np.ceil(rng.lognormal(rng.choice([0, 2, 5]), rng.choice([0.2, 1.2]), m))
    values = simulate.statistics(f, count, family, rng)
    with warnings.catch_warnings(record=True, action="always") as caught:
        sqlgp.SummaryGP(family=family).fit(X, values, count=count, cell_size=size)
    return bool(caught)


def false_alarms(seeds: Sequence[int]) -> str:
    rows, draws = [], [100 * seed + i for seed in seeds for i in range(100)]
    for family in "gaussian", "poisson", "bernoulli", "gamma", "laplace", "tweedie":
        share = np.mean([false_alarm(family, seed) for seed in draws])
        rows.append([family, len(draws), *FALSE_ALARMS.judge(share)])
    return table(["Family", "Tables", "With a warning", "Target", ""], rows)
