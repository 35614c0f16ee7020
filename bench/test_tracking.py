"""sqlgp's own speed from one commit to the next, with pytest-benchmark.

Save a baseline:        pytest bench --benchmark-save=baseline
Fail on a regression:   pytest bench --benchmark-compare --benchmark-compare-fail=min:15%
"""

import functools

import numpy as np
import pytest
from pytest_benchmark.fixture import BenchmarkFixture

import sqlgp
from bench.accuracy import real_tables
from bench.data import Array, data_file
from bench.scaling import grid_summary
from sqlgp._core import kernels

sizes = pytest.mark.parametrize("m", [256, 1024])
methods = pytest.mark.parametrize("method", ["sql", "refined"])


@functools.cache
def fitted(m: int, method: str, kernel: str = "laplacian") -> sqlgp.SummaryGP:
    return sqlgp.SummaryGP(kernel, method=method).fit(grid_summary(m))


def queries(n: int, m: int) -> Array:
    return np.random.default_rng(0).uniform(0, np.sqrt(m), (n, 2))


@methods
@pytest.mark.parametrize("kernel", ["laplacian", "gaussian"])
def test_gram(benchmark: BenchmarkFixture, kernel: str, method: str) -> None:
    m = 1024
    model, A = fitted(m, method, kernel)._model, np.zeros((m, m + kernels.PAD))
    benchmark(model.fit.covariance.at(model.fit.values).fill, A, 0, m)
    assert A.diagonal().min() > 0


@sizes
@methods
def test_objective_with_gradient(benchmark: BenchmarkFixture, method: str, m: int) -> None:
    gp = fitted(m, method)
    value, _ = benchmark(gp.log_marginal_likelihood, gp.theta_ + 0.1, eval_gradient=True)
    assert value < gp.log_marginal_likelihood()


@sizes
@methods
def test_fit(benchmark: BenchmarkFixture, method: str, m: int) -> None:
    assert benchmark(sqlgp.SummaryGP(method=method).fit, grid_summary(m)).converged_


@pytest.mark.parametrize("name", ["nc_sids", "meuse_zinc", "germany_oral"])
def test_whole_job_on_a_real_table(benchmark: BenchmarkFixture, name: str) -> None:
    if not data_file("tables/index.csv").is_file():
        pytest.skip("SQLGP_DATA does not hold the real tables")
    table = real_tables.tables()[name]
    gp, new = sqlgp.SummaryGP(family=table.family), table.folds()[-1]
    columns = table.X[~new], table.values[~new]

    def job() -> Array:
        return gp.fit(*columns, count=table.count[~new]).predict(table.X[new])

    assert (benchmark(job) > 0).all()


@sizes
@methods
def test_mean(benchmark: BenchmarkFixture, method: str, m: int) -> None:
    assert np.isfinite(benchmark(fitted(m, method).predict, queries(50_000, m))).all()


@sizes
@methods
def test_mean_with_std(benchmark: BenchmarkFixture, method: str, m: int) -> None:
    _, std = benchmark(fitted(m, method).predict, queries(5000, m), return_std=True)
    assert (std > 0).all()


@methods
def test_one_row(benchmark: BenchmarkFixture, method: str) -> None:
    assert benchmark(fitted(256, method).predict, queries(1, 256)).shape == (1,)


def test_summarize(benchmark: BenchmarkFixture) -> None:
    X = queries(1_000_000, 1024)
    assert len(benchmark(sqlgp.summarize, X, X.sum(axis=1), cell_size=1)) == 1024
