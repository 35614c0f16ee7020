"""What every solver promises to its callers, apart from any one model."""

import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from sqlgp._covariance import KERNELS, CovarianceModel
from sqlgp._parameters import Values
from sqlgp._solvers import SOLVERS, System, Trend
from sqlgp._support import METRICS, Axes, Points
from tests.dense import fitted
from tests.tolerance import assert_close


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("n_columns", [1, 2, 5])
def test_any_columns_are_solved_for_and_enter_the_slopes(rng, instruction_set, name, n_columns):
    Z, X, lengths = rng.uniform(0, 4, (21, 2)), rng.uniform(0, 4, (9, 2)), np.array([0.8, 1.3])
    noise, B = rng.uniform(0.1, 1, 21), rng.normal(size=(n_columns, 21))
    R, directions = rng.normal(size=(n_columns, n_columns)), rng.random((3, 21))
    model = CovarianceModel(KERNELS["matern32"], Points(METRICS["euclidean"], Z), True)
    covariance = model.at(Values(1.0, lengths, 0.1, 1.0))
    system = System(covariance, noise, B, lambda products: Trend(R, products.sum(), 0, 0))
    solver = SOLVERS[name](model, Axes(lengths), 20)

    A = reference.gram(Z, Z, "matern32", lengths) + np.diag(0.1 + noise)
    alpha = np.linalg.solve(A, (R @ B).T).T
    G = (alpha.T @ alpha - np.linalg.inv(A)) / 2
    dA = [*map(np.diag, directions), *reference.gram_gradient(Z, Z, "matern32", lengths)]
    evaluation, posterior = solver.evaluate(system, directions), solver.condition(system)
    assert_close(evaluation.log_det, np.linalg.slogdet(A)[1])
    assert_close(evaluation.trend.quadratic, np.sum(B @ np.linalg.solve(A, B.T)))
    assert_close(evaluation.slopes, np.array([np.sum(G * D) for D in dA]))
    assert_close(posterior.solution, alpha, 1e-7)
    means = posterior.predict(model.places.locate(X), True)[0]
    assert_close(means, alpha @ reference.gram(Z, X, "matern32", lengths), 1e-7)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_information_is_fishers_or_the_average(rng, instruction_set, name):
    Z, lengths = rng.uniform(0, 4, (21, 2)), np.array([0.8, 1.3])
    noise, r, directions = rng.uniform(0.1, 1, 21), rng.normal(size=(1, 21)), rng.random((2, 21))
    model = CovarianceModel(KERNELS["matern32"], Points(METRICS["euclidean"], Z), True)
    covariance = model.at(Values(1.0, lengths, 0.1, 1.0))
    system = System(covariance, noise, r, lambda products: Trend(np.eye(1), products.sum(), 0, 0))
    A = reference.gram(Z, Z, "matern32", lengths) + np.diag(0.1 + noise)
    dA = np.array(
        [A, *map(np.diag, directions), *reference.gram_gradient(Z, Z, "matern32", lengths)]
    )
    P = np.linalg.inv(A)
    moved = dA @ P @ r[0]
    expected = {"exact": moved @ P @ moved.T, "vecchia": np.einsum("aij,bji->ab", P @ dA, P @ dA)}
    found = SOLVERS[name](model, Axes(lengths), 20).evaluate(system, directions).information
    assert_close(found, expected[name] / 2, 1e-7)


def test_a_solve_that_does_not_converge_warns_and_says_so(rng, monkeypatch):
    monkeypatch.setattr("sqlgp._solvers.conjugate._MAX_ITERATIONS", 1)
    with pytest.warns(sqlgp.ConvergenceWarning) as caught:
        assert not fitted(rng, 60, solver="vecchia", n_neighbors=3).converged_
    assert "posterior mean did not converge" in str(caught[0].message)
