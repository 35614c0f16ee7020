"""The parts of the benchmark on tables that are drawn from the model."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import sqlgp
from bench.data import Array
from bench.harness import timed
from bench.periods.sections import COVERED, JUDGED, Sizes, fit
from bench.report import Target, duration, table

LONGER, SCORING = Target(high=13, style="{:.1f}x"), Target(high=2, style="{:.2f}x")
_AHEAD = 5


def simulate(m: int, periods: int, seed: int = 0) -> pd.DataFrame:
    """Counts at m points of the unit square, with the true `rate`, one period after another."""
    rng = np.random.default_rng(seed)
    X, t = rng.uniform(size=(m, 2)), np.arange(periods)
    space = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.25))

    def series(n: int, scale: float) -> Array:
        root = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / scale))
        return root @ rng.normal(size=(periods, n))

    f = (0.3 * rng.normal(size=m) + 0.15 * series(m, 6)) @ space.T + 0.2 * series(1, 10)
    f += 0.1 * rng.normal(size=m) + 0.1 * series(m, 6) + 0.05 * rng.normal(size=f.shape)
    period, place = np.indices(f.shape).reshape(2, -1)
    rate, population = 1e-3 * np.exp(f.ravel()), rng.lognormal(10, 1, m)[place]
    columns = {"t": period, "x": X[place, 0], "y": X[place, 1], "population": population}
    return pd.DataFrame(columns | {"rate": rate, "count": rng.poisson(rate * population)})


def longer(sizes: Sizes) -> str:
    """Ten times the periods at the same places, under Vecchia's solver.

    One more step can add half to a fit, so the verdict is on the total of several tables.
    """
    (m, periods, n_tables), seconds = sizes.longer, []
    for seed in range(n_tables):
        rows = simulate(m, 10 * periods, seed)
        parts = rows[rows["t"] < periods], rows
        seconds.append([timed(partial(fit, x, solver="vecchia"), sizes.budget)[0] for x in parts])
    (short, long), ratios = np.mean(seconds, axis=0), [b / a for a, b in seconds]
    header = ["Places", f"{periods} periods", f"{10 * periods} periods", f"Of {n_tables} tables"]
    line = [m, duration(short), duration(long), f"{min(ratios):.1f}x to {max(ratios):.1f}x"]
    return table([*header, "In all", *JUDGED], [[*line, *LONGER.judge(long / short)]])


def scoring(sizes: Sizes) -> str:
    """Points in one period after a first call, beside a model of that period's rows alone."""
    (m, periods, n), lines = sizes.scored, []
    for solver, places in ("exact", max(m // 4, 10)), ("vecchia", m):
        rows, X = simulate(places, periods), np.random.default_rng(0).uniform(size=(n, 2))
        gp, last = fit(rows, solver=solver), rows[rows["t"] == periods - 1]
        plain = sqlgp.SummaryGP(family="poisson", solver=solver).fit(
            last[["x", "y"]], last["count"] / last["population"], count=last["population"]
        )
        for work, with_std in ("mean", False), ("mean and std", True):

            def seconds(model: sqlgp.SummaryGP, period: int | None, X=X, std=with_std) -> float:
                model.predict(X, std, period=period)
                return timed(lambda: model.predict(X, std, period=period), sizes.budget / 4)[0]

            ours, theirs = seconds(gp, periods - 1), seconds(plain, None)
            times = duration(ours), duration(theirs)
            lines.append([solver, places, work, *times, *SCORING.judge(ours / theirs)])
    header = ["Solver", "Places", f"{n:,} points", "With periods", "Without", "Ratio", *JUDGED]
    return table(header, lines)


def coverage(sizes: Sizes) -> str:
    """The share of the true values in their 95% intervals."""
    (m, periods, n_tables), shares = sizes.simulated, []
    for seed in range(n_tables):
        rows = simulate(m, periods + _AHEAD, seed)
        gp, rate = fit(rows[rows["t"] < periods]), rows["rate"].to_numpy().reshape(-1, m)
        draws = gp.sample(n_samples=1000, random_state=seed)
        change = np.quantile(draws[-m:] / draws[:m], [0.025, 0.975], axis=1)
        cases = {"Rates in the table": (rate[:periods].ravel(), gp.predict_interval())}
        for ahead in 1, _AHEAD:
            ends = gp.predict_interval(rows[["x", "y"]][:m], period=periods - 1 + ahead)
            cases[f"Forecasts {ahead} ahead"] = rate[periods - 1 + ahead], ends
        cases["A place's change, first period to last"] = rate[periods - 1] / rate[0], change
        shares.append(
            {k: np.mean((low <= x) & (x <= high)) for k, (x, (low, high)) in cases.items()}
        )
    means = pd.DataFrame(shares).mean()
    lines = [[name, *COVERED.judge(share)] for name, share in means.items()]
    return table([f"{m} places by {periods} periods, {n_tables} times", "Covered", *JUDGED], lines)
