"""The guide's advice on surveys and detection limits gives honest answers."""

import numpy as np
from numpy.testing import assert_allclose

from sqlgp import SummaryGP

GRID = np.indices((15, 15)).reshape(2, -1).T + 0.5
WAVE = np.sin(GRID[:, 0] / 3) + np.cos(GRID[:, 1] / 2)


def covered(gp, truth):
    mean, std = gp.predict_groups(True)
    return np.mean(np.abs(mean - truth) < 1.96 * std)


def test_shares_with_the_effective_sizes_of_their_standard_errors(rng):
    truth, n = 0.05 * np.exp(0.4 * WAVE), rng.integers(30, 120, 225)
    share = rng.binomial(n, truth) / n
    inside = share > 0
    size = np.where(inside, n, np.median(n[inside]))  # p (1 - p) / se**2 is n
    gp = SummaryGP(family="bernoulli").fit(GRID, share, count=size, cell_size=1)
    assert not inside.all()
    assert_allclose(gp.predict_groups().mean(), truth.mean(), rtol=0.07)
    assert covered(gp, truth) > 0.92


def test_weighted_means_with_the_effective_sizes_of_their_weights(rng):
    y, w = rng.normal(WAVE, 4, (15, 225)), rng.lognormal(5, 0.5, (15, 225))
    mean, size = np.average(y, 0, w), w.sum(axis=0) ** 2 / (w**2).sum(axis=0)
    variance = np.average((y - mean) ** 2, 0, w) * size / (size - 1)
    assert covered(SummaryGP().fit(GRID, mean, count=size, variance=variance), WAVE) > 0.92


def test_concentrations_under_a_detection_limit(rng):
    truth = np.exp(1.3 * WAVE)
    y = truth * rng.gamma(4, 0.25, 225)
    limit = np.quantile(y, 0.6)
    gp = SummaryGP(family="gamma").fit(GRID, np.where(y < limit, np.nan, y), bounds=(0, limit))
    assert_allclose(gp.predict(GRID).mean(), truth.mean(), rtol=0.1)
    assert covered(gp, truth) > 0.92
