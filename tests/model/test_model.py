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


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_one_wild_row_does_not_carry_its_cell_away(rng, family):
    X = np.append(rng.uniform(0, 10, 3000), [10.5] * 3)
    y = np.append(rng.poisson(20, 3002), 20_000)
    summary = sqlgp.summarize(X, y, cell_size=1)
    learned = sqlgp.SummaryGP(family=family).fit(summary)
    count, ratio = (
        summary.count,
        summary.variance / summary.values ** {"gaussian": 0, "poisson": 1, "gamma": 2}[family],
    )
    ratio /= np.average(ratio, weights=count - 1)
    assert ratio[:-1].max() < 20 < ratio[-1]

    names = "amplitude", "length_scale", "nugget", "dispersion", "prior_mean"
    held = sqlgp.SummaryGP(family=family, **{name: getattr(learned, name + "_") for name in names})
    reduced = np.append(count[:-1], count[-1] / ratio[-1])
    by_hand = held.fit(summary.locations, summary.values, count=reduced, cell_size=1)
    assert_close(learned.predict_groups(), by_hand.predict_groups(), 1e-3)
    assert learned.predict_groups()[-1] < held.fit(summary).predict_groups()[-1]
    assert learned.predict_groups()[-1] < 0.1 * summary.values[-1]
