import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import sqlgp
from sqlgp import reference
from sqlgp._likelihoods import Normal, get_family
from sqlgp._likelihoods.ep import tilted_moments
from tests.dense import Dense, held_gp, places, queries, with_std
from tests.tolerance import assert_close, assert_gradient_matches_differences

both_families = pytest.mark.parametrize("family", ["poisson", "bernoulli"])
every_family = pytest.mark.parametrize("family", ["poisson", "bernoulli", "gamma"])
both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])


def log_likelihood(family, events, n, f):
    """Without the terms free of f."""
    if family == "gamma":
        return -n * f - events * np.exp(np.minimum(-f, 200))
    if family == "poisson":
        return events * f - n * np.exp(np.minimum(f, 200))
    return events * special.log_ndtr(f) + (n - events) * special.log_ndtr(-f)


def small_counts(rng, family, support, m=10, **arguments):
    """A fit on a few events a group, among them none and, of the trials, all."""
    locations, size, suited = places(rng, m, support)
    count = rng.integers(1, 7, m)
    events = np.concatenate([[0, count[1]], rng.binomial(count[2:], 0.4)])
    if family == "gamma":
        events = rng.gamma(count)
    gp = held_gp(family=family, **(suited | {"dispersion": 1.0} | arguments))
    return gp.fit(locations, events / count, count=count, cell_size=size), events


def propagated(gp, family, events):
    """The dense model with the reference's sites, and its evidence."""
    with np.errstate(all="ignore"):  # the plug-in sites, which are about to be replaced
        dense = Dense(gp)
    n = dense.count
    if family == "gamma":
        constant = special.xlogy(n, events) - special.gammaln(n) - np.log(events / n)
    elif family == "poisson":
        events = events + n / n.sum() / 2  # the level's prior
        constant = events * np.log(n) - special.gammaln(events + 1)
    else:
        events, n = events + n / n.sum() / 2, n + n / n.sum()
        constant = special.gammaln([n + 1, events + 1, n - events + 1]).T @ [1, -1, -1]
    dense.v, dense.s, evidence = reference.expectation_propagation(
        dense.K_uu,
        lambda j, f: log_likelihood(family, events[j], n[j], dense.level + f) + constant[j],
    )
    return dense, evidence


@every_family
@pytest.mark.parametrize("support", ["point", "box", "patch"])
def test_sites_evidence_and_predictions_equal_the_reference(rng, family, support):
    gp, events = small_counts(rng, family, support, kernel="gaussian")
    dense, evidence = propagated(gp, family, events)
    value, gradient = gp.log_marginal_likelihood(eval_gradient=True)
    assert_close(value, evidence)
    # The fit iterates until the sites are within 1e-6 of a standard deviation.
    assert_close(gradient[:-1], dense.objective()[1][:-1], 1e-6)
    assert_close(gp.leave_one_out(), dense.leave_one_out(), 1e-6)

    X = queries(rng, gp)
    mean, std = with_std(*dense.latent(X))
    if support == "point":
        assert_close(gp.predict_latent(X, return_std=True), (mean, std), 1e-6)
        return
    # The first two queries lie in the first cell.
    within = gp.amplitude_ + gp.nugget_ - np.diag(dense.K_known_level).mean()
    variance = reference.point_variance(std**2, np.inf, within, probit=family == "bernoulli")
    assert_close(gp.predict_latent(X, return_std=True)[1], np.sqrt(variance), 1e-6)
    offsets, weights = np.polynomial.legendre.leggauss(6)
    nodes = (
        dense.locations[0]
        + np.array(list(itertools.product(offsets / 2, repeat=2))) * dense.cell_size
    )
    weights = np.outer(weights, weights).ravel() * (
        np.cos(np.radians(nodes[:, 1])) if support == "patch" else 1
    )
    g = special.ndtr if family == "bernoulli" else np.exp
    expected = reference.points_of_cell(
        mean[:2], dense.latent(nodes)[0], weights / weights.sum(), gp.predict_groups()[0], g, within
    )
    assert_close(gp.predict(X[:2]), expected, 1e-6)


@every_family
@pytest.mark.parametrize(("support", "dispersion"), [("point", 2.5), ("box", 1.0)])
def test_the_gradient_of_the_evidence_matches_differences(rng, family, support, dispersion):
    gp, _ = small_counts(rng, family, support, dispersion=dispersion)
    assert_gradient_matches_differences(gp, 1e-6)


@both_families
def test_a_dispersion_divides_events_and_count(rng, family):
    gp, _ = small_counts(rng, family, "point", dispersion=2.5)
    table = gp.summary_
    thinned = held_gp(family=family, dispersion=1.0)
    thinned.fit(table.locations, table.values, count=table.count / 2.5)
    assert_close(gp.predict_groups(True), thinned.predict_groups(True), 1e-6)


def tilted_by_quadrature(family, events, n, mu, variance):
    def log_density(f):
        return log_likelihood(family, events, n, f) - (f - mu) ** 2 / (2 * variance)

    mode = optimize.minimize_scalar(lambda f: -log_density(f), bounds=(-60, 30)).x
    peak, reach = log_density(mode), 12 * np.sqrt(variance)
    low, high = (
        optimize.brentq(lambda x: log_density(mode + x) - peak + 40, 0, end)
        for end in (-reach, reach)
    )
    scale = high - low
    mass, first, second = integrate.quad_vec(
        lambda x: np.exp(log_density(mode + x) - peak) * (x / scale) ** np.arange(3),
        low,
        high,
        epsrel=1e-7,
        points=[0],
    )[0]
    return (
        peak + np.log(mass / np.sqrt(2 * np.pi * variance)),
        mode + scale * first / mass,
        scale**2 * (second / mass - (first / mass) ** 2),
    )


@every_family
@pytest.mark.parametrize(
    ("events", "n"), [(0, 1), (1, 1), (0, 1e-3), (0, 1e7), (1, 1e7), (3e6, 1e7), (1e7, 1e7)]
)
def test_tilted_moments_equal_adaptive_quadrature_on_harsh_cases(family, events, n):
    events = events or (1e-6 * n if family == "gamma" else 0)
    for mu, variance in itertools.product([-12.0, 0.0, 4.0], [1e-3, 1.0, 25.0]):
        log_mass, mean, spread = tilted_by_quadrature(family, events, n, mu, variance)
        columns = np.array([[events / n], [n], [mu], [variance], [mu]], dtype=float)
        found = tilted_moments(get_family(family), *columns[:2], Normal(*columns[2:4]), columns[4])
        # A tenth of the 1e-4 at which a fit takes its sites to have converged.
        assert abs(found.log_mass.item() - log_mass) < 1e-5
        assert abs(found.mean.item() - mean) < 1e-5 * np.sqrt(spread)
        assert_close(np.sqrt(found.variance.item()), np.sqrt(spread), 1e-5)


@both_families
@pytest.mark.parametrize(("events", "n"), [(0, 1), (0, 1000), (2, 5)])
def test_a_lone_groups_smoothed_value_is_its_exact_posterior(family, events, n):
    gp = held_gp(family=family, amplitude=4.0, nugget=0, dispersion=1.0, prior_mean=-1.0)
    gp.fit([[0.0]], [events / n], count=[n])
    f = np.linspace(-25, 15, 4001)
    mass = np.exp(log_likelihood(family, events, n, f) - (f + 1) ** 2 / 8)
    g = np.exp(f) if family == "poisson" else special.ndtr(f)
    mean = np.average(g, weights=mass)
    std = np.sqrt(np.average((g - mean) ** 2, weights=mass))
    assert_close(np.ravel(gp.predict_groups(True)), np.array([mean, std]), 1e-6)


def grid(across):
    return np.indices((across, across)).reshape(2, -1).T + 0.5


@both_families
@both_solvers
@pytest.mark.parametrize("count", [1, 1000, 10**7])
def test_a_region_without_events_converges_and_keeps_the_total(rng, family, solver, count):
    X = grid(10)
    empty = X[:, 0] < 5
    events = rng.binomial(count, np.where(empty, 0, 0.5 + 0.2 * np.sin(X[:, 1])))
    gp = sqlgp.SummaryGP(family=family, solver=solver)
    gp.fit(X, events / count, count=np.full(100, count), cell_size=1.0)
    rate, std = gp.predict_groups(return_std=True)
    assert gp.converged_
    assert (std > 0).all()
    assert 0 < rate[empty].max() * count < 3  # seeing none rules out more, at the 95% level
    assert abs(rate.sum() * count - events.sum()) < np.sqrt(events.sum())
    assert gp.predict(X)[empty].max() < rate[~empty].mean()


@both_solvers
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("bernoulli", 0), ("bernoulli", 1)])
@pytest.mark.parametrize("count", [1, 10**7])
def test_a_table_wholly_on_the_boundary_leaves_about_one_event(family, value, solver, count):
    gp = sqlgp.SummaryGP(family=family, solver=solver)
    gp.fit(grid(6), np.full(36, value), count=np.full(36, count), cell_size=1.0)
    for rate in (gp.predict_groups(), gp.predict(grid(6))):
        assert 0 < np.abs(rate - value).sum() * count < 1


@both_families
@pytest.mark.parametrize("count", [1e7, 1e12, 1e15])
def test_huge_counts_give_the_plug_in(rng, family, count):
    X, y = grid(5), rng.uniform(0.1, 0.9, 25)
    refined, published = (
        held_gp(family=family, method=method, prior_mean=-0.3).fit(X, y, count=np.full(25, count))
        for method in ("refined", "sql")
    )
    assert_close(
        refined.predict_latent(X + 0.3, True), published.predict_latent(X + 0.3, True), 1e-6
    )
    assert_close(refined.predict_groups(True), published.predict_groups(True), 1e-5)


@both_families
def test_counts_of_one_and_of_ten_million_mix(rng, family):
    X, count = grid(9), np.where(np.arange(81) % 2, 1, 10**7)
    truth = special.ndtr(np.sin(X[:, 0] / 2) * np.cos(X[:, 1] / 3) - 1)
    gp = sqlgp.SummaryGP("matern52", family).fit(X, rng.binomial(count, truth) / count, count=count)
    rate, std = gp.predict_groups(return_std=True)
    assert np.abs(stats.zscore(truth) - stats.zscore(rate)).max() < 0.2
    assert (np.abs(rate - truth) < 4 * std).all()
