"""What "refined" adds to the Gaussian algebra, against the reference."""

import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from sqlgp._problem import problem
from tests.dense import Dense, fitted, held_gp, places, queries, with_std
from tests.tolerance import assert_close, assert_gradient_matches_differences

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])


@both_solvers
def test_the_level_is_the_references(rng, solver):
    gp = fitted(rng, 25, "box", solver=solver)
    dense = Dense(gp)
    mean, variance = reference.level_posterior(
        dense.K_known_level, dense.v, dense.s, dense.level_variance
    )
    assert_close(gp.prior_mean_, dense.level + mean, 1e-8)
    assert_close(gp.predict([[1e9, 0]], return_std=True)[1] ** 2, np.array([1.9 + variance]), 1e-8)


def test_the_objective_holds_the_prior_of_each_learned_hyperparameter(rng):
    X, count = rng.uniform(0, 5, (40, 2)), np.full(40, 3)
    y = np.sin(X[:, 0]) + rng.normal(0, 0.3, 40)
    gp = sqlgp.SummaryGP(nugget=0.01).fit(X, y, count=count)
    scales = {
        "amplitude": y.var(),
        "dispersion": 3 * y.var(),
        "length_scale": np.sqrt(12 * X.var(axis=0).sum()),
    }
    priors = sum(
        reference.log_prior(name, getattr(gp, name + "_"), scale) for name, scale in scales.items()
    )
    assert_close(gp.log_marginal_likelihood(), Dense(gp).objective()[0] + priors)
    assert_gradient_matches_differences(gp)

    rates = held_gp(family="poisson", nugget=None).fit(X, np.exp(y), count=count)
    assert rates._model.fit.sites.outlying is None
    held = held_gp(family="poisson", nugget=rates.nugget_).fit(rates.summary_)
    prior = reference.log_prior("nugget", rates.nugget_, 0.25)
    assert_close(rates.log_marginal_likelihood(), held.log_marginal_likelihood() + prior)


def test_rare_successes_get_the_priors_of_rare_events(rng):
    X = rng.uniform(0, 5, (60, 2))
    y = rng.poisson(2 * np.exp(np.sin(X[:, 0]))) / 1e7
    rates, shares = (
        sqlgp.SummaryGP(family=family).fit(X, y, count=1e7) for family in ("poisson", "bernoulli")
    )
    assert_close(shares.predict(X, True), rates.predict(X, True), 0.03, entrywise=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_the_typical_dispersion_and_the_wild_groups_are_the_references(rng, monkeypatch, family):
    calm, wild = [], problem.with_wild_groups
    monkeypatch.setattr(problem, "with_wild_groups", lambda *x: calm.append(x[2]) or wild(*x))
    X, y = rng.uniform(0, 12, 240), rng.gamma(8, 2, 240)
    y[:3] = 200, 400, 1e4
    table = sqlgp.summarize(X, y, cell_size=1)
    fit = sqlgp.SummaryGP(family=family).fit(table)._model.fit
    n, power = table.count, ["gaussian", "poisson", "gamma"].index(family)
    own = if_wild = table.variance / table.values**power
    if family == "gamma":
        own, if_wild = -n * np.log1p(-own / n), own / (1 - own / n)
    typical, factor = reference.typical_dispersion(own, n - 1, if_wild)
    within, group = fit.evidence.likelihood.within, fit.grouping.of_row
    assert factor.max() > 100 > 1.01 > np.median(factor)
    assert_close(within.typical, typical, 1e-8)
    factor = 1 + calm[-1][group] * (factor - 1)
    assert_close(fit.reading.inflation[group], factor, 1e-7, entrywise=True)


@both_solvers
@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.filterwarnings("ignore:.*stand out alone")
def test_an_outlying_effect_is_in_every_answer(rng, solver, support):
    locations, size, _ = places(rng, 21, support)
    y = rng.normal(0, 0.5, 21) + 40 * (np.arange(21) == 0)
    gp = held_gp(kernel="gaussian", nugget=None, amplitude=0.2, prior_mean=0, solver=solver)
    dense = Dense(gp.fit(locations, y, count=4, cell_size=size))
    extra = gp._model.fit.sites.outlying[gp._model.fit.grouping.of_row]
    assert not extra[1:].any()
    assert 0.9 < extra[0] / y[0] ** 2 < 1.1
    variance = reference.leave_one_out(dense.K_uu, dense.v, dense.s)[1][0]

    X = queries(rng, gp)
    K_su, K_ss = dense.prior(X)
    if support == "box":
        inside = reference.cell_effect(X, locations[:1], size, locations[0] - size / 2)
        K_su[:, :1] += extra[0] * inside
        K_ss += extra[0] * inside * inside.T
    dense.K_uu = dense.K_uu + np.diag(extra)
    assert_close(gp.predict_latent(X, return_cov=True), dense.posterior(K_su, K_ss), 1e-7)
    assert_close(gp.predict(X, return_std=True), with_std(*dense.posterior(K_su, K_ss)), 1e-7)
    assert_close(gp.predict_groups(True), with_std(*dense.posterior(dense.K_uu, dense.K_uu)), 1e-7)
    assert_close(
        gp.leave_one_out()[1][0], np.sqrt(variance), 1e-7
    )  # its own effect is not foreseen
    assert_gradient_matches_differences(gp, 1e-6)


@pytest.fixture(scope="module")
def too_rough():
    """The Laplacian kernel on a smooth field with little noise, and new points of that field."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (6000, 2))
    y = np.sin(X[:, 0]) + np.cos(X[:, 1]) + rng.normal(0, 0.05, len(X))
    return sqlgp.SummaryGP().fit(sqlgp.summarize(X[200:], y[200:], cell_size=1)), X[:200]


def test_f_varies_no_more_within_a_cell_than_its_observations_do(too_rough):
    gp, X = too_rough
    model, table = gp._model, gp.summary_
    held = sqlgp.SummaryGP(amplitude=gp.amplitude_).fit(table)  # which is then held to the letter
    dense = Dense(gp)
    within = gp.amplitude_ + gp.nugget_ - dense.K_known_level[0, 0]
    observed = model.predictor._noise.at(model.fit.places.locate(X))
    plain = held.predict(X, True)[1] ** 2
    expected = [
        reference.point_variance(v, 1, within, each)
        for v, each in zip(plain, observed, strict=True)
    ]
    assert 0.2 < np.mean(observed < within) < 1
    assert_close(gp.predict(X, True)[1] ** 2, np.array(expected), 2e-3)


def test_the_local_dispersion_is_a_gamma_model_of_the_variances(too_rough):
    gp, table = too_rough[0], too_rough[0].summary_
    values, count = reference.local_dispersion_table(
        table.variance, table.count - 1, gp.dispersion_
    )
    second = sqlgp.SummaryGP(family="gamma", dispersion=1).fit(table.locations, values, count=count)
    found = gp._model.predictor._noise.of_places[gp._model.fit.grouping.of_row]
    # That model is fitted only roughly, from ten neighbours.
    assert_close(found, gp.dispersion_ * second.predict_groups(), 0.03, entrywise=True)


def test_every_answer_agrees_on_the_reduced_variance(without_tiles, too_rough):
    gp, X = too_rough
    std, covariance = gp.predict(X, True)[1], gp.predict_latent(X, return_cov=True)[1]
    assert_close(np.diag(covariance), std**2)
    assert np.linalg.eigvalsh(covariance).min() > 0
    widths = [np.diff(gp.predict_interval(X, count=n), axis=0)[0] for n in (1, 10, None)]
    assert (np.diff(widths, axis=0) <= 0).all()
    assert_close(widths[-1], 2 * 1.959963984540054 * std)
