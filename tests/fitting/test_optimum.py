"""The optimiser against SciPy's from many starts, which sees only `log_marginal_likelihood`."""

import itertools
import os

import numpy as np
import pytest
from scipy.optimize import minimize

import sqlgp
from bench.accuracy.real_tables import tables
from sqlgp._api.arguments import check_arguments
from sqlgp._fitting.starts import measure_scales, search_space
from sqlgp._problem import Problem

# Some of each family, with and without a pilot. ALL_TABLES=1 takes all those of up to 1,400 rows.
SOME = (
    "scotland_lip", "springtails", "gambia_malaria", "hessian_fly", "sole_eggs", "wolfcamp_head",
    "meuse_zinc", "rongelap", "coal_ash", "jura_cadmium", "mercer_wheat",
)  # fmt: skip
NAMES = SOME
if os.environ.get("ALL_TABLES"):
    NAMES = tuple(name for name, table in tables().items() if len(table.X) <= 1400)
pytestmark = pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning")


def left_to_gain(gp):
    """From the fit itself, and from short and long fields with small and large nuggets."""
    problem = Problem(gp.summary_, check_arguments(gp.get_params(), gp.n_features_in_))
    scales = measure_scales(problem, problem.first_sites._replace(outlying=problem.outlying))
    space, learned = search_space(problem, scales)[0], {}
    for at, each in enumerate(problem.parameters(scales)):
        if space.learns(each.name):
            learned[at] = np.maximum(np.append(each.low, each.high), 1e-12) * each.unit
    free, ends = list(learned), np.log(list(learned.values()))

    def loss(x):
        theta = gp.theta_.copy()
        theta[free] = x
        value, slope = gp.log_marginal_likelihood(theta, eval_gradient=True)
        return -value, -slope[free]

    starts = [gp.theta_]
    for length, share in itertools.product([0.02, 0.4], [0.05, 0.6]):
        units = scales.signal, problem.covariance.extent[0], scales.signal
        first = np.multiply([1 - share, length, share], units)
        starts.append(np.append(np.log(first), gp.theta_[3]))
    ends = np.clip(ends, gp.theta_[free, None] - 25, gp.theta_[free, None] + 12)
    found = [
        minimize(loss, x[free].clip(*ends.T), jac=True, bounds=ends, options={"ftol": 1e-8}).fun
        for x in starts
    ]
    return -min(found) - gp.log_marginal_likelihood()


@pytest.mark.parametrize(("method", "most"), [("refined", 0.1), ("sql", 1e-4)])
@pytest.mark.parametrize("name", NAMES)
def test_no_start_ends_higher_on_a_real_table(data_file, name, method, most):
    data_file("tables/index.csv")
    table = tables()[name]
    gp = sqlgp.SummaryGP(family=table.family, method=method)
    gp.fit(table.X, table.values, count=table.count, cell_size=table.cell_size)
    assert gp.converged_
    assert -1e-3 < left_to_gain(gp) < most


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_the_last_evaluation_gives_the_posterior_of_the_saved_sites(rng, tmp_path, solver):
    X = rng.uniform(0, 20, (360, 2))
    y = rng.poisson(np.exp(np.sin(X[:, 0] / 2) + 1))
    gp = sqlgp.SummaryGP(family="poisson", solver=solver).fit(X, y)
    gp.save(tmp_path / "model", compact=True)
    found = sqlgp.load(tmp_path / "model").predict(X + 0.1, True)
    np.testing.assert_array_equal(found, gp.predict(X + 0.1, True))


def test_a_fit_through_both_pilots_leaves_little_to_gain(rng, monkeypatch):
    X = rng.uniform(0, 20, (400, 2))
    y = rng.poisson(np.exp(np.sin(X[:, 0] / 2) + np.cos(X[:, 1] / 3) - 1))
    monkeypatch.setattr("sqlgp._fitting.strategy._PILOTS", ((100, 20), (300, 60)))
    piloted = sqlgp.SummaryGP(family="poisson").fit(X, y)
    monkeypatch.setattr("sqlgp._fitting.strategy._PILOTS", ())
    direct = sqlgp.SummaryGP(family="poisson").fit(X, y)
    assert abs(piloted.log_marginal_likelihood() - direct.log_marginal_likelihood()) < 0.1
    mean, std = direct.predict(X, True)
    assert (np.abs(piloted.predict(X) - mean) < 0.1 * std).all()
