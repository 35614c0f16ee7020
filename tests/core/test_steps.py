"""The compiled steps of a fit, against SciPy and plain formulas."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.stats import norm

from sqlgp._core import steps
from sqlgp._runtime.ranks import quantile
from tests.tolerance import assert_close

FAR = np.full(3, 1e9)


@pytest.mark.parametrize("n", [1, 2, 4, 7])
def test_a_step_is_the_best_in_its_box_in_any_units(rng, n):
    for _ in range(30):
        R, b, units = (
            rng.normal(size=(n + 2, n)),
            rng.normal(size=n + 2),
            10 ** rng.uniform(-9, 9, n),
        )
        low, high = -rng.random(n) * rng.integers(2, size=n), rng.random(n)
        best = lsq_linear(R, b, (low, high), "bvls", tol=1e-14)
        scaled = R * units
        move, gain = steps.newton_step(b @ scaled, scaled.T @ scaled, [], low / units, high / units)
        assert move * units == pytest.approx(best.x, abs=1e-6)
        assert gain == pytest.approx(b @ b / 2 - best.cost, abs=1e-6)


def test_a_direction_without_information_goes_to_its_end_or_stays():
    ends = np.ones(3)
    move, _ = steps.newton_step(np.array([1.0, -1, 0]), np.diag([4.0, 0, 0]), [], -ends, ends)
    assert move == pytest.approx([0.25, -1, 0])


def test_the_curvature_agrees_with_the_last_secant_unless_that_is_convex(rng):
    move, H = rng.normal(size=3), np.diag([1.0, 2, 3])
    assert_close(
        steps.newton_step(H @ move, np.eye(3), [(move, H @ move)], -FAR, FAR)[0], move, 1e-7
    )
    assert_close(steps.newton_step(move, np.eye(3), [(move, -move)], -FAR, FAR)[0], 5 * move, 1e-7)


def test_matched_sites_give_the_matched_moments(rng):
    (s, mu, shift), (noise, V, share) = rng.normal(size=(3, 9)), rng.uniform(0.2, 0.9, (3, 9))
    variance = 1 / (1 / V + 1 / noise)
    mean = variance * (mu / V + s / noise)
    matched = mean + shift, share * V
    rows, largest, squares, level, slope = steps.match_sites(
        s, noise, (mu, V), (mean, variance), matched
    )
    misses = np.array([shift / np.sqrt(variance), np.log(matched[1] / variance) / 2])
    assert_close(rows[:2], misses)
    assert_close((mu + rows[3] * matched[1], 1 / (1 / V + rows[2])), matched)
    assert_close(rows[4], norm.logpdf(s, mu, np.sqrt(V + noise)))
    assert_close(rows[5], ((s - mean) ** 2 + variance) / noise)
    assert [largest, squares] == pytest.approx([np.abs(misses).max(), np.sum(misses**2)])
    assert level == pytest.approx(abs(np.sum(shift / V)) / np.sqrt(np.sum(1 / (variance + noise))))
    spreads = [(m - mu) ** 2 + v for m, v in (matched, (mean, variance))]
    assert slope == pytest.approx(np.sum((spreads[0] - spreads[1]) / V**2) / 2)


def test_arrays_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="expected 9 entries"):
        steps.newton_step(FAR, np.eye(2), [], -FAR, FAR)
    with pytest.raises(ValueError, match="expected 3 entries"):
        steps.match_sites(FAR, FAR, (FAR, FAR), (FAR, FAR[:2]), (FAR, FAR))


@pytest.mark.parametrize("shape", [1, 2, 9, 10, (4, 6), (3, 5)])
def test_quantiles_are_numpys(rng, shape):
    x = rng.normal(size=shape)
    for share in 0, 0.1, 0.5, 0.9, 1:
        assert_close(quantile(x, share), np.quantile(x, share, axis=-1))
