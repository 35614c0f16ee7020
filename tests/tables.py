"""A small published table, and the ways to fit it, for the tests of user-facing behaviour."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special

from sqlgp import SummaryGP

SPACING = 100.0
FAMILIES = ("gaussian", "poisson", "bernoulli", "gamma", "laplace")
KERNELS = ("laplacian", "gaussian", "matern32", "matern52")
HELD = {"amplitude": 0.7, "length_scale": 250.0, "nugget": 0.05, "dispersion": 0.4}
# Inside cells, on a centre, on an edge, in a gap of the table, and outside it.
QUERIES = np.array([[131.0, 277], [250, 150], [300, 420], [362, 33], [-170, 655], [588, 491]])


def make_table(family="gaussian", seed=0):
    """The arguments of `fit` for 28 of 6 x 5 cells; no rate is 0 and no proportion 0 or 1."""
    rng = np.random.default_rng(seed)
    X = np.delete((np.indices((6, 5)).reshape(2, -1).T + 0.5) * SPACING, [4, 15], axis=0)
    count = rng.integers(20, 60, len(X)).astype(float)
    f = 0.6 * np.sin(X[:, 0] / 150) + 0.4 * np.cos(X[:, 1] / 120) + rng.normal(0, 0.1, len(X))
    if family == "poisson":
        y = np.maximum(rng.poisson(count * np.exp(f)), 1) / count
    elif family == "bernoulli":
        y = np.clip(rng.binomial(count.astype(int), special.ndtr(f)), 1, count - 1) / count
    elif family == "gamma":
        y = rng.gamma(2 * count, np.exp(f) / (2 * count))
    else:
        y = f + rng.normal(0, 0.6 / np.sqrt(count))
    table = {"X": X, "y": y, "count": count}
    if family == "gaussian":
        table["variance"] = 0.36 * rng.chisquare(count - 1) / (count - 1)
    return table


def take(table, rows):
    return {name: column[rows] for name, column in table.items()}


class Setup(NamedTuple):
    method: str
    solver: str
    cells: bool

    def __str__(self):
        return f"{self.method}-{self.solver}-{'cells' if self.cells else 'points'}"

    def estimator(self, **arguments):
        # Few neighbours, so that Vecchia is a real approximation even on a small table.
        return SummaryGP(method=self.method, solver=self.solver, **{"n_neighbors": 8, **arguments})

    def fit(self, table, spacing=SPACING, **arguments):
        return self.estimator(**arguments).fit(**table, cell_size=spacing if self.cells else None)


SETUPS = [Setup(*parts) for parts in product(("refined", "sql"), ("exact", "vecchia"), (1, 0))]
every_setup = pytest.mark.parametrize("setup", SETUPS, ids=str)
every_method = pytest.mark.parametrize("method", ["refined", "sql"])
every_family = pytest.mark.parametrize("family", FAMILIES)


def across_setups(names, cases):
    """Run each case under half of the setups, and the next case under the other half.

    Either half has every pairing of a method, a solver, and cells or points.
    """
    halves = [SETUPS[i] for i in (0, 3, 5, 6)], [SETUPS[i] for i in (1, 2, 4, 7)]
    cases = [case if "," in names else (case,) for case in cases]
    rows = [(setup, *case) for i, case in enumerate(cases) for setup in halves[i % 2]]
    return pytest.mark.parametrize(f"setup,{names}", rows, ids=str)


# Every call that takes query points; each gives a tuple of arrays with one entry a point.
CALLS = {
    "predict": lambda gp, X: (gp.predict(X),),
    "predict_std": lambda gp, X: gp.predict(X, return_std=True),
    "latent": lambda gp, X: (gp.predict_latent(X),),
    "latent_std": lambda gp, X: gp.predict_latent(X, return_std=True),
    "interval": lambda gp, X: gp.predict_interval(X),
    "interval_count": lambda gp, X: gp.predict_interval(X, count=3),
    "latent_cov": lambda gp, X: gp.predict_latent(X, return_cov=True),
    "sample": lambda gp, X: (gp.sample(X, 2, random_state=0),),
}
BLOCKED_CALLS = {name: CALLS[name] for name in CALLS if name not in ("latent_cov", "sample")}


def mean_and_std(gp, X=QUERIES):
    return np.array(gp.predict(X, return_std=True))


def answers(gp, X=QUERIES):
    """All that a fitted model can say, as one vector."""
    parts = [part for call in CALLS.values() for part in call(gp, X)]
    parts += [*gp.predict_groups(return_std=True), *gp.leave_one_out()]
    parts += gp.log_marginal_likelihood(eval_gradient=True)
    return np.concatenate([np.ravel(part) for part in parts])
