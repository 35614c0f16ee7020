"""The compiled moments of a rate under its ceiling."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from sqlgp._likelihoods import FAMILIES
from sqlgp.reference._laws import _LAWS, _moments

CAPPED = FAMILIES["poisson"].with_ceiling(1.5)
MU, STD = np.array([*itertools.product([-30, -4, 0, 1.4, 9], [0.01, 0.3, 0.45, 1, 3, 8])]).T


def test_the_moments_are_the_references():
    mean, std = _moments(_LAWS["poisson"], MU[6:], STD[6:] ** 2, 1.5)
    assert_allclose(CAPPED.mean(MU[6:], STD[6:] ** 2), mean, rtol=1e-3)
    assert_allclose(CAPPED.std(MU[6:], STD[6:] ** 2), std, rtol=1e-3)


@pytest.mark.parametrize(("mu", "std"), list(zip(MU, STD, strict=True)))
def test_the_moments_are_those_of_adaptive_quadrature(mu, std):
    top = min(max(1.5 - mu, 1 / std) / std, 30)

    def expect(of):
        below = integrate.quad(lambda z: of(std * z) * np.exp(-z * z / 2), -12, top, epsabs=0)[0]
        return below / np.sqrt(2 * np.pi) + of(std * top) * stats.norm.sf(top)

    mean, f = expect(np.exp), (np.array([mu]), np.array([std**2]))
    assert_allclose(CAPPED.mean(*f), np.exp(mu) * mean, rtol=1e-7)
    spread = np.sqrt(expect(lambda x: (np.exp(x) - mean) ** 2))
    assert_allclose(CAPPED.std(*f), np.exp(mu) * spread, rtol=1e-7)


@pytest.mark.parametrize("within", [0, 0.7])
def test_the_centre_undoes_the_mean(rng, within):
    family = FAMILIES["gamma"].with_ceiling(-3, within)
    std = 10 ** rng.uniform(-8, 6, 5000)
    mu = rng.normal(-3, 4, 5000) * (1 + std)
    link = family.link_of_mean(mu, std**2)
    assert np.isfinite(link).all()
    assert_allclose(family.centre(link, std**2), mu, rtol=1e-7, atol=1e-7)


def test_what_is_well_known_is_not_capped():
    mu, variance = np.array([0.0, 50, 50]), np.array([0.1, 0.1, 0])
    for moment in "mean", "std":
        assert_allclose(*(getattr(x, moment)(mu, variance) for x in (CAPPED, FAMILIES["poisson"])))
    assert_array_equal(CAPPED.centre(mu, variance), mu - variance / 2)
