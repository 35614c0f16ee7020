"""The estimator against the reference's whole default, with nothing held."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sqlgp
from bench.simulate import statistics
from sqlgp import reference

FAMILIES = "gaussian", "poisson", "bernoulli", "gamma", "laplace", "tweedie"


def places(rng, cell_size, m=24):
    cells = np.column_stack(np.divmod(rng.choice(30, m, replace=False), 5))
    X = cells + (0.5 if cell_size else rng.random((m, 2)))
    return X, 0.7 * np.sin(X[:, 0]) + 0.5 * np.cos(X[:, 1]) + rng.normal(0, 0.2, m)


def assert_same(rng, family, X, y, count, **columns):
    """Means agree to a fiftieth of a standard deviation, and all else to 2%."""
    gp = sqlgp.SummaryGP(family=family).fit(X, y, count=count, **columns)
    model = reference.default_fit(X, y, count, family, **columns)
    Q, known = rng.uniform(-1, 6, (12, 2)), columns.get("covariates")
    known = None if known is None else known[:12]
    for found, (mean, std) in [
        (gp.predict_groups(True), model.groups),
        (gp.predict(Q, True, covariates=known), model.predict(Q, known)),
    ]:
        assert np.abs((found[0] - mean) / std).max() < 0.02
        assert_allclose(found[1], std, rtol=0.02)
    for name in "amplitude", "length_scale", "dispersion":
        assert_allclose(getattr(gp, f"{name}_"), getattr(model, name), rtol=0.02, err_msg=name)
    assert_allclose(gp.nugget_, model.nugget, rtol=0.02, atol=0.002 * model.amplitude)
    return gp._model


@pytest.mark.parametrize("cell_size", [None, 1])
@pytest.mark.parametrize("family", FAMILIES)
def test_means_and_counts(rng, family, cell_size):
    (X, f), count = places(rng, cell_size), rng.integers(2, 30, 24)
    assert_same(rng, family, X, statistics(f, count, family, rng), count, cell_size=cell_size)


@pytest.mark.parametrize("family", FAMILIES)
def test_rows_at_one_place(rng, family):
    X, f = (x.repeat(3, axis=0) for x in places(rng, 1))
    count = rng.integers(4, 12, 72)
    y = statistics(f + rng.normal(0, 0.3, 72), count, family, rng)
    assert assert_same(rng, family, X, y, count, cell_size=1).fit.values.dispersion != 1


@pytest.mark.parametrize("cell_size", [None, 1])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_covariates(rng, family, cell_size):
    X, f = (x.repeat(2, axis=0) for x in places(rng, cell_size, 20))
    x, count = rng.normal(size=(40, 1)), np.full(40, 20)
    y = statistics(f + 0.3 * x[:, 0] + rng.normal(0, 0.2, 40), count, family, rng)
    assert_same(rng, family, X, y, count, cell_size=cell_size, covariates=x)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "laplace", "tweedie"])
def test_variances(rng, family):
    X, f = (x.repeat(8, axis=0) for x in places(rng, 1))
    table = sqlgp.summarize(X, statistics(f, np.ones(len(f)), family, rng), cell_size=1)
    columns = table.locations, table.values, table.count
    assert_same(rng, family, *columns, variance=table.variance, cell_size=1)


def test_a_wild_row_and_a_lone_cell(rng):
    X, f = (x.repeat(8, axis=0) for x in places(rng, 1, 30))
    y = rng.normal(0.3 * f, 0.5) + 40 * (X == 0.5).all(axis=1)
    y[np.argmax((X == 4.5).all(axis=1))] = 1e3
    table = sqlgp.summarize(X, y, cell_size=1)
    columns = table.locations, table.values, table.count
    model = assert_same(rng, "gaussian", *columns, variance=table.variance, cell_size=1)
    assert model.fit.sites.outlying.max() > 40**2 / 2
    assert model.fit.reading.inflation.max() > 1e3


@pytest.mark.parametrize("cell_size", [None, 1])
def test_patchy_counts_with_a_ceiling_and_a_tilt(rng, cell_size):
    (X, _), count = places(rng, cell_size), np.ones(24)
    y = rng.poisson(np.where(rng.random(24) < 0.6, 300, 2))
    assert assert_same(rng, "poisson", X, y, count, cell_size=cell_size).fit.rules.calibration.tilt


def test_a_smooth_field_whose_cells_vary_less_than_the_kernel_says(rng):
    X = np.indices((5, 5)).reshape(2, -1).T + 0.5
    y, variance = 3 * np.sin(X[:, 0]) + np.cos(X[:, 1]), rng.chisquare(19, 25) / 400
    model = assert_same(rng, "gaussian", X, y, np.full(25, 20), variance=variance, cell_size=1)
    assert model.predictor._kept_shares[:-1].max() < 0.9
