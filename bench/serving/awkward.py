"""Requests that could take a slow path, each beside its easy counterpart. All on one thread."""

import copy
import time
from collections.abc import Callable

import numpy as np

import sqlgp
from bench.harness import timed
from bench.report import Target, duration, table
from bench.serving.models import Sizes

THREE = Target(high=3, style="{:.1f}x")
_JUDGED = "Ratio", "Target", "Verdict"


def _grid(side: int, dim: int, family: str, solver: str) -> sqlgp.SummaryGP:
    rng, cells = np.random.default_rng(0), np.indices([side] * dim).reshape(dim, -1).T + 0.5
    rates = rng.poisson(15 * np.exp(0.5 * np.sin(cells[:, 0] / 6) * np.cos(cells[:, 1] / 5))) / 300
    gp = sqlgp.SummaryGP(family=family, solver=solver, n_threads=1)
    return gp.fit(cells, rates, count=300, cell_size=1)


def _once(call: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def _judged(easy: float, hard: float) -> list[str]:
    return [duration(easy), duration(hard), *THREE.judge(hard / easy)]


def wide(sizes: Sizes) -> str:
    """A first map over a box three times as wide as the data."""
    rows = []
    for dim, side in enumerate(sizes.sides, 2):
        for solver in "exact", "vecchia":
            fitted = [_grid(side, dim, family, solver) for family in ("gaussian", "poisson")]
            for n, is_warm in (2_000, True), (2_000, False), (sizes.points // 10**dim, False):
                X, took = np.random.default_rng(1).uniform(-side, 2 * side, (n, dim)), []
                for gp in map(copy.deepcopy, fitted):
                    if is_warm:
                        gp.predict(X[:1] * 0 + 1)
                    took.append(_once(gp.predict, X))
                when = "after one row" if is_warm else "as the first call"
                rows.append(
                    [f"{side**dim:,} cells on {dim} axes", solver, f"{n:,} {when}", *_judged(*took)]
                )
    return table(["", "Solver", "Points", "Gaussian", "Poisson", *_JUDGED], rows)


def far(sizes: Sizes) -> str:
    """5,000 points with std, over a box as wide as the data, once what they need is made."""
    rows, side = [], sizes.sides[0]
    X = np.random.default_rng(1).uniform(0, side, (5_000, 2))
    for solver in "exact", "vecchia":
        for family in "gaussian", "poisson":
            gp = _grid(side, 2, family, solver)
            inside, *outside = (
                min(_once(gp.predict, X + widths * side, True) for _ in range(sizes.repeats + 1))
                for widths in (0, 2, 10, 1000)
            )
            rows.append([solver, family, *_judged(inside, max(outside))])
    return table(
        ["Solver", "Family", "Inside", "Worst of 2, 10 and 1,000 widths away", *_JUDGED], rows
    )


def areas(sizes: Sizes) -> str:
    """Intervals for the fitted areas, and for a tenth as many that each hold several."""
    rows, rng = [], np.random.default_rng(0)
    for m in sizes.areas:
        centres, labels = rng.uniform(0, 10, (m, 2)), np.arange(m).repeat(30)
        members = centres[labels] + rng.normal(0, 3 / m**0.5, (30 * m, 2))
        own, y = (
            sqlgp.Areas.from_points(members, labels),
            np.sin(centres[:, 0]) + rng.normal(0, 0.1, m),
        )
        larger = sqlgp.Areas.from_points(members, (members * (m / 10) ** 0.5 // 10) @ [1, 1000])
        fitted = [
            sqlgp.SummaryGP(solver=solver, n_threads=1).fit(own, y, count=50)
            for solver in ("exact", "vecchia")
        ]
        for name, asked in ("its own", own), ("larger ones", larger):
            took = [
                timed(lambda gp=gp, asked=asked: gp.predict_interval(asked), sizes.repeats / 7)[0]
                for gp in fitted
            ]
            rows.append([f"{m:,} areas", name, *_judged(*took)])
    return table(["Fitted on", "Asked about", "Exact", "Vecchia", *_JUDGED], rows)
