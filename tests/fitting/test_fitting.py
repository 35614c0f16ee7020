from types import SimpleNamespace

import numpy as np
import pytest

import sqlgp
from sqlgp._api.arguments import check_arguments
from sqlgp._fitting.ascent import Goal, ascend, point_at
from sqlgp._fitting.blocks import block_problem, find_blocks
from sqlgp._fitting.space import SearchSpace
from sqlgp._objective import propagate
from sqlgp._parameters import Parameter
from sqlgp._problem import Problem
from sqlgp.reference import pool_blocks
from tests.tolerance import assert_close


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_a_wiggle_on_a_trend_is_not_taken_for_noise(rng, kernel):
    X = rng.uniform(0, 10, (250, 1))
    f = 0.3 * np.sin(12 * X[:, 0]) + 0.5 * X[:, 0]
    gp = sqlgp.SummaryGP(kernel).fit(X, f + rng.normal(0, 0.1, 250))
    assert np.std(gp.predict(X) - f) < 0.1  # the trend alone leaves 0.21


@pytest.mark.parametrize("method", ["sql", "refined"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_through_the_pilot_ends_where_the_true_objective_is_level(rng, family, method):
    X = rng.uniform(0, 14, (4000, 2))
    rows = rng.poisson(
        np.exp(
            1.5 + np.sin(X[:, 0] / 2) + rng.normal(0, 0.3, 196)[np.floor(X).astype(int) @ [14, 1]]
        )
    )
    gp = sqlgp.SummaryGP("matern32", family, method=method)
    gp.fit(sqlgp.summarize(X, rows, cell_size=1))
    slope = gp.log_marginal_likelihood(eval_gradient=True)[1]
    assert np.abs(slope[:3]).max() < 0.05


@pytest.mark.parametrize("equal", [True, False])
def test_a_dispersion_without_variances_ends_where_the_objective_is_level(rng, equal):
    X, count = rng.uniform(0, 12, (200, 2)), np.full(200, 4) if equal else rng.integers(1, 30, 200)
    y = rng.gamma(count, np.exp(np.sin(X[:, 0] / 2) + rng.normal(0, 0.3, 200)) / count)
    for family, values in ("gamma", y), ("gaussian", np.log(y)):
        gp = sqlgp.SummaryGP(family=family).fit(X, values, count=count)
        assert np.abs(gp.log_marginal_likelihood(eval_gradient=True)[1]).max() < 0.05
    assert gp.nugget_ < 1e-6 or not equal  # equal counts cannot tell it from noise


def test_weak_groups_are_pooled_into_the_references_blocks(rng):
    X = np.indices((40, 40)).reshape(2, -1).T + 0.5
    y = np.sin(X[:, 0] / 8) + rng.normal(0, 10, 1600)
    gp = sqlgp.SummaryGP(solver="vecchia", dispersion=100).fit(X, y)
    problem = Problem(gp.summary_, check_arguments(gp.get_params(), 2))
    sites, values = gp._model.fit.sites, gp._model.fit.values
    block = find_blocks(problem, sites, values)
    table = block_problem(problem, block, sites, values).summary
    v = 100 + values.nugget + (0 if sites.outlying is None else sites.outlying)
    assert_close((1 / table.count, table.values), pool_blocks(v + np.zeros(1600), sites.s, block))
    assert find_blocks(problem, sites, values._replace(dispersion=1)) is None


def test_an_ascent_with_slack_does_not_swing_over_the_top(monkeypatch):
    """The information is half the curvature, so that a whole step ends as low as it began."""
    held, seen = {"length_scale": np.ones(1), "nugget": 0.0, "dispersion": 1.0}, []
    space = SearchSpace(
        [Parameter(x, 1.0, 1e-3, 1e3, []) for x in ("amplitude", *held)], held, False
    )
    monkeypatch.setattr(space, "derivatives", lambda x, *_: (-42 * x, np.array([[20.0]])))

    def look(values, sites):
        seen.append(x := np.log(values.amplitude))
        return SimpleNamespace(value=-21 * x**2, slopes=(), sweep=None, sites=sites)

    start = point_at(space, look, np.array([0.4]), None)
    assert abs(ascend(space, look, start, Goal(0.1, 1), slack=50).x[0]) < 0.05
    assert len(seen) <= 5


@pytest.mark.parametrize(
    ("is_exact", "floor", "expected"),
    [(False, 3e-6, True), (False, 1e-2, False), (True, 3e-6, False)],
)
def test_sweeps_that_stall_at_an_iterative_solvers_error_have_converged(is_exact, floor, expected):
    errors = iter(floor * np.append([99, 9, 1], 2 + np.cos(np.arange(47))))

    def objective(*_):
        sweep = SimpleNamespace(error=next(errors), misses=np.zeros(1), take=lambda share: None)
        return SimpleNamespace(sweep=sweep)

    evidence = SimpleNamespace(likelihood=SimpleNamespace(is_iterative=True), objective=objective)
    solver = SimpleNamespace(is_exact=is_exact, blas_threads=1)
    assert propagate(evidence, solver, None, None, 1e-7, 50)[1] == expected
    assert len(list(errors)) == 44 * expected
