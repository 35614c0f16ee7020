import numpy as np
import pytest

import sqlgp
from tests.tolerance import assert_close


@pytest.fixture(scope="module")
def too_rough():
    """The Laplacian kernel on a smooth field with little noise, and new rows of that field."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (6000, 2))
    y = np.sin(X[:, 0]) + np.cos(X[:, 1]) + rng.normal(0, 0.05, len(X))
    return sqlgp.SummaryGP().fit(sqlgp.summarize(X[200:], y[200:], cell_size=1)), X[:200]


def test_variation_that_the_cells_rule_out_is_taken_off_near_the_data_only(too_rough):
    gp, X = too_rough
    names = "amplitude", "length_scale", "nugget", "dispersion"
    held = sqlgp.SummaryGP(**{name: getattr(gp, name + "_") for name in names}).fit(gp.summary_)
    X = np.vstack([X, [[1e6, 1e6]]])
    (mean, std), (plain_mean, plain_std) = gp.predict(X, True), held.predict(X, True)
    assert_close(mean, plain_mean)
    assert (std[:-1] < plain_std[:-1]).all()
    assert (std[:-1] > 0.49 * plain_std[:-1]).all()
    assert_close(std[-1], np.sqrt(gp.amplitude_ + gp.nugget_))


def test_every_answer_agrees_on_the_reduced_variance(too_rough):
    gp, X = too_rough
    std, covariance = gp.predict(X, True)[1], gp.predict_latent(X, return_cov=True)[1]
    assert_close(np.diag(covariance), std**2)
    assert np.linalg.eigvalsh(covariance).min() > 0
    widths = [np.diff(gp.predict_interval(X, count=n), axis=0)[0] for n in (1, 10, None)]
    assert (np.diff(widths, axis=0) <= 0).all()
    assert_close(widths[-1], 2 * 1.959963984540054 * std)
