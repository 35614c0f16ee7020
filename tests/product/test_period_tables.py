"""Tables by period: coverage where the model holds, and deviance on real ones."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

from sqlgp import Areas, SummaryGP, reference

M, FITTED, AHEAD, SEEDS = 40, 12, 5, 24
VARIANCES = {
    "field": 0.1,
    "moving field": 0.03,
    "place": 0.02,
    "moving place": 0.01,
    "place and period": 0.004,
    "trend": 0.02,
}


def covered(seed, solver):
    """The shares of rates, of forecasts one and five years ahead, and of changes in four years."""
    rng = np.random.default_rng(seed)
    centres, (year, place) = (
        rng.uniform(0, 10, (M, 2)),
        np.divmod(np.arange(M * (FITTED + AHEAD)), M),
    )
    C = reference.gram(centres, centres, "laplacian", 3.0)[place][:, place]
    K = reference.period_covariance(C, place[:, None] == place, year, year, VARIANCES, 4, 6)
    rate = 1e-3 * np.exp(np.linalg.cholesky(K) @ rng.normal(size=len(K)))
    people, past = np.round(rng.lognormal(10, 1, M))[place], year < FITTED
    areas, y = Areas.from_points(centres, np.arange(M)), rng.poisson(people * rate) / people
    gp = SummaryGP(family="poisson", solver=solver)
    gp.fit(areas[place[past]], y[past], count=people[past], period=year[past])

    def share(truth, low, high):
        return np.mean((low <= truth) & (truth <= high))

    shares, by_year = [share(rate[past], *gp.predict_interval())], rate.reshape(-1, M)
    for when in FITTED, FITTED + AHEAD - 1:
        shares.append(share(by_year[when], *gp.predict_interval(areas, period=when)))
    pairs = np.isin(year, [7, 11])
    draws = gp.sample(areas[place[pairs]], 1000, seed, period=year[pairs])
    ends = np.quantile(draws[M:] / draws[:M], [0.025, 0.975], axis=1)
    return [*shares, share(by_year[11] / by_year[7], *ends)]


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_intervals_cover_rates_forecasts_and_changes(solver):
    shares = np.mean([covered(seed, solver) for seed in range(SEEDS)], axis=0)
    assert ((shares >= 0.92) & (shares <= 0.99)).all(), shares


@cache
def held_out(path, split):
    """The mean deviance of those rows, with ages summed, and the share that is covered."""
    rows = pd.read_csv(path)
    rows = rows.groupby(["x", "y", "t", split], as_index=False)[["count", "population"]].sum()
    fitted, held = rows[rows[split] == 0], rows[rows[split] == 1]
    gp = SummaryGP(family="poisson").fit(
        fitted[["x", "y"]],
        fitted["count"] / fitted.population,
        count=fitted.population,
        period=fitted.t,
    )
    X, events, people = held[["x", "y"]], held["count"], held.population
    expected = people * gp.predict(X, period=held.t)
    deviance = 2 * np.mean(xlogy(events, events / expected) - events + expected)
    low, high = (np.round(x * people) for x in gp.predict_interval(X, count=people, period=held.t))
    return deviance, np.mean((low <= events) & (events <= high))


TARGETS = {
    ("ohio_lung", "hold_random"): 1.215,
    ("ohio_lung", "hold_last"): 1.43,
    ("michigan_heart", "hold_random"): 1.72,
    ("michigan_heart", "hold_last"): 2.80,
}


@pytest.mark.parametrize(("name", "split"), TARGETS)
def test_the_deviance_of_yearly_tables(data_file, name, split):
    assert held_out(data_file(f"periods/{name}.csv"), split)[0] <= TARGETS[name, split]


@pytest.mark.parametrize(("name", "split"), TARGETS)
def test_held_out_counts_are_covered(data_file, name, split):
    assert 0.92 <= held_out(data_file(f"periods/{name}.csv"), split)[1] <= 0.99


def test_the_gaps_in_an_epidemic(data_file):
    assert held_out(data_file("periods/dengue_ms.csv"), "hold_random")[0] <= 33


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize(("roughness", "low", "high"), [(0.01, 0, 0.1), (1, 0.4, 1)])
def test_the_roughness_in_time_is_learned(rng, solver, roughness, low, high):
    centres, (t, place) = rng.uniform(0, 10, (8, 2)), np.divmod(np.arange(8 * 40), 8)
    C = reference.gram(centres, centres, "laplacian", 3.0)[place][:, place]
    variances = VARIANCES | {"moving field": 1, "moving place": 0.5}
    K = reference.period_covariance(C, place[:, None] == place, t, t, variances, 6, 9, roughness)
    y = np.linalg.cholesky(K) @ rng.normal(size=len(K)) + rng.normal(0, 0.03, len(K))
    gp = SummaryGP(solver=solver, dispersion=0.03**2).fit(centres[place], y, period=t)
    assert low < np.exp(gp.theta_[-1]) < high
    with pytest.raises(ValueError, match="roughness of 2 or more"):
        gp.log_marginal_likelihood(np.append(gp.theta_[:-1], 1))
