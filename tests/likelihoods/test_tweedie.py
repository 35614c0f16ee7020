"""Amounts with exact zeros."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import sqlgp
from bench.simulate import tweedie
from sqlgp import SummaryGP
from sqlgp._likelihoods import FAMILIES
from sqlgp._likelihoods.intervals import statistic_quantile
from tests.tolerance import assert_gradient_matches_differences

TWEEDIE = FAMILIES["tweedie"]
GRID = np.indices((12, 12)).reshape(2, -1).T + 0.5
MEAN = 100 * np.exp(0.6 * np.sin(GRID[:, 0] / 2) + 0.4 * np.cos(GRID[:, 1] / 3))


def jumps(rate):
    """The numbers of jumps that matter, and their probabilities."""
    k = np.arange(1, int(rate + 12 * rate**0.5 + 40))
    return k, stats.poisson.pmf(k, rate)


@pytest.mark.parametrize("rate", [0.01, 1, 30, 900, 1100, 4e4])
def test_the_density_and_its_tails_are_those_of_a_sum_of_jumps(rate):
    mu, n, (k, chance) = 7.0, np.array([3.0]), jumps(rate)
    dispersion, law = 2 * 3 * mu**0.5 / rate, stats.gamma(k, scale=mu / rate)
    for y in np.maximum(mu * (1 + np.array([[-2], [0], [3]]) * (2 / rate) ** 0.5), 0.1):
        normaliser, slope = TWEEDIE.log_normaliser(y, n, dispersion)
        found = normaliser - n / dispersion * TWEEDIE.half_deviance(np.log([mu]), y)
        assert_allclose(found, np.log(chance @ law.pdf(y)), atol=1e-7)
        up, down = (TWEEDIE.log_normaliser(y, n, dispersion * np.exp(h))[0] for h in (1e-4, -1e-4))
        assert_allclose(slope, (up - down) / 2e-4, rtol=1e-5)
        at = TWEEDIE.thresholds(y, y, n, dispersion, False)[1], np.log([mu]), n, dispersion
        assert_allclose(TWEEDIE.survival(*at), chance @ law.sf(y), atol=1e-6)
        assert_allclose(TWEEDIE.cdf(*at), 1 - chance @ law.sf(y), atol=1e-6)


@pytest.mark.parametrize("rate", [1e-4, 0.03, 0.3, 4, 900, 1e13])
@pytest.mark.parametrize("std", [1e-3, 0.3, 2])
def test_the_ends_of_an_interval_leave_the_stated_tails(rng, rate, std):
    dispersion = 4 * 5**0.5 / rate
    new = tweedie(5 * np.exp(rng.normal(0, std, 100_000)), 2, dispersion, rng)
    for share in 0.025, 0.975:
        columns = np.array([[np.log(5)], [std**2], [2], [dispersion]])
        end = statistic_quantile(TWEEDIE, special.ndtri(share), *columns, False)
        assert np.mean(new < end) - 0.002 < share < np.mean(new <= end) + 0.002


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("given", ["means", "variances", "rows", "covariates"])
@pytest.mark.parametrize(("dispersion", "rows"), [(1000, 30), (60, 5)])
def test_the_dispersion_the_total_and_the_intervals_are_right(rng, solver, given, dispersion, rows):
    X, mean = GRID.repeat(rows, axis=0), MEAN.repeat(rows)
    y, new = (tweedie(mean, 1, dispersion, rng) for _ in range(2))
    table, x = sqlgp.summarize(X, y, cell_size=1), None
    if given == "means":
        table = sqlgp.Summary(table.locations, table.values, table.count)
    elif given != "variances":
        x = rng.normal(size=len(y)) if given == "covariates" else None
        table = sqlgp.Summary(X, y, 1, covariates=x)
    gp = SummaryGP(family="tweedie", solver=solver).fit(table)
    assert_allclose(gp.dispersion_, dispersion, rtol=0.35)
    assert_allclose(gp.predict(X, covariates=x).mean(), y.mean(), rtol=0.07)
    low, high = gp.predict_interval(X, count=1, covariates=x)
    assert not low.any()
    assert 0.96 < np.mean(new <= high) < 0.99


@pytest.mark.parametrize("method", ["refined", "sql"])
@pytest.mark.parametrize(("unit", "exposure"), [(1e-9, 1), (1e12, 1), (1, 1e6)])
@pytest.mark.filterwarnings("ignore::sqlgp.BoundaryWarning")
def test_units_change_nothing(rng, method, unit, exposure):
    count, found = rng.uniform(0.5, 2, 144), []
    y = tweedie(MEAN, count, 20, rng)
    for a, b in (1, 1), (unit, exposure):
        gp = SummaryGP(family="tweedie", method=method).fit(GRID, a * y, count=b * count)
        answers = *gp.predict(GRID + 0.3, True), *gp.predict_interval(GRID, count=5 * b)
        found.append(np.append(np.divide(answers, a), gp.dispersion_ / (b * a**0.5)))
    assert_allclose(*found, rtol=1e-3, atol=1e-3)


def test_the_published_plug_in_moves_zeros_by_about_half_an_event(rng):
    y = tweedie(MEAN, 1, 45, rng)
    with pytest.warns(sqlgp.BoundaryWarning):
        gp = SummaryGP(family="tweedie", method="sql").fit(GRID, y)
    assert 0.7 < gp.predict(GRID).mean() / y.mean() < 2.5


def test_the_gradient_matches_differences(rng):
    y = tweedie(MEAN[:40], 1, 20, rng)
    assert_gradient_matches_differences(SummaryGP(family="tweedie").fit(GRID[:40], y), 1e-5)


@pytest.mark.parametrize("hidden", ["small", "small but not 0", "large"])
def test_bounds_keep_the_total(rng, hidden):
    y = tweedie(MEAN, 1, 8, rng)
    low, high = {"small": (0, 60), "small but not 0": (1e-9, 60), "large": (250, np.inf)}[hidden]
    seen = np.where((low <= y) & (y <= high), np.nan, y)
    whole, part = (
        SummaryGP("matern52", "tweedie").fit(GRID, x, bounds=(low, high)) for x in (y, seen)
    )
    assert np.isnan(seen).sum() > 10
    assert_allclose(part.predict_groups().mean(), whole.predict_groups().mean(), rtol=0.07)
    assert_allclose(part.predict(GRID + 0.5).mean(), whole.predict(GRID + 0.5).mean(), rtol=0.07)
    assert_gradient_matches_differences(part, 1e-4)


def test_residuals_are_standard_normal_though_most_values_are_0(rng):
    y = tweedie(MEAN, 1, 50, rng)
    gp = SummaryGP(family="tweedie").fit(GRID, y)
    plotted = sqlgp.plot.residuals(gp, Figure().subplots()).collections[0].get_offsets()[:, 1]
    assert stats.kstest(np.asarray(plotted), "norm").pvalue > 0.01
    # A check puts each 0 in the middle of its probability, and agrees on all the other values.
    listed = sqlgp.diagnostics.check(gp).residuals
    assert np.abs(listed[y > 0, None] - plotted).min(axis=1).max() < 1e-6
    assert (listed[y == 0] < 0).all()


@pytest.mark.parametrize("y", [[0, 0, 0, 0], [0, 0, 50, 0], [3, 3, 3, 3], [7]])
def test_degenerate_tables_give_finite_amounts(y):
    gp = SummaryGP(family="tweedie").fit(GRID[: len(y)], y)
    answers = np.hstack([*gp.predict(GRID, True), *gp.predict_interval(GRID, count=1)])
    assert ((answers >= 0) & (answers < 1e4)).all()


def test_values_outside_a_family_name_the_one_that_takes_them():
    with pytest.raises(ValueError, match=r"row 1.*use 'tweedie'"):
        SummaryGP(family="gamma").fit(GRID[:3], [1, 0, 2])
    with pytest.raises(ValueError, match=r"row 2.*cannot be negative"):
        SummaryGP(family="tweedie").fit(GRID[:3], [1, 0, -2])
    with pytest.raises(ValueError, match="row 0 are negative"):
        SummaryGP(family="tweedie").fit(GRID[:2], [np.nan, 1], bounds=(-2, -1))
