"""Small counts, where the published plug-in is biased."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

import sqlgp
from bench import data, simulate
from bench.accuracy import predictors
from bench.data import Array
from bench.report import Target, table

HEMLOCK_CELL = 12  # km
HEMLOCK_LOSS = Target(high=0.215, style="{:.4f}")
SPARSE_TOTAL = Target(-0.03, 0.03, "{:+.1%}")
SIDS_TOTAL = Target(-0.01, 0.01, "{:+.2%}")


class Areas(NamedTuple):
    """Where to find a table of events and exposure by area."""

    file: str
    columns: tuple[str, str, str, str]  # two coordinates, the events and the exposure
    metric: str

    def summary(self) -> sqlgp.Summary:
        rows = data.columns(self.file, *self.columns)
        return sqlgp.Summary(rows[:, :2], rows[:, 2] / rows[:, 3], rows[:, 3])

    def fit(self, solver: str = "auto") -> sqlgp.SummaryGP:
        gp = sqlgp.SummaryGP(family="poisson", metric=self.metric, solver=solver)
        return gp.fit(self.summary())


SIDS = Areas("nc_sids.csv", ("lon", "lat", "deaths74", "births74"), "lonlat")
SCOTLAND = Areas("scotland_lip.csv", ("x_km", "y_km", "observed", "expected"), "euclidean")
COUNTIES = Areas("us_county_covid_deaths.csv", ("lon", "lat", "deaths", "population"), "lonlat")


def log_loss(y: Array, p: Array) -> float:
    return float(-np.mean(special.xlogy(y, p) + special.xlog1py(1 - y, -p)))


def excess(gp: sqlgp.SummaryGP) -> float:
    """How far the smoothed events exceed the observed ones, as a share of those."""
    summary = gp.summary_
    return float(gp.predict_groups() @ summary.count / (summary.values @ summary.count) - 1)


def hemlock(seeds: Sequence[int]) -> str:
    results = []
    for split in map(data.hemlock, seeds):
        summary, X = split.summarize(HEMLOCK_CELL), split.X_test
        predictions = (
            predictors.published(summary, "bernoulli").predict(X),
            predictors.lookup(summary, X, prior_count=5),
            predictors.gpboost(summary, X, "binomial_probit"),
            sqlgp.SummaryGP(family="bernoulli").fit(summary).predict(X),
        )
        results.append([len(summary), *(log_loss(split.y_test, p) for p in predictions)])
    cells, *others, refined = np.mean(results, axis=0)
    row = [round(cells), *(HEMLOCK_LOSS.judge(x)[0] for x in others), *HEMLOCK_LOSS.judge(refined)]
    header = "Cells", "Published", "Smoothed lookup", "GPBoost", "Refined", "Target", ""
    return table(header, [row])


def sparse(seeds: Sequence[int]) -> str:
    rows = []
    for kernel in "matern52", "laplacian":
        published, refined = np.mean([_sparse_draw(kernel, seed) for seed in seeds], axis=0)
        name = f"{'rough' if kernel == 'laplacian' else 'smooth'}, {refined[0]:.0%} empty"
        for i, what in enumerate(["total of `predict_groups`", "total of `predict`"], start=1):
            rows.append([name, what, f"{published[i]:+.1%}", *SPARSE_TOTAL.judge(refined[i])])
        rows.append([name, "RMSE of the log rate", published[3], refined[3], "", ""])
    return table(["Field", "Error in", "Published", "Refined", "Target", ""], rows)


def _sparse_draw(kernel: str, seed: int) -> list[list[float]]:
    """For each method: the share of empty cells, the error of both totals, and that of f."""
    rng, side, per_cell = np.random.default_rng(seed), 30, 4
    X = simulate.scatter(side, per_cell, rng)
    f = 0.8 * simulate.field(X, kernel, 6, rng)
    f += np.log(0.15) - f.mean() - f.var() / 2  # a mean rate that leaves about 60% of cells empty
    y = simulate.observe(f, "poisson", rng)
    summary = sqlgp.summarize(X, y, cell_size=1)
    return [
        [
            np.mean(summary.values == 0),
            excess(gp),
            gp.predict(X).sum() / y.sum() - 1,
            data.rmse(gp.predict_latent(X), f),
        ]
        for gp in (
            predictors.published(summary, "poisson"),
            sqlgp.SummaryGP(family="poisson").fit(summary),
        )
    ]


def rare(seeds: Sequence[int]) -> str:
    """Some 70 cases in 72 x 72 cells, over which the true rate varies 25-fold; ten draws."""
    X, results = np.indices((72, 72)).reshape(2, -1).T + 0.5, []
    rate = 1e-4 * np.exp(0.8 * np.sin(X[:, 0] / 10) + 0.8 * np.cos(X[:, 1] / 12))
    for seed in range(10):
        cases = np.random.default_rng(seed).poisson(100 * rate)
        gp = sqlgp.SummaryGP(family="poisson").fit(X, cases / 100, count=100, cell_size=1)
        low, high = gp.predict_interval(X)
        error = data.rmse(np.log(gp.predict(X)), np.log(rate))
        results.append([error, np.mean((low < rate) & (rate < high))])
    error, covered = np.mean(results, axis=0)
    rows = [
        ["RMSE of the log rate", *Target(high=0.58).judge(error)],
        ["Covered by 95% intervals", *Target(low=0.85, style="{:.1%}").judge(covered)],
    ]
    return table(["Mean over ten draws", "Figure", "Target", ""], rows)


def disease(seeds: Sequence[int]) -> str:
    """Whole tables, so there is nothing for the seeds to vary."""
    rows = []
    tables = {"North Carolina, SIDS": SIDS, "Scotland, lip cancer": SCOTLAND, "US, COVID": COUNTIES}
    for name, areas in tables.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gp = areas.fit()
            error = excess(gp)
        summary, clean = gp.summary_, gp.converged_ and not caught
        events = round(summary.values @ summary.count)
        total = SIDS_TOTAL.judge(error) if areas is SIDS else [f"{error:+.2%}", "", ""]
        rows.append([name, len(summary), events, "yes" if clean else "**no**", *total])
    header = "Table", "Areas", "Events", "Converged, no warning", "Error in the total", "Target", ""
    return table(header, rows)
