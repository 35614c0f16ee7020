"""What "equal" means in the numerical tests."""

import numpy as np

# What tiles promise: a mean in prior standard deviations, and a standard deviation relatively.
TILE_MEAN, TILE_STD = 1e-7, 1e-4


def assert_close(actual, expected, rtol=1e-9, *, entrywise=False):
    """Equal to `rtol` of the largest expected entry, or of each entry. NaN never passes.

    Tuples are compared member by member, each on its own scale.
    """
    __tracebackhide__ = True
    if isinstance(expected, tuple):
        for one, other in zip(actual, expected, strict=True):
            assert_close(one, other, rtol, entrywise=entrywise)
        return
    assert np.shape(actual) == np.shape(expected)
    assert np.isfinite(expected).all()
    rtol, atol = (rtol, 0) if entrywise else (0, rtol * np.abs(expected).max())
    np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=False)


def slopes(function, x, step=1e-3):
    """The derivative by each entry of x, from central differences of fourth order."""

    def slope(h):
        near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.array([slope(h) for h in step * np.eye(len(x))])


def assert_gradient_matches_differences(gp, rtol=1e-7):
    """Checks `log_marginal_likelihood` away from the fitted values."""
    theta = gp.theta_ + 0.2 * np.cos(np.arange(len(gp.theta_)))
    gradient = gp.log_marginal_likelihood(theta, eval_gradient=True)[1]
    assert_close(gradient, slopes(gp.log_marginal_likelihood, theta), rtol)
