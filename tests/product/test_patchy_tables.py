"""No mean comes from a tail that the table does not support."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqlgp
from sqlgp import Areas, SqlgpWarning, SummaryGP
from sqlgp._runtime import loops

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
GRID = np.indices((30, 30)).reshape(2, -1).T + 0.5


def patchy(rng, family, kind, m=250):
    """Values of mean 15, or of 15 in 10,000, and their count."""
    mean = 30 * (rng.random(m) < 0.5) if kind == "half zeros" else rng.gamma(0.3, 50, m)
    if family == "gamma":
        return (mean + 1e-3) * rng.gamma(50, 0.02, m), 50
    if family == "tweedie":
        return rng.gamma(rng.poisson(20 * np.sqrt(mean)), np.sqrt(mean) / 20), 10
    return (rng.poisson(mean), 1) if family == "poisson" else (rng.poisson(mean) / 1e4, 1e4)


@pytest.mark.parametrize(("solver", "cell_size"), [("exact", None), ("vecchia", 1)])
@pytest.mark.parametrize("kind", ["half zeros", "skewed"])
@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gamma", "tweedie"])
def test_the_map_of_a_patchy_table_has_its_mean(rng, family, kind, solver, cell_size):
    (y, count), order = patchy(rng, family, kind), rng.permutation(900)
    gp = SummaryGP(family=family, solver=solver, dispersion=1)
    gp.fit(GRID[order[:250]], y, count=count, cell_size=cell_size)
    assert_allclose(gp.predict(GRID[order[250:]]).mean(), y.mean(), rtol=0.15)
    assert gp.predict([[1e4, 1e4]]) < 2 * y.mean()
    assert_allclose(gp.predict_groups()[y > y.mean()], y[y > y.mean()], rtol=0.2)


@pytest.mark.parametrize("support", ["points", "cells", "areas"])
def test_means_intervals_and_draws_agree(rng, support):
    y, seen = patchy(rng, "poisson", "half zeros")[0], rng.permutation(900) < 250
    areas = Areas.from_points(GRID.repeat(2, 0) + [[-0.3, 0], [0.3, 0]] * 900, np.arange(1800) // 2)
    X = areas[np.flatnonzero(seen)] if support == "areas" else GRID[seen]
    gp = SummaryGP(family="poisson").fit(X, y, cell_size=1 if support == "cells" else None)
    for asked in np.vstack([GRID[~seen][:4], GRID[seen][:4], [[99, 99]]]), areas[np.arange(6)]:
        (mean, std), draws = gp.predict(asked, True), gp.sample(asked, 200_000, random_state=0)
        assert (np.abs(draws.mean(axis=1) - mean) < 5 * std / 200_000**0.5).all()
        assert_allclose(draws.std(axis=1), std, rtol=0.25)
        for level in 0.5, 0.95:
            ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            assert_allclose(gp.predict_interval(asked, level), ends, rtol=0.1)
        new, (low, high) = rng.poisson(draws), gp.predict_interval(asked, count=1)
        assert (np.mean((low[:, None] <= new) & (new <= high[:, None]), axis=1) > 0.945).all()
        assert (high <= 1.35 * np.quantile(new, 0.975, axis=1) + 1).all()


def test_holding_what_was_learned_does_not_bring_the_tail_back(rng):
    y = patchy(rng, "poisson", "half zeros")[0]
    gp = SummaryGP(family="poisson", amplitude=0.3, nugget=10).fit(GRID[:250], y)
    assert_allclose(gp.predict(GRID[:250] + 0.5).mean(), y.mean(), rtol=0.3)


def test_rows_of_count_0_get_what_new_places_do(rng):
    y, count = patchy(rng, "poisson", "half zeros")[0], np.arange(250) % 10 > 0
    gp = SummaryGP(family="poisson").fit(GRID[:250], y, count=count)
    found = np.array(gp.predict_groups(True))[:, ~count]
    assert_allclose(found, gp.predict(GRID[:250][~count], True), rtol=1e-4)


def test_the_total_is_kept_where_large_places_have_higher_rates(rng):
    count = rng.lognormal(8, 1, 900)
    y = rng.poisson(1e-4 * count**1.5) / count
    gp = SummaryGP(family="poisson").fit(GRID[::2], y[::2], count=count[::2])
    assert_allclose(gp.predict(GRID[1::2]) @ count[1::2], y[1::2] @ count[1::2], rtol=0.15)


@both_solvers
@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_a_few_places_are_not_tilted_out_of_their_range(rng, solver, m):
    y, count = rng.uniform(1, 2, m), np.append(1e5, np.full(m - 1, 100))
    found = SummaryGP(family="poisson", solver=solver).fit(GRID[:m], y, count=count).predict(GRID)
    assert 0.7 * y.min() < found.min() <= found.max() < 1.5 * y.max()


@pytest.mark.parametrize("bounds", [(0, 2), (8, np.inf)])
def test_bounded_rows_do_not_tilt_the_map(rng, bounds):
    y = 4 * np.exp(0.5 * np.sin(GRID[:400, 1] / 4)) * rng.gamma(1.5, 1 / 1.5, 400)
    seen = np.where((bounds[0] <= y) & (y <= bounds[1]), np.nan, y)
    gp = SummaryGP(family="gamma").fit(GRID[:400], seen, bounds=bounds)
    assert_allclose(gp.predict(GRID[:400]).mean(), gp.predict_groups().mean(), rtol=0.02)


def test_a_true_slope_carries_rates_above_any_in_the_table(rng):
    x = rng.uniform(0, 1, 200)
    y = rng.poisson(1000 * np.exp(2 * x)) / 1000
    gp = SummaryGP(family="poisson").fit(GRID[:200], y, count=1000, covariates=x)
    low, high = gp.predict_interval(GRID[:1], covariates=[[2.5]])
    assert 0.9 * np.exp(5) < low < np.exp(5) < high < 1.1 * np.exp(5)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_a_covariate_far_outside_its_range_warns_in_every_call(rng, family):
    x, count = rng.uniform(0, 4, (100, 1)), np.arange(100) > 0
    x[0] = 50
    gp = SummaryGP(family=family).fit(GRID[:100], rng.poisson(3, 100), count=count, covariates=x)
    gp.predict(GRID[1:100], covariates=2 * x[1:])
    many, areas = np.resize(x[::-1], (90_000, 1)), Areas.from_points(GRID[:4], [0] * 4, None, x[:4])
    for call in (
        gp.predict_groups,
        lambda: gp.predict(areas),
        lambda: gp.predict(np.resize(GRID, (90_000, 2)), covariates=many),
        lambda: gp.sample(GRID[:2], covariates=x[:2]),
        lambda: gp.predict_interval(GRID[:1], covariates=-x[:1]),
    ):
        with pytest.warns(SqlgpWarning, match="Column 0 of covariates reaches .*, but") as caught:
            call()
        assert len(caught) == 1


def test_the_mean_at_a_far_covariate_stays_near_the_table(rng):
    x, y = rng.lognormal(0, 0.5, 100), rng.poisson(3, 100)
    gp = SummaryGP(family="poisson").fit(GRID[:100], y, covariates=x)
    with pytest.warns(SqlgpWarning):
        mean, plug_in = (f(GRID[:1], covariates=[[50]]) for f in (gp.predict, gp.predict_latent))
    assert mean < max(y.max(), 2 * np.exp(plug_in))


@pytest.mark.parametrize("seed", range(6))
def test_an_extreme_member_does_not_take_its_area(seed):
    rng, X = np.random.default_rng(seed), np.indices((60, 60)).reshape(2, -1).T + 0.5
    area, x = (X // 10).astype(int) @ [6, 1], rng.lognormal(0, 2, (3600, 1))
    areas = Areas.from_points(X, area, covariates=x)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gp = SummaryGP(family="poisson").fit(areas, rng.poisson(200, 36) / 2e4, count=2e4)
    found = gp.predict(X, covariates=x)
    assert_allclose(np.median(found[area == area[found.argmax()]]), 0.01, rtol=0.1)
    assert all("most extreme members" in str(each.message) for each in caught)
    assert found.max() < (0.1 if caught else 0.05)


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian"])
@pytest.mark.parametrize("code", [-9999, 65535, np.nan, np.inf])
def test_a_member_of_weight_0_changes_nothing(rng, family, code, tmp_path):
    area, weights = (GRID // 5).astype(int) @ [6, 1], np.where(np.arange(900) % 50, 200.0, 0)
    x, live = rng.normal(20, 2, (900, 1)) + np.sin(GRID[:, :1]), weights > 0
    y = np.bincount(area, weights * np.exp(0.2 * x[:, 0] - 8)) / np.bincount(area, weights)
    found = []
    for rows in live, slice(None):
        areas = Areas.from_points(
            *(c[rows] for c in (GRID, area, weights, np.where(live[:, None], x, code)))
        )
        SummaryGP(family=family).fit(areas, y, count=5000).save(tmp_path / "model")
        gp = sqlgp.load(tmp_path / "model")
        points = gp.predict(GRID[live], True, covariates=x[live], area=area[live])
        found.append(np.hstack([*points, *gp.predict(areas, True), gp.coef_]))
    assert_allclose(*found, rtol=1e-6)


def test_a_member_that_counts_needs_its_covariates():
    for weights in [1, 1, 1], [0, 0, 1]:  # equal weights stand in for none
        with pytest.raises(ValueError, match=r"Column 0 of covariates is missing.* row 1"):
            Areas.from_points([0, 1, 2], ["a", "a", "b"], weights, [0, np.nan, 1])


def test_many_classes_among_the_members_converge(rng):
    centres, label = rng.uniform(0, 10, (100, 2)), np.arange(100).repeat(60)
    classes = np.eye(41)[rng.integers(0, 41, 6000), 1:]
    areas = Areas.from_points(centres[label] + rng.normal(0, 0.2, (6000, 2)), label, None, classes)
    y = rng.poisson(15 * np.exp(0.5 * np.sin(centres[:, 0]))) / 300
    assert SummaryGP(family="poisson").fit(areas, y, count=300).converged_


@pytest.mark.parametrize("limit", ["_MOST_STEPS", "_MOST_FITS"])
def test_a_loop_that_runs_out_is_not_convergence(rng, monkeypatch, limit):
    monkeypatch.setattr(f"sqlgp._fitting.members.{limit}", 1)
    area, x = (GRID // 5).astype(int) @ [6, 1], rng.normal(np.sin(GRID[:, 0]), 1 + GRID[:, 1] / 30)
    y, areas = np.bincount(area, np.exp(x)) / 25, Areas.from_points(GRID, area, covariates=x)
    with pytest.warns(sqlgp.ConvergenceWarning):
        assert not SummaryGP(family="poisson").fit(areas, y, count=5000).converged_


@pytest.mark.parametrize("module", ["dispersion", "pearson", "roots"])
def test_an_inner_loop_that_runs_out_is_not_convergence(rng, monkeypatch, module):
    X, x = rng.uniform(0, 10, (60, 2)).repeat(8, axis=0), rng.normal(size=480)
    y = rng.poisson(20 * np.exp(np.sin(X[:, 0]) + 0.5 * x)) / 20
    extra = {"covariates": x} if module == "pearson" else {"variance": y * rng.gamma(9, 1 / 9, 480)}
    if module == "roots":  # only a patchy table needs its tilt found
        X, y, extra = GRID[:250], patchy(rng, "poisson", "half zeros")[0], {}
    with monkeypatch.context() as patch:
        patch.setattr(f"sqlgp._likelihoods.{module}.steps", lambda most: loops.steps(1))
        with pytest.warns(sqlgp.ConvergenceWarning):
            assert not SummaryGP(family="poisson").fit(X, y, count=20, **extra).converged_
    assert SummaryGP(family="poisson").fit(X, y, count=20, **extra).converged_


def test_a_row_does_not_depend_on_its_batch(rng):
    gp = SummaryGP(family="poisson").fit(
        GRID[:250], patchy(rng, "poisson", "skewed")[0], cell_size=1
    )
    X = rng.uniform(0, 12, (20, 2))
    assert_array_equal(gp.predict(X, True), np.hstack([gp.predict(x[None], True) for x in X]))
