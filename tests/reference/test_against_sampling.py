"""The approximations of "refined", against Markov chains and plain integrals on small tables."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import sqlgp
from sqlgp import reference
from tests.tolerance import assert_close


def metropolis(rng, log_density, mode, covariance, chains=4000, steps=60):
    """The ends of many chains. Each proposal leaves N(mode, covariance) invariant."""
    root = np.linalg.cholesky(covariance)

    def weight(z):
        return log_density(mode + z @ root.T) + np.sum(z**2, axis=1) / 2

    z = rng.normal(size=(chains, len(mode)))
    here = weight(z)
    for _ in range(steps):
        proposed = 0.8 * z + 0.6 * rng.normal(size=z.shape)
        there = weight(proposed)
        taken = np.log(rng.random(chains)) < there - here
        z[taken], here[taken] = proposed[taken], there[taken]
    return mode + z @ root.T


def draws_of(rng, K, log_likelihood):
    """Of f ~ N(0, K) given the data, from the normal at the mode."""
    root = np.linalg.cholesky(K)

    def log_density(z):
        return log_likelihood(z @ root.T) - np.sum(z**2, axis=-1) / 2

    mode = optimize.minimize(lambda z: -log_density(z), np.zeros(len(K))).x
    steps = 1e-3 * np.eye(len(K))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = (
        sum(a * b * log_density(mode + a * steps[:, None] + b * steps) for a, b in signs) / 4e-6
    )
    return metropolis(rng, log_density, mode, -1.2 * np.linalg.inv(hessian)) @ root.T


def log_likelihood(family, y, n, mean):
    """With the pseudo-observations that stand for the level's prior."""
    if family == "gamma":
        return np.sum(-n * (np.log(mean) + y / mean), axis=-1)
    events, share = n * y + n / n.sum() / 2, n / n.sum()
    others = -n * mean if family == "poisson" else special.xlog1py(n + share - events, -mean)
    return np.sum(special.xlogy(events, mean) + others, axis=-1)


TABLES = {
    "poisson": (np.exp, np.array([0, 1, 4, 9, 3, 0]) / 4),
    "bernoulli": (special.ndtr, np.array([0, 1, 3, 4, 2, 0]) / 4),
    "gamma": (np.exp, np.array([0.3, 0.9, 2.5, 4, 1.1, 0.4])),
}
HELD = {"amplitude": 0.5, "length_scale": 2.0, "nugget": 0.05, "dispersion": 1}


@pytest.mark.parametrize("family", TABLES)
def test_groups_at_points_with_a_learned_level_agree_with_a_markov_chain(rng, family):
    (g, y), X, n = TABLES[family], np.arange(6.0)[:, None], np.full(6, 4.0)
    gp = sqlgp.SummaryGP(family=family, **HELD).fit(X, y, count=n)
    level, variance = gp._model.fit.mean.level
    K = 0.5 * reference.gram(X, X, "laplacian", 2) + 0.05 * np.eye(6) + variance
    draws = g(level + draws_of(rng, K, lambda f: log_likelihood(family, y, n, g(level + f))))
    mean, std = gp.predict_groups(return_std=True)
    assert (np.abs(mean - draws.mean(axis=0)) < 0.06 * std).all()  # the chains' own error is 0.016
    assert_close(std, draws.std(axis=0), 0.08, entrywise=True)


@pytest.mark.parametrize("family", TABLES)
def test_points_in_cells_agree_with_a_markov_chain_on_the_fine_field(rng, family):
    # In the chain, a cell's data depend on its mean of g(f) over five points, with no shortcut.
    (g, y), n, X = TABLES[family], np.full(6, 20.0), (np.arange(30)[:, None] + 0.5) / 5
    gp = sqlgp.SummaryGP(family=family, **HELD).fit(X[2::5], y, count=n, cell_size=1)
    level, variance = gp._model.fit.mean.level
    K = (
        0.5 * reference.gram(X, X, "laplacian", 2)
        + 0.05 * reference.cell_effect(X, X, 1)
        + variance
    )

    def of_field(f):
        return log_likelihood(family, y, n, g(level + f).reshape(*f.shape[:-1], 6, 5).mean(axis=-1))

    draws = g(level + draws_of(rng, K, of_field))
    mean, std = gp.predict(X, return_std=True)
    assert (np.abs(mean - draws.mean(axis=0)) < 0.25 * std).all()
    assert_close(std, draws.std(axis=0), 0.25, entrywise=True)


@pytest.mark.parametrize(("departure", "noise"), [(8, 1), (12, 4), (40, 30), (300, 400)])
def test_an_outlying_effect_gives_the_posterior_mean_of_the_heavy_tailed_prior(departure, noise):
    scales, odds = 2.0 ** np.arange(25), np.append(1, np.full(24, 1e-4))

    def density(u):
        return odds @ stats.norm.pdf(u, 0, scales) * stats.norm.pdf(departure, u, np.sqrt(noise))

    mass, first = (
        integrate.quad(
            lambda u, k=k: u**k * density(u),
            -50,
            2 * departure,
            points=[0, departure],
            epsabs=0,
            limit=200,
        )[0]
        for k in (0, 1)
    )
    variance = 1 + reference.outlying_variance(departure, 1, departure**2 / noise, 1)
    assert_close(departure * variance / (variance + noise), first / mass, 2e-3)


def test_the_priors_are_the_stated_densities():
    values = np.array([0.01, 0.3, 2.0, 40.0])
    for name, log_density in [
        ("amplitude", stats.expon.logpdf(np.sqrt(values), scale=np.sqrt(2)) + np.log(values) / 2),
        ("length_scale", stats.norm.logpdf(np.log(values), np.log(2 / 5), 1.5)),
    ]:
        assert_close(
            np.diff([reference.log_prior(name, value, 2.0) for value in values]),
            np.diff(log_density),
        )
