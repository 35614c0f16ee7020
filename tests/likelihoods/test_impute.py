"""Imputed values against sums and integrals over the value and over f."""

import numpy as np
import pytest
from scipy import special, stats

import sqlgp
from tests.dense import held_gp
from tests.tolerance import assert_close

N, LEVEL, STD = 12, -0.6, 0.7
LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 0 * p + 4)
FALLING = sqlgp.Family(lambda y: -np.log(y), lambda f: np.exp(-f), lambda y: 0 * y + 4)
RANGES = [(0.05, 0.35), (-np.inf, 0.3), (0.45, np.inf), (0, 0.1), (0.8, 0.95), (0.25, 0.2501)]


def imputed(family, low, high, dispersion=1.0, count=N):
    """For a row so far from the others that its cavity is the prior."""
    gp = held_gp(family=family, amplitude=STD**2, nugget=0, prior_mean=LEVEL, dispersion=dispersion)
    bounds = [low, np.nan, np.nan], [high, np.nan, np.nan]
    gp.fit([[0], [1e3], [2e3]], [np.nan, 0.25, 0.5], count=[count, N, N], bounds=bounds)
    found = gp.impute()
    assert found[1:].tolist() == [0.25, 0.5]
    assert low <= found[0] <= high
    return found[0]


def law(family, low, high):
    """Values in the range, and what their probabilities are proportional to."""
    z = np.linspace(-7, 7, 141)[:, None]
    f = LEVEL + STD * z
    if family in ("poisson", "bernoulli"):
        k = np.arange(1500)
        k = k[(low <= k / N) & (k / N <= high)]
        is_rate = family == "poisson"
        p = (
            stats.poisson.pmf(k, N * np.exp(f))
            if is_rate
            else stats.binom.pmf(k, N, special.ndtr(f))
        )
        return k / N, stats.norm.pdf(z[:, 0]) @ p
    least, most = (-9, 9) if family == "gaussian" else (0, 1 if family is LOGIT else 600)
    low, high, (x, w) = max(low, least), min(high, most), special.roots_legendre(400)
    y = low + (high - low) * (x + 1) / 2
    w = w * (high - low) / 2
    if family == "gaussian":
        p = stats.norm.pdf(y, f, N**-0.5)
    elif family == "gamma":
        p = stats.gamma.pdf(y, N, scale=np.exp(f) / N)
    elif family == "tweedie":  # a Poisson number of exponential amounts
        root = np.exp(f[::2] / 2)
        z, rate, scale = z[::2], 2 * N * root, root / (2 * N)
        u = 2 * np.sqrt(rate * y / scale)
        p = np.exp(u - rate - y / scale) * np.sqrt(rate / (scale * y)) * special.ive(1, u)
        y, w, p = np.append(y, 0), np.append(w, low == 0), np.hstack([p, np.exp(-rate)])
    else:
        slope = 1 / (y * (1 - y)) if family is LOGIT else 1 / y
        p = stats.norm.pdf(family.link(y), f, 2 * N**-0.5) * slope
    return y, stats.norm.pdf(z[:, 0]) @ p * w


@pytest.mark.parametrize("ends", RANGES, ids=str)
@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "bernoulli", "gamma", "tweedie", LOGIT, FALLING]
)
def test_the_expectation_is_that_of_brute_force(family, ends):
    y, p = law(family, *ends)
    assert imputed(family, *ends) == pytest.approx(y @ p / p.sum(), rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "gamma", "tweedie"])
@pytest.mark.parametrize("ends", RANGES[:3], ids=str)
def test_with_a_huge_count_the_value_is_the_rate(family, ends):
    f = LEVEL + STD * np.linspace(-8, 8, 100_001)
    y = {"gaussian": f, "bernoulli": special.ndtr(f)}.get(family, np.exp(f))
    p = stats.norm.pdf(f, LEVEL, STD) * (ends[0] <= y) * (y <= ends[1])
    assert imputed(family, *ends, count=1e12) == pytest.approx(y @ p / p.sum(), rel=1e-3)


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gamma", "tweedie", "laplace"])
@pytest.mark.parametrize("dispersion", [0.3, 4.0])
def test_the_parts_of_a_range_lie_either_side_of_it(family, dispersion):
    found = [imputed(family, *x, dispersion) for x in [(0.1, 0.4), (0.1, 0.9), (0.4, 0.9)]]
    assert 0.1 < found[0] < found[1] < found[2] < 0.9


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_each_row_keeps_its_own_bounds(rng, solver):
    X, events = rng.integers(0, 5, (60, 2)), rng.poisson(6, 60)
    count = np.where(np.arange(60) < 57, 10, 0)
    is_hidden, low, high = events < 6, np.where(events < 3, 0, 0.3), np.where(events < 3, 0.2, 0.5)
    values = np.where(is_hidden, np.nan, events / 10)
    bounds = tuple(np.where(is_hidden, x, np.nan) for x in (low, high))
    gp = held_gp(family="poisson", solver=solver, amplitude=0.01, nugget=0.01, dispersion=1)
    found = gp.fit(X, values, count=count, bounds=bounds).impute()
    at = is_hidden & (count > 0)
    assert ((low < found) & (found < high))[at].all()
    np.testing.assert_array_equal(found[~at], gp.summary_.values[~at])
    assert_close(found[at].sum(), events[at].sum() / 10, 0.1)
