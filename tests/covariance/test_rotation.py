"""Length scales along turned axes."""

import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from tests.dense import KERNELS, Dense, fitted, queries, with_std
from tests.tolerance import (
    TILE_MEAN,
    TILE_STD,
    assert_close,
    assert_gradient_matches_differences,
)

ROTATED = {"anisotropic": "rotated", "length_scale": [2.1, 0.6]}


def valley(rng, m, degrees, lengths=(3.0, 0.6)):
    X = rng.uniform(0, 8, (m, 2))
    turned = reference.turn(X, np.radians(degrees))
    K = reference.gram(turned, turned, "laplacian", np.array(lengths))
    return X, np.linalg.cholesky(K) @ rng.normal(size=m) + rng.normal(0, 0.1, m)


def test_the_reference_measures_the_first_length_in_the_given_direction():
    steps = reference.turn([[np.sqrt(3), 1], [-1, np.sqrt(3)]], np.radians(30))
    assert_close(steps, 2 * np.eye(2))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("support", "across"), [("point", None), ("box", None), ("box", 60)])
@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_turned_axes_match_the_reference(rng, instruction_set, kernel, support, across, solver):
    gp = fitted(rng, 26, support, across=across, kernel=kernel, solver=solver, **ROTATED)
    dense, X = Dense(gp), queries(rng, gp)
    assert 0.01 < gp.theta_[-1] % (np.pi / 2) < 1.56 or across
    assert_close(gp.log_marginal_likelihood(), dense.objective()[0], 1e-8)
    assert_close(gp.predict_latent(X, return_std=True), with_std(*dense.latent(X)), 1e-6)
    assert_close(gp.predict_latent(X, return_cov=True)[1], dense.latent(X)[1], 1e-6)
    assert_gradient_matches_differences(gp, 1e-6)


@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.parametrize("degrees", [40, 125])
def test_tiles_keep_their_accuracy(rng, support, degrees):
    X, y = valley(rng, 900, degrees)
    table = sqlgp.summarize(X, y, cell_size=(0.4, 0.5)) if support == "box" else (X[:300], y[:300])
    gp = sqlgp.SummaryGP(anisotropic="rotated", nugget=0.01, dispersion=0.02, prior_mean=0)
    gp = gp.fit(table) if support == "box" else gp.fit(*table)
    X = rng.uniform(-1, 9, (400, 2))
    (mean, std), expected = gp.predict(X, return_std=True), with_std(*Dense(gp).latent(X))
    assert np.abs(mean - expected[0]).max() < TILE_MEAN * np.sqrt(gp.amplitude_)
    assert_close(std, expected[1], TILE_STD, entrywise=True)
    tiles = gp._model.predictor.gaussian.posterior.tiles
    assert np.isnan(tiles.score(gp._model.predictor._locate(X), True)[1]).mean() < 0.05


@pytest.mark.parametrize("method", ["refined", "sql"])
@pytest.mark.parametrize("by", [55, 90, 151])
def test_turning_the_data_turns_the_angle_and_changes_no_prediction(rng, method, by):
    X, y = valley(rng, 300, 30)
    points, angle = rng.uniform(0, 8, (50, 2)), -np.radians(by)
    gp = sqlgp.SummaryGP(anisotropic="rotated", method=method).fit(X, y)
    turned = sqlgp.SummaryGP(anisotropic="rotated", method=method)
    turned.fit(reference.turn(X, angle) + 100, y)
    assert abs(gp.angle_ - 30) < 8
    assert gp.length_scale_[0] > 2.5 * gp.length_scale_[1]
    assert gp.theta_[-1] == pytest.approx(np.radians(gp.angle_))
    assert 0 <= turned.angle_ < 180
    assert abs((turned.angle_ - gp.angle_ - by + 90) % 180 - 90) < 0.05
    found = turned.predict(reference.turn(points, angle) + 100, return_std=True)
    assert_close(found, gp.predict(points, return_std=True), 1e-3)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("seed", range(3))
def test_isotropic_data_converge_to_about_equal_lengths(solver, seed):
    X, y = valley(np.random.default_rng(seed), 400, 0, (1.5, 1.5))
    gp = sqlgp.SummaryGP(anisotropic="rotated", solver=solver).fit(X, y)
    assert gp.converged_
    assert 1 <= gp.length_scale_[0] / gp.length_scale_[1] < 1.6


def test_held_lengths_leave_the_angle_to_learn(rng):
    gp = sqlgp.SummaryGP(anisotropic="rotated", length_scale=[0.6, 3]).fit(*valley(rng, 300, 160))
    assert gp.length_scale_.tolist() == [3, 0.6]
    assert abs(gp.angle_ - 160) < 8


@pytest.mark.parametrize(("dim", "metric"), [(1, "euclidean"), (3, "euclidean"), (2, "lonlat")])
def test_only_two_planar_axes_can_turn(rng, dim, metric):
    with pytest.raises(ValueError, match="two planar axes"):
        sqlgp.SummaryGP(anisotropic="rotated", metric=metric).fit(rng.random((9, dim)), range(9))
