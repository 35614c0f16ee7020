"""The paper's theorems on the sample quasi-likelihood, checked on the numpy reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from sqlgp import reference
from sqlgp.diagnostics import input_error

KERNELS = ["laplacian", "gaussian", "matern32", "matern52"]
Z = np.array([[0.0], [1.0], [2.0], [3.0]])
GROUP = np.repeat(np.arange(4), [3, 1, 4, 2])
COUNT = np.bincount(GROUP).astype(float)
NEW = np.array([[-0.6], [0.5], [1.45], [2.55]])
Y = np.random.default_rng(0).normal(np.sin(Z[GROUP, 0]), 0.5)
MEANS = np.bincount(GROUP, Y) / COUNT
VARIANCES = np.array([Y[j == GROUP].var(ddof=1) if COUNT[j] > 1 else np.nan for j in range(4)])
NOISE = 0.3


def rows(radius):
    """Raw rows scattered up to `radius` from their groups."""
    return Z[GROUP] + radius * np.random.default_rng(1).uniform(-1, 1, (len(GROUP), 1))


def covariance(kernel, length_scale=1.2, amplitude=1.0):
    return lambda A, B: amplitude * reference.gram(A, B, kernel, length_scale)


def both_posteriors(X, k):
    summaries = k(Z, Z), NOISE / COUNT, MEANS
    p = reference.asymptotic_posterior(*summaries, GROUP, k(X, X), k(NEW, X), k(NEW, NEW))
    return p, reference.posterior(*summaries, k(NEW, Z), k(NEW, NEW))


@pytest.mark.parametrize("kernel", KERNELS)
def test_L_is_the_normal_density_of_the_rows(kernel):
    K_ff = covariance(kernel)(rows(0.4), rows(0.4))
    expected = stats.multivariate_normal(cov=K_ff + NOISE * np.eye(len(Y))).logpdf(Y)
    assert_allclose(reference.L(K_ff, Y, NOISE), expected, rtol=1e-12)


def test_complete_posterior_conditions_the_joint_normal():
    X, k = rows(0.4), covariance("matern32")
    points = np.vstack([NEW, X])
    precision = np.linalg.inv(k(points, points) + np.diag([0.0] * len(NEW) + [NOISE] * len(X)))
    expected = np.linalg.inv(precision[:4, :4])
    mean, cov = reference.complete_posterior(k(X, X), Y, NOISE, k(NEW, X), k(NEW, NEW))
    assert_allclose(cov, expected, atol=1e-12)
    assert_allclose(mean, -expected @ precision[:4, 4:] @ Y, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_summaries_lose_nothing_when_the_rows_lie_at_their_groups(kernel):
    X, k = rows(0.0), covariance(kernel)
    E = reference.E(k(Z, Z), MEANS, COUNT, VARIANCES, NOISE)
    assert_allclose(E, reference.L(k(X, X), Y, NOISE), rtol=1e-12)
    complete = reference.complete_posterior(k(X, X), Y, NOISE, k(NEW, X), k(NEW, NEW))
    summarized = reference.posterior(k(Z, Z), NOISE / COUNT, MEANS, k(NEW, Z), k(NEW, NEW))
    assert_allclose(summarized[0], complete[0], atol=1e-12)
    assert_allclose(summarized[1], complete[1], atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_E_and_mu_q_approach_their_complete_data_values_as_groups_shrink(kernel):
    k = covariance(kernel)
    E = reference.E(k(Z, Z), MEANS, COUNT, VARIANCES, NOISE)
    mu_q, _ = reference.posterior(k(Z, Z), NOISE / COUNT, MEANS, k(NEW, Z), k(NEW, NEW))
    errors = []
    for X in map(rows, [1e-2, 1e-3, 1e-4]):
        mean, _ = reference.complete_posterior(k(X, X), Y, NOISE, k(NEW, X), k(NEW, NEW))
        errors.append([abs(reference.L(k(X, X), Y, NOISE) - E), np.abs(mean - mu_q).max()])
    assert_allclose(np.divide(errors[:-1], errors[1:]), 10, rtol=0.2)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("length_scale", "amplitude"), [(0.3, 0.5), (4.0, 7.0)])
def test_gaussian_E_minus_Q_is_the_theorems_constant_whatever_the_kernel(
    kernel, length_scale, amplitude
):
    K_uu, v = covariance(kernel, length_scale, amplitude)(Z, Z), NOISE / COUNT
    at_the_mode = stats.norm(MEANS[GROUP], np.sqrt(NOISE)).logpdf(Y).sum()
    difference = reference.E(K_uu, MEANS, COUNT, VARIANCES, NOISE) - reference.Q(K_uu, v, MEANS)
    assert_allclose(difference, at_the_mode + np.log(2 * np.pi * v).sum() / 2, rtol=1e-12)


def test_poisson_E_minus_Q_tends_to_the_theorems_constant_as_counts_grow():
    K_uu, rate = covariance("laplacian")(Z[:2], Z[:2]), np.array([2.0, 0.5])
    s = np.log(rate)
    steps = np.linspace(-12, 12, 241)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)

    def remainder(count):
        def log_likelihood(u):
            return stats.poisson.logpmf(count * rate, count * np.exp(u)).sum(axis=-1)

        v = 1 / (count * rate)
        u = s + np.sqrt(v) * grid
        integrand = log_likelihood(u) + stats.multivariate_normal(cov=K_uu).logpdf(u)
        E = logsumexp(integrand) + np.log((steps[1] - steps[0]) * np.sqrt(v)).sum()
        return E - reference.Q(K_uu, v, s) - log_likelihood(s) - np.log(2 * np.pi * v).sum() / 2

    remainders = np.abs([remainder(count) for count in (400, 4_000, 40_000)])
    assert_allclose(remainders[:-1] / remainders[1:], 10, rtol=0.1)


def test_mu_p_and_Sigma_p_follow_the_papers_formulas():
    X, k, inv = rows(0.4), covariance("laplacian"), np.linalg.inv
    V_inv, W = np.diag(COUNT / NOISE), (GROUP[:, None] == np.arange(4)).astype(float)
    B, S = k(NEW, X) @ inv(k(X, X)), inv(V_inv + inv(k(Z, Z)))
    (mu_p, Sigma_p), _ = both_posteriors(X, k)
    assert_allclose(mu_p, B @ W @ S @ V_inv @ MEANS, atol=1e-12)
    assert_allclose(Sigma_p, k(NEW, NEW) - B @ k(X, NEW) + B @ W @ S @ W.T @ B.T, atol=1e-12)


def test_mu_p_and_Sigma_p_differ_from_mu_q_and_Sigma_q_in_proportion_to_beta():
    ratios = []
    for X in map(rows, [1e-2, 1e-3, 1e-4]):
        p, q = both_posteriors(X, covariance("laplacian"))
        beta = input_error(X, Z, GROUP, kernel="laplacian", length_scale=1.2).beta
        ratios.append([np.abs(a - b).max() / beta for a, b in zip(p, q, strict=True)])
    assert np.all((np.array(ratios) > 0.01) & (np.array(ratios) < 1))
    assert_allclose(ratios[:-1], ratios[1:], rtol=0.05)


def test_mu_p_does_not_approach_mu_q_when_a_smooth_kernel_breaks_the_theorems_premise():
    # The theorem needs K_ff^-1 to keep small matrices small. Close rows of a smooth process
    # reveal its slope, which f = W u then pins to zero.
    for X in map(rows, [1e-1, 1e-2]):
        (mu_p, _), (mu_q, _) = both_posteriors(X, covariance("matern32"))
        assert np.abs(mu_p - mu_q).max() > 0.05
