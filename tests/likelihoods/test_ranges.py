"""Rows whose value is known only to lie within bounds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import special, stats

import sqlgp
from sqlgp import reference
from sqlgp._data.pooling import Pooled
from sqlgp._likelihoods import Bounds, Normal, get_family
from sqlgp._likelihoods.ranges import Ranges
from tests.dense import Dense, held_gp, places, statistics
from tests.tables import every_family
from tests.tolerance import assert_close, assert_gradient_matches_differences

INF = np.inf
both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
SAMPLES = {
    "gaussian": lambda rng, f, size: rng.normal(f, 1, size).mean(axis=0),
    "poisson": lambda rng, f, size: rng.poisson(np.exp(f), size).mean(axis=0),
    "bernoulli": lambda rng, f, size: rng.binomial(1, special.ndtr(f), size).mean(axis=0),
    "gamma": lambda rng, f, size: rng.exponential(np.exp(f), size).mean(axis=0),
    "laplace": lambda rng, f, size: np.median(rng.laplace(f, 1, size), axis=0),
}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "gamma"])
@pytest.mark.parametrize("ends", [(0.2, 0.8), (-INF, 0.4), (0.6, INF)])
def test_the_references_probability_is_that_of_simulated_groups(rng, family, ends):
    values = SAMPLES[family](rng, -0.1, (5, 100_000))
    share = np.mean((values >= ends[0]) & (values <= ends[1]))
    assert reference.range_probability(family, *ends, 5, [-0.1])[0] == pytest.approx(
        share, abs=6e-3
    )


@every_family
@pytest.mark.parametrize("ends", [(0.2, 0.8), (-INF, 0.4), (0.6, INF), (0.4, 0.41)])
@pytest.mark.parametrize("n", [5, 105])
@pytest.mark.parametrize(("mean", "variance"), [(0, 1), (-0.6, 0.01), (-3, 0.8), (0.5, 9)])
def test_the_quadrature_matches_a_fine_grid(family, ends, n, mean, variance):
    one = np.ones(1)
    bounds = Bounds(np.zeros(1, dtype=int), ends[0] * one, ends[1] * one)
    ranges = Ranges(get_family(family), Pooled(0.5 * one, n * one, None), bounds, True)
    found = ranges.tilted(Normal(mean * one, variance * one), 1.0, False, False)
    f, step = np.linspace(mean - 9 * variance**0.5, mean + 9 * variance**0.5, 12_001, retstep=True)
    with np.errstate(under="ignore"):
        mass = reference.range_probability(family, *ends, n, f) * stats.norm.pdf(
            f, mean, variance**0.5
        )
    if mass.sum() * step < 1e-8:  # the reference's subtraction has then lost too many digits
        assert found.log_mass[0] < np.log(1.01e-8)
        return
    first = np.average(f, weights=mass)
    second = np.average((f - first) ** 2, weights=mass)
    assert found.log_mass[0] == pytest.approx(np.log(mass.sum() * step), abs=1e-5)
    assert found.mean[0] == pytest.approx(first, abs=1e-5 * second**0.5)
    assert found.variance[0] == pytest.approx(second, rel=1e-4)


def test_a_cliff_far_from_its_cavity_gives_a_truncated_normal():
    one = np.ones(1)
    bounds = Bounds(np.zeros(1, dtype=int), 30 * one, INF * one)
    ranges = Ranges(get_family("gaussian"), Pooled(30 * one, 1e14 * one, None), bounds, True)
    found = ranges.tilted(Normal(0 * one, one), 1.0, False, False)
    assert_close(found.mean[0], stats.truncnorm.mean(30, INF), 1e-8)
    assert_close(found.variance[0], stats.truncnorm.var(30, INF), 1e-4)


def partly_hidden(rng, family, m=10):
    """The last rows are bounded, and two of them share a place with the first."""
    locations, _, _ = places(rng, m, "point")
    values, count = statistics(rng, m, family)
    locations[-2:], values[-4:], count[-4:] = locations[0], np.nan, 5
    low, high = np.full((2, m), np.nan)
    low[-4:], high[-4:] = [0.2, -INF, 0.6, 0.2], [0.8, 0.4, INF, 0.8]
    return sqlgp.Summary(locations, values, count, bounds=(low, high))


@both_solvers
@every_family
def test_a_fit_matches_the_references_expectation_propagation(rng, solver, family):
    table = partly_hidden(rng, family)
    gp = held_gp(family=family, solver=solver, dispersion=1, prior_mean=0, amplitude=0.5).fit(table)
    dense, (low, high), y, n = Dense(gp), table.bounds, table.values, table.count.astype(int)
    K = dense.field(dense.groups, dense.groups)
    K += gp.nugget_ * (table.locations[:, None] == table.locations).all(axis=2)

    def log_likelihood(j, f):
        if np.isnan(y[j]):
            chance = reference.range_probability(family, low[j], high[j], int(n[j]), f)
            return np.log(np.maximum(chance, 1e-300))
        if family == "poisson":
            return stats.poisson.logpmf(round(y[j] * n[j]), n[j] * np.exp(f))
        if family == "bernoulli":
            return stats.binom.logpmf(round(y[j] * n[j]), n[j], special.ndtr(f))
        if family == "gamma":
            return stats.gamma.logpdf(y[j], n[j], scale=np.exp(f) / n[j])
        return stats.norm.logpdf(y[j], f, n[j] ** -0.5)

    v, s, evidence = reference.expectation_propagation(K, log_likelihood)
    mean, variance = reference.leave_one_out(K, v, s)
    assert_close(gp.leave_one_out(), (mean, np.sqrt(variance)), 1e-5)
    assert_close(gp.log_marginal_likelihood(), evidence, 1e-6)


@every_family
def test_the_gradient_matches_differences(rng, family):
    gp = held_gp(family=family).fit(partly_hidden(rng, family))
    assert_gradient_matches_differences(gp, 1e-4)


def field(rng, m=300):
    X = rng.uniform(0, 10, (m, 2))
    return X, np.sin(X[:, 0]) + np.cos(X[:, 1] / 2)


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "gamma", "laplace"])
@pytest.mark.parametrize("side", ["top", "bottom"])
def test_bounds_beat_dropping_and_clamping_a_third_of_the_values(rng, solver, family, side):
    X, f = field(rng)
    y = SAMPLES[family](rng, f, (9, len(f)))
    limit = np.quantile(y, 2 / 3 if side == "top" else 1 / 3)
    hidden, bounds = (y > limit, (limit, INF)) if side == "top" else (y < limit, (-INF, limit))
    gp = sqlgp.SummaryGP("matern52", family, solver=solver)

    def error(values, count=9, **more):
        gp.fit(X, values, count=count, **more)
        return np.sqrt(np.mean((gp.predict_latent(X) - f)[hidden] ** 2))

    others = error(y, 9 * ~hidden), error(np.where(hidden, limit, y))
    assert error(np.where(hidden, np.nan, y), bounds=bounds) < 0.6 * min(others)
    assert gp.converged_
    assert 0.75 < gp.dispersion_ / gp.fit(X, y, count=9).dispersion_ < 1.25


@every_family
def test_a_table_of_bands_alone_can_be_fitted(rng, family):
    X, f = field(rng, 150)
    low = np.floor(SAMPLES[family](rng, f / 2, (20, len(f))) * 4) / 4
    gp = sqlgp.SummaryGP(family=family).fit(X, low * np.nan, count=20, bounds=(low, low + 0.249))
    assert np.sqrt(np.mean((gp.predict_latent(X) - f / 2) ** 2)) < 0.2


@every_family
def test_equal_bounds_are_the_value_and_open_ones_a_count_of_0(rng, family):
    X, (y, n) = rng.random((12, 2)), statistics(rng, 12, family)
    gp, at = held_gp(family=family, dispersion=1, prior_mean=0.2), np.arange(12)
    expected = gp.fit(X, y, count=n * (at != 1)).predict_groups(True)
    ends = np.where(at == 1, -INF, y), np.where(at == 1, INF, y)
    gp.fit(X, np.where(at < 2, np.nan, y), count=n, bounds=ends)
    assert_close(gp.predict_groups(True), expected, 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_custom_family_takes_bounds_through_its_link(rng, sign):
    X, f = field(rng, 40)
    family = sqlgp.Family(lambda y: sign * np.log(y), lambda f: np.exp(sign * f), lambda y: 1)
    f = np.where(f > 0, f, np.nan)
    gp = held_gp(family=family, prior_mean=0).fit(X, np.exp(f), bounds=(0, 1))
    expected = held_gp(prior_mean=0).fit(X, f, bounds=(-INF, 0)).predict_latent(X)
    assert_close(sign * gp.predict_latent(X), expected, 1e-5)
    with pytest.raises(ValueError, match="outside the domain"):
        gp.fit(X, np.exp(f), bounds=(-1, 1))


def test_suppressed_age_bands_in_cells_are_fitted_saved_and_merged(rng, tmp_path):
    X, band = np.indices((8, 8)).reshape(2, -1).T.repeat(3, axis=0), np.tile([0, 1, 2], 64)
    events = rng.poisson(50 * np.exp(np.sin(X[:, 0] / 2) + band - 3))
    rates = np.where((events >= 1) & (events <= 9), np.nan, events / 50)
    first, second = (
        sqlgp.Summary(X[at], rates[at], 50, None, 1, covariates=band[at], bounds=(0.02, 0.18))
        for at in (band == 0, band > 0)
    )
    gp = sqlgp.SummaryGP(family="poisson").fit(first.merge(second))
    assert np.isnan(gp.summary_.values).sum() == np.isnan(rates).sum() > 80
    assert abs(gp.coef_[0] - 1) < 2 * gp.coef_std_[0] < 0.1
    assert 50 * gp.predict_groups().sum() == pytest.approx(events.sum(), rel=0.03)
    assert gp.score(gp.summary_) > 0.8
    gp.save(tmp_path / "model")
    assert_array_equal(sqlgp.load(tmp_path / "model").predict_groups(True), gp.predict_groups(True))


@pytest.mark.parametrize(
    ("family", "bounds", "message"),
    [
        ("poisson", None, "missing .* row 1.*bounds"),
        ("poisson", (0.9, 0.1), r"row 1 .*\(0.9, 0.1\) are reversed"),
        ("poisson", (np.nan, 0.1), "row 1 .*missing there too"),
        ("poisson", (INF, INF), "row 1 .*hold no number"),
        ("poisson", (0.11, 0.19), "row 1 hold no whole number"),
        ("poisson", (1e-7, 9e-7), "row 1 hold no whole number"),
        ("poisson", (-2, -1), "row 1 are negative"),
        ("bernoulli", (2, 9), "row 1 hold no proportion"),
        ("gamma", (-1, 0), "row 1 hold no positive mean"),
        ("gaussian", 3, "must be a pair"),
        ("gaussian", ([1, 2], 3), "each of the 3 rows"),
    ],
)
def test_bad_bounds_are_an_error_that_names_the_row(family, bounds, message):
    with pytest.raises(ValueError, match=message):
        sqlgp.SummaryGP(family=family).fit(np.eye(3), [0.2, None, 0.4], count=10, bounds=bounds)


def test_bounds_are_read_only_where_a_value_is_missing():
    gp, X = sqlgp.SummaryGP(family="poisson"), np.eye(3)
    expected = gp.fit(X, [0.2, None, 0.4], count=10, bounds=(0.1, 0.9)).predict_groups()
    frame = pd.DataFrame({"low": [7, 0.1, None], "high": ["n/a", 0.9, None]})
    for bounds in frame, (frame.low, frame.high):
        gp.fit(X, [0.2, None, 0.4], count=10, bounds=bounds)
        assert_array_equal(gp.predict_groups(), expected)
    # Events that are not whole may lie between two whole numbers.
    assert gp.fit(X, [0.23, None, 0.4], count=10, bounds=(0.11, 0.19)).converged_
    with pytest.raises(ValueError, match="'sql' takes no bounds"):
        gp.set_params(method="sql").fit(X, [0.2, None, 0.4], count=10, bounds=(0.1, 0.9))


@pytest.mark.parametrize("low", [0, 1])
def test_bounds_left_as_numbers_of_events_give_a_warning(rng, low):
    X, count = rng.uniform(0, 5, (40, 2)), rng.integers(500, 5000, 40)
    events = rng.poisson(0.005 * count)
    rates = np.where(events < 10, np.nan, events / count)
    gp = sqlgp.SummaryGP(family="poisson")
    with pytest.warns(sqlgp.SqlgpWarning, match="reach 9.*divide them by count"):
        gp.fit(X, rates, count=count, bounds=(low, 9))
    # Any warning is an error here: a limit on the rate itself, and a top code, are both sound.
    gp.fit(X, 1000 * rates, count=count / 1000, bounds=(low, 9))
    gp.fit(X, rates, count=count, bounds=(0.01, np.inf))
