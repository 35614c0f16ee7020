"""The Vecchia solver with its default neighbours against the exact one, at about 3,000 groups."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

import sqlgp
from bench import data, simulate
from bench.data import rmse
from bench.report import Target, table

REAL = Target(high=0.01, style="{:+.2%}")
NOISY = Target(high=0.03, style="{:+.2%}")
_SOLVERS = "exact", "vecchia"
_HEADER = "Exact", "Vecchia", "Behind", "Target", ""
_SIDE = 55
_CASES = {
    "MedValue": (partial(data.california, "MedValue"), 0.033),
    "satellite": (data.satellite, 7),
    "terrain": (data.terrain, 7),
}


def _compared(exact: float, vecchia: float, target: Target) -> list[str]:
    return [f"{exact:.4f}", f"{vecchia:.4f}", *target.judge(vecchia / exact - 1)]


def real(seeds: Sequence[int]) -> str:
    rows = []
    for name, (load, size) in _CASES.items():
        results = []
        for split in map(load, seeds):
            summary = split.summarize(size)
            fits = (sqlgp.SummaryGP(solver=solver).fit(summary) for solver in _SOLVERS)
            results.append([len(summary), *(split.error(gp.predict(split.X_test)) for gp in fits)])
        cells, exact, vecchia = np.mean(results, axis=0)
        rows.append([name, round(cells), *_compared(exact, vecchia, REAL)])
    return table(["Data", "Cells", *_HEADER], rows)


def noisy(seeds: Sequence[int]) -> str:
    rows = []
    families = {"gaussian": "Gaussian, counts of 1 to 3", "poisson": "sparse Poisson"}
    fields = {"matern52": "smooth", "laplacian": "rough"}
    for family, kernel in itertools.product(families, fields):
        errors = np.mean([_noisy_draw(family, kernel, seed) for seed in seeds], axis=0)
        for against, pair in zip(("held-out rows", "the true f"), errors.T, strict=True):
            rows.append([families[family], fields[kernel], against, *_compared(*pair, NOISY)])
    return table(["Data", "Field", "RMSE against", *_HEADER], rows)


def _noisy_draw(family: str, kernel: str, seed: int) -> list[list[float]]:
    """For each solver, the RMSE against new observations and against the latent field."""
    rng = np.random.default_rng(seed)
    X = simulate.scatter(_SIDE, rng.integers(1, 4, _SIDE**2), rng)
    X_new, n = rng.uniform(0, _SIDE, (3000, 2)), len(X)
    f = 0.8 * simulate.field(np.vstack([X, X_new]), kernel, 8, rng)
    if family == "poisson":
        f += np.log(0.3) - f.mean() - f.var() / 2  # about 60% of cells are empty
    y = simulate.observe(f, family, rng)
    summary = sqlgp.summarize(X, y[:n], cell_size=1)
    fits = (sqlgp.SummaryGP(kernel, family, solver=solver).fit(summary) for solver in _SOLVERS)
    return [[rmse(gp.predict(X_new), y[n:]), rmse(gp.predict_latent(X_new), f[n:])] for gp in fits]
