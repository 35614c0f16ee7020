"""A seeded sweep over kinds of table with the truth known, reported by its worst cases.

Each kind is a family, a support, a solver, a strength of signal, a count and a weight of tails. Its
figures are pooled over a few draws, so that chance alone does not make a worst case.
"""

import itertools
import warnings
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

import sqlgp
from bench import simulate
from bench.data import Array
from bench.report import Target, table

AGAINST_LOOKUP = Target(high=1.05, style="{:.2f}")
TOTAL = Target(-0.05, 0.05, "{:+.1%}")
COVERAGE = Target(low=0.85, style="{:.1%}")
DRAWS = 2  # for each seed

_SIDE, _QUERIES = 14, 4  # groups along an axis, and query points for each group
_LEVEL = {"gaussian": 10.0, "poisson": -1.5, "bernoulli": -0.8, "gamma": 3.0, "laplace": 10.0}
_SIGNAL = {"none": 0.0, "weak": 0.25, "strong": 1.0}  # the standard deviation of the field
_ROWS = {"few": 2, "many": 40}  # in a group, on average


class Kind(NamedTuple):
    family: str
    support: str
    solver: str
    signal: str
    rows: str
    tails: str  # "effects": one group in thirty is far out; "rows": the noise has heavy tails

    def __str__(self) -> str:
        where = f"{self.family}, {self.support}, {self.solver}"
        return f"{where}; signal {self.signal}, {self.rows} rows, heavy tails: {self.tails}"


KINDS = [
    Kind(*parts)
    for parts in itertools.product(
        _LEVEL,
        ("cells", "points"),
        ("exact", "vecchia"),
        _SIGNAL,
        _ROWS,
        ("none", "effects", "rows"),
    )
    if (parts[0], parts[-1]) != ("bernoulli", "rows")  # one trial has no tails
]


class Outcome(NamedTuple):
    """For `predict_groups`, the groups' true values; for `predict`, the truth at points."""

    groups_against_lookup: float  # RMSE, over that of the table's own values
    points_against_lookup: float
    total: float  # how far the predicted total is from the table's, as a share of that
    groups_covered: float  # by 1.96 standard deviations
    points_covered: float  # by `predict_interval`
    failures: int  # warnings, other than for lone places off the map, and unconverged fits


def _inverse_link(family: str, f: Array) -> Array:
    return {"poisson": np.exp, "gamma": np.exp, "bernoulli": special.ndtr}.get(family, np.array)(f)


def _observe(kind: Kind, mean: Array, rng: np.random.Generator) -> Array:
    heavy, n = kind.tails == "rows", len(mean)
    if kind.family == "bernoulli":
        return 1.0 * (rng.random(n) < mean)
    if kind.family == "poisson":
        return 1.0 * rng.poisson(mean * rng.gamma(0.2, 5, n) if heavy else mean)
    if kind.family == "gamma":
        return mean * (rng.lognormal(-0.5, 1, n) if heavy else rng.gamma(2, 0.5, n))
    usual = rng.normal if kind.family == "gaussian" else rng.laplace
    return mean + (rng.standard_t(3, n) if heavy else usual(size=n))


def _draw(kind: Kind, rng: np.random.Generator) -> list[float]:
    """Sums of squares, totals and shares covered, for one table."""
    m, cells = _SIDE**2, kind.support == "cells"
    group = np.arange(m).repeat(1 + rng.poisson(_ROWS[kind.rows] - 1, m))
    places = simulate.scatter(_SIDE, 1, rng)
    X = np.floor(places)[group] + rng.random((len(group), 2)) if cells else places[group]
    X_new = simulate.scatter(_SIDE, _QUERIES, rng)
    # A cell's true value is its mean over a fine lattice.
    lattice = (np.indices((4, 4)).reshape(2, -1).T + 0.5) / 4
    nodes = (np.floor(places)[:, None] + lattice).reshape(-1, 2) if cells else places

    effect = rng.normal(0, 0.2 * _SIGNAL[kind.signal], 2 * m)
    if kind.tails == "effects":
        effect[:m:30] += rng.choice([-2, 2.5], len(effect[:m:30]))
    # Only cells share their effect with the points inside.
    owners = [
        group,
        np.arange(m).repeat(len(nodes) // m),
        np.arange(m).repeat(_QUERIES) + m * (not cells),
    ]
    f = _SIGNAL[kind.signal] * simulate.field(
        np.vstack([X, nodes, X_new]), "laplacian", 4, rng, 300
    )
    g = _inverse_link(kind.family, _LEVEL[kind.family] + f + effect[np.concatenate(owners)])
    at_rows, at_nodes, at_points = np.split(g, [len(X), len(X) + len(nodes)])
    truth = at_nodes.reshape(m, -1).mean(axis=1)

    grouping = {"cell_size": 1} if cells else {"groups": group}
    statistic = "median" if kind.family == "laplace" else "mean"
    summary = sqlgp.summarize(X, _observe(kind, at_rows, rng), statistic=statistic, **grouping)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gp = sqlgp.SummaryGP(family=kind.family, solver=kind.solver).fit(summary)
        smoothed, std = gp.predict_groups(return_std=True)
        predicted, (low, high) = gp.predict(X_new), gp.predict_interval(X_new)
    looked_up = summary.values.repeat(_QUERIES)
    by_group = predicted.reshape(m, -1).mean(axis=1) if cells else smoothed
    return [
        np.sum((smoothed - truth) ** 2),
        np.sum((summary.values - truth) ** 2),
        np.sum((predicted - at_points) ** 2),
        np.sum((looked_up - at_points) ** 2),
        by_group @ summary.count,
        summary.values @ summary.count,
        np.mean(np.abs(smoothed - truth) <= 1.96 * std),
        np.mean((low <= at_points) & (at_points <= high)),
        sum("stand out alone" not in str(each.message) for each in caught) + (not gp.converged_),
    ]


def outcome(kind: Kind, seeds: Iterable[int]) -> Outcome:
    """Both solvers get the same tables."""
    key = zlib.crc32(str(kind._replace(solver="")).encode())
    rngs = (np.random.default_rng([key, seed, i]) for seed in seeds for i in range(DRAWS))
    draws = np.array([_draw(kind, rng) for rng in rngs])
    ours, lookup, ours_at_points, lookup_at_points, total, observed, *covered, _ = draws.mean(
        axis=0
    )
    errors = np.sqrt([ours / lookup, ours_at_points / lookup_at_points])
    return Outcome(*errors, total / observed - 1, *covered, int(draws[:, -1].sum()))


def section(seeds: Sequence[int]) -> str:
    outcomes = {kind: outcome(kind, seeds) for kind in KINDS}
    rows = []
    for name, field, target, badness in [
        ("Groups: RMSE over lookup's", "groups_against_lookup", AGAINST_LOOKUP, float),
        ("Points: RMSE over lookup's", "points_against_lookup", AGAINST_LOOKUP, float),
        ("Bias of the total", "total", TOTAL, abs),
        ("Groups covered at 95%", "groups_covered", COVERAGE, np.negative),
        ("Points covered at 95%", "points_covered", COVERAGE, np.negative),
        ("Warnings and failures", "failures", Target(high=0, style="{:.0f}"), float),
    ]:
        figures = {kind: getattr(each, field) for kind, each in outcomes.items()}
        worst = max(figures, key=lambda kind: badness(figures[kind]))
        median = target.style.format(np.median(list(figures.values())))
        rows.append([name, median, *target.judge(figures[worst]), worst])
    header = f"Of {len(KINDS)} kinds", "Median", "Worst", "Target", "", "The worst kind"
    return table(header, rows)
