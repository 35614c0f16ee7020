import itertools

import numpy as np
import pytest
from scipy import special, stats

from sqlgp._core.distributions import (
    bessel_i0e,
    beta_cdf,
    gamma_cdf,
    gamma_survival,
    normal_cdf,
    normal_quantile,
    poisson_less,
)
from tests.tolerance import assert_close

INF, NAN = np.inf, np.nan
ARGUMENTS = {
    normal_cdf: 1,
    normal_quantile: 1,
    bessel_i0e: 1,
    gamma_cdf: 2,
    gamma_survival: 2,
    poisson_less: 2,
    beta_cdf: 3,
}
every_function = pytest.mark.parametrize("function", ARGUMENTS)


def assert_relative(found, expected, tolerance=1e-10):
    """Entry by entry, so that a far tail counts as much as the middle."""
    assert_close(np.maximum(found, 1e-280), np.maximum(expected, 1e-280), tolerance, entrywise=True)


def spread(rng, low, high, size=4000):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def around(rng, a):
    """Values of a gamma variable, in its bulk and far into both tails."""
    z = rng.uniform(-1, 1, len(a)) * rng.choice([3, 36], len(a))
    return np.where(rng.random(len(a)) < 0.7, np.abs(a + z * np.sqrt(a)), spread(rng, 1e-20, 700))


def test_normal_cdf_matches_scipy(rng):
    x = rng.uniform(-37, 9, 4000)
    assert_relative(normal_cdf(x), special.ndtr(x), 1e-12)
    assert_relative(normal_cdf(x / 20), special.ndtr(x / 20), 1e-14)


def test_normal_quantile_matches_scipy_down_to_denormals(rng):
    p = np.r_[rng.random(4000), spread(rng, 5e-324, 0.1), 1 - spread(rng, 1e-16, 0.1), 5e-324]
    assert_close(normal_quantile(p), special.ndtri(p), 1e-14, entrywise=True)


def test_bessel_matches_scipy(rng):
    x = np.r_[rng.uniform(-40, 40, 4000), spread(rng, 1e-300, 1e308)]
    assert_relative(bessel_i0e(x), special.i0e(x), 1e-13)


@pytest.mark.parametrize("shapes", [(1e-12, 0.1), (0.05, 30), (20, 3000)])
def test_gamma_tails_match_scipy(rng, shapes):
    a = spread(rng, *shapes)
    x = around(rng, a)
    assert_relative(gamma_cdf(a, x), special.gammainc(a, x))
    assert_relative(gamma_survival(a, x), special.gammaincc(a, x))


def test_gamma_tails_of_huge_shapes_are_normal_in_the_cube_root(rng):
    """SciPy loses digits here, while the error of Wilson and Hilferty's rule falls as 1/a."""
    a = spread(rng, 1e16, 1e32)
    x = a + rng.uniform(-30, 30, len(a)) * np.sqrt(a)
    z = 3 * np.sqrt(a) * (np.expm1(np.log1p((x - a) / a) / 3) + 1 / (9 * a))
    assert_relative(gamma_cdf(a, x), special.ndtr(z))
    assert_relative(gamma_survival(a, x), special.ndtr(-z))


@pytest.mark.parametrize("a", [10_000, 1_000_000])
def test_gamma_tails_of_whole_shapes_are_sums_of_poisson_terms(a):
    reach = 50 * int(np.sqrt(a))
    for x in a + np.array([-30, -6, -0.5, 0, 2, 30]) * np.sqrt(a):
        over = np.cumprod(x / np.arange(a, a + reach)).sum()
        under = 1 + np.cumprod(np.arange(a - 1, a - reach, -1) / x).sum()
        assert_relative(gamma_cdf(a, x), over / (under + over))
        assert_relative(gamma_survival(a, x), under / (under + over))


@pytest.mark.parametrize("shapes", [(1e-12, 30), (0.05, 30), (1, 2000)])
def test_beta_cdf_matches_scipy(rng, shapes):
    a, b = spread(rng, *shapes), spread(rng, *shapes)
    x = around(rng, a) / (a + b)
    x = np.where(x < 1, x, rng.random(len(x)))
    # SciPy's powers can underflow before their product does.
    kept = special.betainc(a, b, x) > 1e-150
    assert_relative(beta_cdf(a, b, x)[kept], special.betainc(a, b, x)[kept], 1e-9)


def test_beta_cdf_with_a_shape_of_one_is_a_power(rng):
    shape = spread(rng, 1e-12, 1e20)
    x = np.r_[spread(rng, 1e-250, 1, 1000), spread(rng, 1e-20, 1, 3000)]
    for at in (x, np.minimum(1 - x, 1 - 1e-16)):
        assert_relative(beta_cdf(shape, 1, at), at**shape)
        assert_relative(beta_cdf(1, shape, at), -np.expm1(shape * np.log1p(-at)))


def test_beta_cdf_with_very_unequal_shapes_is_a_gamma_tail(rng):
    a = spread(rng, 1e-12, 1000)
    x = around(rng, a)
    assert_relative(beta_cdf(a, 1e20, x / 1e20), special.gammainc(a, x))
    near_one = 1 - np.maximum(x / 1e14, 2e-16)
    matched = -(1e14 + (a - 1) / 2) * np.log(near_one)
    assert_relative(beta_cdf(1e14, a, near_one), special.gammaincc(a, matched))


def test_beta_cdf_with_equal_huge_shapes_is_normal(rng):
    a = spread(rng, 1e17, 1e20)
    x = 0.5 + rng.uniform(-30, 30, len(a)) / np.sqrt(8 * a)
    assert_relative(beta_cdf(a, a, x), special.ndtr((x - 0.5) * np.sqrt(8 * a)))


def test_poisson_less_is_the_sum_over_the_second_count(rng):
    few = np.r_[spread(rng, 1e-30, 1, 20), spread(rng, 1, 1000, 40)]
    more = (np.sqrt(few) + spread(rng, 1e-6, 25, 60) + rng.choice([0, 3], 60)) ** 2
    for first, second in zip(np.r_[few, more], np.r_[more, few], strict=True):
        k = np.arange(1, 1.3 * max(first, second) + 100)
        expected = stats.poisson.pmf(k, second) @ special.gammaincc(k, first)
        assert_relative(poisson_less(first, second), expected)


@pytest.mark.parametrize(("most", "tolerance"), [(5e3, 1e-12), (1e12, 1e-5)])
def test_less_greater_and_equal_counts_add_up(rng, most, tolerance):
    a = np.sqrt(spread(rng, 1e-6, most))
    b = np.abs(a + rng.normal(size=len(a)))
    equal = np.exp(-((a - b) ** 2)) * bessel_i0e(2 * a * b)
    unequal = poisson_less(a * a, b * b) + poisson_less(b * b, a * a)
    assert_close(unequal, 1 - equal, tolerance)


@pytest.mark.parametrize(
    ("function", "cases"),
    [
        (normal_cdf, [(-INF, 0), (0, 0.5), (INF, 1)]),
        (normal_quantile, [(-0.1, NAN), (0, -INF), (0.5, 0), (1, INF), (1.1, NAN), (INF, NAN)]),
        (bessel_i0e, [(0, 1), (INF, 0)]),
        (gamma_cdf, [(0, 1, 1), (1, 0, 0), (INF, 1, 0), (1, INF, 1), (0, 0, NAN), (-1, 1, NAN)]),
        (gamma_survival, [(0, 1, 0), (1, 0, 1), (1, INF, 0), (INF, INF, NAN), (1, -1, NAN)]),
        (beta_cdf, [(2, 3, 0, 0), (2, 3, 1, 1), (2, 3, 1.1, NAN), (-1, 3, 0.5, NAN)]),
        (beta_cdf, [(0, 3, 0.5, 1), (2, 0, 0.5, 0), (INF, 3, 0.5, 0), (0, 0, 0.5, NAN)]),
        (poisson_less, [(0, 0, 0), (1, 0, 0), (1, INF, 1), (INF, 1, 0), (-1, 1, NAN)]),
    ],
)
def test_edges_of_the_domain(function, cases):
    *arguments, expected = np.transpose(cases)
    np.testing.assert_array_equal(function(*arguments), expected)


@every_function
def test_nan_gives_nan(function):
    grid = np.array(list(itertools.product([0, 0.5, 1, INF, NAN], repeat=ARGUMENTS[function])))
    assert np.isnan(function(*grid[np.isnan(grid).any(axis=1)].T)).all()


@pytest.mark.parametrize("function", [gamma_cdf, gamma_survival, poisson_less, beta_cdf])
def test_any_magnitudes_give_a_probability(function):
    sizes = [5e-324, 2.5e-323, 1e-300, 1e-12, 0.1, 1.1, 25, 1e4, 1e20, 1e160, 1e308, 1.7e308]
    last = [[5e-324, 1e-160, 1e-20, 0.3, 0.5, 1 - 1e-16]] if function is beta_cdf else []
    found = function(*np.meshgrid(sizes, sizes, *last))
    assert ((found >= 0) & (found <= 1)).all()


@every_function
def test_arguments_broadcast_and_entries_stand_alone(rng, function):
    arguments = [rng.random(shape) for shape in [(4, 1, 3), (2, 1), ()][: ARGUMENTS[function]]]
    one_by_one = np.vectorize(function)(*arguments)
    np.testing.assert_array_equal(function(*arguments), one_by_one, strict=True)
    assert isinstance(function(*[0.5] * len(arguments)), float)
    assert function(*[np.empty((0, 2))] * len(arguments)).shape == (0, 2)


def test_any_layout_and_real_type_is_read():
    x = np.arange(6.0).reshape(2, 3)
    unaligned = np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(2, 3)
    read_only = np.broadcast_to(x, x.shape)
    layouts = [np.asfortranarray(x), np.repeat(x, 2, axis=1)[:, ::2], unaligned, read_only]
    for same in [*layouts, x.tolist(), *(x.astype(kind) for kind in ("f4", ">f8", "i8"))]:
        np.testing.assert_array_equal(normal_cdf(same), normal_cdf(x), strict=True)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="broadcast"):
        gamma_cdf(np.ones(2), np.ones(3))
    for bad in (1j, "1", None):
        with pytest.raises(TypeError):
            normal_cdf(bad)
