import numpy as np
import pytest
from scipy import integrate, special, stats

import sqlgp
from sqlgp._likelihoods import get_family
from tests.dense import FAMILIES, fitted, held_gp, queries
from tests.tolerance import assert_close

LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))

# Some raw rows, and the log-likelihood of a row at latent value f and dispersion d.
MODELS = {
    "gaussian": ([0.3, -1.0, 2.5], lambda y, f, d: stats.norm.logpdf(y, f, np.sqrt(d))),
    "poisson": ([0, 4, 1, 2], lambda y, f, d: stats.poisson.logpmf(y, np.exp(f)) / d),
    "bernoulli": ([0, 1, 0, 0, 0], lambda y, f, d: stats.bernoulli.logpmf(y, special.ndtr(f)) / d),
    "gamma": ([0.2, 3.0, 1.9], lambda y, f, d: stats.gamma.logpdf(y, 1 / d, scale=d * np.exp(f))),
    LOGIT: ([0, 1, 1], lambda y, f, d: stats.bernoulli.logpmf(y, special.expit(f)) / d),
}


def site(family, value, count):
    """The s and v that the published method gives a lone group, read off its posterior."""
    gp = held_gp(family=family, method="sql", amplitude=1.0, nugget=0, prior_mean=0.0)
    mean, std = gp.fit([[0.0]], [value], count=[count]).predict_latent([[0.0]], return_std=True)
    gain = 1 - std.item() ** 2
    return mean.item() / gain, 1 / gain - 1


@pytest.mark.parametrize("family", MODELS, ids=lambda f: f if isinstance(f, str) else "custom")
def test_s_and_v_are_the_peak_and_inverse_hessian_of_the_log_likelihood(family):
    y, log_likelihood = MODELS[family]
    (s, v), h = site(family, np.mean(y), len(y)), 1e-3
    left, peak, right = (log_likelihood(y, f, 0.8).sum() for f in (s - h, s, s + h))
    assert abs(right - left) / (2 * h) * v < 1e-6
    assert_close(v, h * h / (2 * peak - left - right), 1e-6)


def test_the_laplace_v_is_the_variance_of_a_large_samples_median():
    n = 1_000_001
    shares = stats.beta((n + 1) / 2, (n + 1) / 2).ppf((np.arange(20_000) + 0.5) / 20_000)
    medians = stats.laplace(2.0, np.sqrt(0.8)).ppf(shares)
    assert_close(site("laplace", 2.0, n), (medians.mean(), medians.var()), 3e-3)


@pytest.mark.parametrize(
    ("family", "value", "moved"),
    [("poisson", 0, 0.05), ("bernoulli", 0, 0.05), ("bernoulli", 1, 0.95)],
)
def test_the_published_method_moves_a_boundary_value_by_half_an_event(family, value, moved):
    with pytest.warns(sqlgp.BoundaryWarning, match="half an event"):
        found = site(family, value, 10)
    assert_close(found, site(family, moved, 10))


def moments_by_quadrature(g, mu, std):
    def expect(of):
        def integrand(z):
            return of(g(np.array(mu + std * z))) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(integrand, -20, 20, points=[-4, 0, 4], epsabs=0, epsrel=1e-10)[0]

    mean = expect(lambda x: x)
    return mean, np.sqrt(expect(lambda x: (x - mean) ** 2))


@pytest.mark.parametrize("name", [*FAMILIES, pytest.param(LOGIT, id="custom")])
@pytest.mark.parametrize(
    ("mu", "std"), [(0.3, 1e-4), (-1.2, 0.7), (2.0, 1.5), (-7.0, 0.3), (-3, 3)]
)
def test_mean_and_std_of_g_equal_numerical_integration(name, mu, std):
    family, arguments = get_family(name), (np.array([mu], dtype=float), np.array([std**2.0]))
    found = family.mean(*arguments).item(), family.std(*arguments).item()
    rtol = 1e-6 if name is LOGIT else 1e-8  # a custom family has a rule in place of a formula
    assert_close(found, moments_by_quadrature(family.inverse_link, mu, std), rtol)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("method", ["sql", "refined"])
@pytest.mark.usefixtures("without_ceiling")
def test_predict_is_the_mean_of_g_when_refined_and_g_of_the_mean_when_published(rng, name, method):
    gp = fitted(rng, 15, "box", family=name, method=method)
    g = {"poisson": np.exp, "gamma": np.exp, "bernoulli": special.ndtr}.get(name, np.positive)
    X = queries(rng, gp, 3)
    mu, std = gp.predict_latent(X, return_std=True)
    mean, spread = np.transpose([moments_by_quadrature(g, *f) for f in zip(mu, std, strict=True)])
    centre = mean if method == "refined" else g(mu)
    assert_close(gp.predict(X), centre)
    assert_close(gp.predict(X, return_std=True), (centre, spread))


@pytest.mark.parametrize(
    ("family", "link"), [("gaussian", float), ("poisson", np.log), ("bernoulli", stats.norm.ppf)]
)
def test_the_published_prior_mean_is_the_link_of_the_count_weighted_mean(family, link):
    gp = held_gp(family=family, method="sql").fit([[0], [1]], [0.2, 0.6], count=[15, 5])
    assert_close(gp.prior_mean_, link(0.3))


def dispersion_of(family, draw, rng, statistic="mean", **arguments):
    """The dispersion found from rows drawn about a level that is constant in each cell."""
    x = rng.uniform(0, 150, 15_000)
    y = draw(np.exp(np.sin(np.floor(x) / 15)))
    summary = sqlgp.summarize(x, y, cell_size=1.0, statistic=statistic)
    return sqlgp.SummaryGP("matern52", family, nugget=0, **arguments).fit(summary).dispersion_


def test_dispersions_are_recovered_from_the_variances(rng):
    found = (
        dispersion_of("gaussian", lambda level: rng.normal(level, 0.5), rng),
        dispersion_of("gamma", lambda level: rng.gamma(4, level / 4), rng),
        dispersion_of("poisson", lambda level: 3 * rng.poisson(level), rng),
    )
    assert_close(found, (0.25, 0.25, 3.0), 0.05)


def test_the_laplace_dispersion_is_learned_as_the_squared_scale(rng):
    found = dispersion_of("laplace", lambda level: rng.laplace(level, 0.5), rng, "median")
    # 150 medians fix a variance to 12%; a median of 100 rows has 1.17 times its limiting variance.
    assert_close(found, 1.17 * 0.25, 0.25)


@pytest.mark.filterwarnings("ignore::sqlgp.BoundaryWarning")
@pytest.mark.parametrize(
    ("family", "method", "variance", "expected"),
    [
        ("poisson", "refined", [0, 1.5, np.nan, 0.5], (4 * 1.5 / 0.4 + 9 * 0.5 / 0.2) / 13),
        ("poisson", "refined", None, 1.0),
        ("poisson", "sql", [0, 1.5, np.nan, 0.5], 1.0),
        ("bernoulli", "refined", [0, 0.3, np.nan, 0.18], 1.0),
    ],
)
def test_only_refined_poisson_takes_pearsons_dispersion(family, method, variance, expected):
    gp = held_gp(family=family, method=method, dispersion=None)
    gp.fit([[0], [1], [2], [3]], [0, 0.4, 1, 0.2], count=[50, 5, 1, 10], variance=variance)
    assert_close(gp.dispersion_, expected, 1e-3)  # about the odds that either group is wild


def test_a_custom_family_can_restate_a_built_in_one(rng):
    gp = fitted(rng, 15, "box", family="gamma", method="sql")
    own = held_gp(family=sqlgp.Family(np.log, np.exp, lambda y: 1.0), method="sql").fit(gp.summary_)
    X = queries(rng, gp)
    assert_close(own.predict(X, return_std=True), gp.predict(X, return_std=True))
    assert_close(own.log_marginal_likelihood(), gp.log_marginal_likelihood())
