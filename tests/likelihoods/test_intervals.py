import numpy as np
import pytest
from scipy import signal, special, stats

import sqlgp
from sqlgp._likelihoods import FAMILIES as IMPLEMENTED
from sqlgp._likelihoods.intervals import statistic_quantile, threshold
from tests.dense import FAMILIES, Dense, fitted, held_gp, queries
from tests.tolerance import assert_close

# A fine, plain rule for expectations over a standard normal.
Z = np.linspace(-7, 7, 4001)
MASS = stats.norm.pdf(Z) * (Z[1] - Z[0])


def at_most(family, y, f, n, dispersion):
    """P(the statistic of n observations <= y), given f."""
    if family == "poisson":
        return stats.poisson.cdf(np.round(y * n), n * np.exp(f))
    if family == "bernoulli":
        return stats.binom.cdf(np.round(y * n), n, special.ndtr(f))
    if family == "gamma":
        return stats.gamma.cdf(y, n / dispersion, scale=np.exp(f) * dispersion / n)
    if family == "laplace":  # for odd n, the median is at most y when most of the rows are
        return stats.binom.sf(n // 2, n, stats.laplace.cdf(y, f, np.sqrt(dispersion)))
    return stats.norm.cdf(y, f, np.sqrt(dispersion / n))


def interval_under(family, mu, std, level, n, dispersion=1.0):
    """The interval far from the data, where f has its prior N(mu, std^2)."""
    gp = held_gp(family=family, method="sql", amplitude=std**2, nugget=0, prior_mean=mu)
    gp.set_params(dispersion=dispersion).fit([[0.0]], [0.5], count=[4])
    return np.array(gp.predict_interval(np.full((len(n), 1), 1e6), level, count=n)).T


@pytest.mark.parametrize("family", ["gaussian", "gamma", "laplace"])
@pytest.mark.parametrize("std", [1e-3, 0.3, 2.0])
@pytest.mark.parametrize("dispersion", [0.05, 1.0, 6.0])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_ends_for_measurements_leave_the_stated_tails(family, std, dispersion, level):
    counts, tail = [1, 5, 301], (1 - level) / 2
    for n, ends in zip(
        counts, interval_under(family, 0.7, std, level, counts, dispersion), strict=True
    ):
        low, high = (MASS @ at_most(family, y, 0.7 + std * Z, n, dispersion) for y in ends)
        assert_close((low, 1 - high), (tail, tail), 2e-3)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize("mu", [-5.0, -1.0, 0.2, 2.5])
@pytest.mark.parametrize("std", [1e-3, 0.3, 2.0])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_ends_for_events_are_the_exact_whole_quantiles(family, mu, std, level):
    counts, tail = [1, 2, 9, 200], (1 - level) / 2
    for n, ends in zip(counts, interval_under(family, mu, std, level, counts), strict=True):
        assert np.abs(ends * n - np.round(ends * n)).max() < 1e-9
        for y, share in zip(ends, (tail, 1 - tail), strict=True):
            before, at = (MASS @ at_most(family, x, mu + std * Z, n, 1) for x in (y - 1 / n, y))
            assert before - 2e-3 * tail < share < at + 2e-3 * tail


@pytest.mark.parametrize("dispersion", [30, 100, 300, 1e3, 1e4, 3e9])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_gamma_ends_hold_when_nearly_every_draw_is_zero(dispersion, level):
    (ends,) = interval_under("gamma", 0.7, 0.3, level, [1], dispersion)
    for y, share in zip(ends, ((1 - level) / 2, (1 + level) / 2), strict=True):
        below = MASS @ at_most("gamma", y, 0.7 + 0.3 * Z, 1, dispersion)
        assert abs(below - share) < 1e-3 * (1 - level) or (y < 1e-130 and below > share)


def test_overdispersed_events_scatter_as_clumps_of_that_size(rng):
    ((low, high),) = interval_under("poisson", 1.0, 0.1, 0.9, [40], dispersion=3.0)
    rates = 3 * rng.poisson(40 / 3 * np.exp(rng.normal(1.0, 0.1, 200_000))) / 40
    assert np.abs(np.quantile(rates, [0.05, 0.95]) - (low, high)).max() < 3 / 40


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["sql", "refined"])
def test_without_a_count_or_with_a_vast_one_the_interval_is_for_g(rng, family, method):
    gp = fitted(rng, 15, "box", family=family, method=method)
    g = {"poisson": np.exp, "gamma": np.exp, "bernoulli": special.ndtr}.get(family, np.positive)
    X = queries(rng, gp)
    expected = tuple(g(end) for end in stats.norm.interval(0.9, *gp.predict_latent(X, True)))
    assert_close(gp.predict_interval(X, 0.9), expected)
    assert_close(gp.predict_interval(X, 0.9, count=1e10), expected, 1e-4)


def test_a_custom_family_is_normal_on_the_latent_scale_even_with_a_decreasing_link():
    family = sqlgp.Family(lambda y: -np.log(y), lambda f: np.exp(-f), lambda y: 2 / y)
    ends = interval_under(family, 0.7, 0.3, 0.9, [5], dispersion=1.5)[0]
    std = np.sqrt(0.3**2 + 1.5 * 2 * np.exp(0.7) / 5)
    assert_close(ends, np.exp(stats.norm.interval(0.9, -0.7, std)))


def test_variation_inside_a_cell_is_not_counted_twice(rng):
    gp = fitted(rng, 15, "box")
    X, within = queries(rng, gp), gp.amplitude_ + gp.nugget_ - Dense(gp).K_known_level[0, 0]
    mean, std = gp.predict(X, return_std=True)
    expected = stats.norm.interval(0.95, mean, np.sqrt(std**2 + (gp.dispersion_ - within) / 3))
    assert_close(gp.predict_interval(X, count=3), expected)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_intervals_cover_new_rows_when_f_varies_inside_the_cells(rng, family):
    # An exact draw of the Laplacian kernel's field on a line: 400 cells, a length scale of two.
    x, rho = (np.arange(40_000) + 0.5) / 100, np.exp(-0.01 / 2)
    f = 4 + signal.lfilter([0.4 * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=len(x)))
    y = {
        "gaussian": lambda: rng.normal(f, 0.15),
        "gamma": lambda: rng.gamma(40, np.exp(f) / 40),
        "poisson": lambda: rng.poisson(np.exp(f)),
    }[family]()
    seen = rng.random(len(x)) < np.repeat(rng.uniform(0.05, 0.6, 400), 100)
    summary = sqlgp.summarize(x[seen], y[seen], cell_size=1.0)
    gp = sqlgp.SummaryGP(family=family).fit(summary)
    new = rng.choice(np.flatnonzero(~seen), 2000)
    low, high = gp.predict_interval(x[new, None], count=1)
    # Whole events can fall on the ends, so the level lies between counting those in and out.
    assert np.mean((low <= y[new]) & (y[new] <= high)) > 0.93
    assert np.mean((low < y[new]) & (y[new] < high)) < 0.97


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "gamma", "laplace"])
@pytest.mark.parametrize("z", [-1.96, 2.6])
def test_tabulated_quantiles_are_those_of_the_search(rng, name, z):
    family, rows = IMPLEMENTED[name], 60
    mu, std = rng.uniform(-2, 2, rows), np.exp(rng.uniform(-4, 0.3, rows))
    n, dispersion = np.round(np.exp(rng.uniform(0, 8, rows))), rng.uniform(0.7, 3, rows)
    std[:3], n[3:5] = (0, 1e-9, 5), (0.01, 1e10)  # outside the table
    found = statistic_quantile(family, z, mu, std**2, n, dispersion, False)
    limits = family.threshold_range(n, dispersion)
    low, high = (
        family.statistic(
            threshold(family, end, mu, std, n, dispersion, limits), n, dispersion, False
        )
        for end in (z - 0.003, z + 0.003)
    )
    assert ((low <= found) & (found <= high)).all()
    alone = statistic_quantile(family, z, *(x[9:10] for x in (mu, std**2, n, dispersion)), False)
    assert alone == found[9]
