import numpy as np
import pytest

import sqlgp


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_a_wiggle_on_a_trend_is_not_taken_for_noise(rng, kernel):
    X = rng.uniform(0, 10, (250, 1))
    f = 0.3 * np.sin(12 * X[:, 0]) + 0.5 * X[:, 0]
    gp = sqlgp.SummaryGP(kernel).fit(X, f + rng.normal(0, 0.1, 250))
    assert np.std(gp.predict(X) - f) < 0.1  # the trend alone leaves 0.21


@pytest.mark.parametrize("method", ["sql", "refined"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_through_the_pilot_ends_where_the_true_objective_is_level(rng, family, method):
    X = rng.uniform(0, 14, (4000, 2))
    rows = rng.poisson(
        np.exp(
            1.5 + np.sin(X[:, 0] / 2) + rng.normal(0, 0.3, 196)[np.floor(X).astype(int) @ [14, 1]]
        )
    )
    gp = sqlgp.SummaryGP("matern32", family, method=method)
    gp.fit(sqlgp.summarize(X, rows, cell_size=1))
    slope = gp.log_marginal_likelihood(eval_gradient=True)[1]
    assert np.abs(slope[:3]).max() < 0.05
