"""Kinds of table that users meet, on which a Gaussian process can go badly wrong in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import sqlgp
from bench.accuracy import sweep
from bench.simulate import statistics
from sqlgp import SummaryGP, summarize

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
both_supports = pytest.mark.parametrize("cell_size", [1, None], ids=["cells", "points"])
lone_points = pytest.mark.filterwarnings("ignore:.*stand out alone")
LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))


def grid(across, dim=2):
    return np.indices([across] * dim).reshape(dim, -1).T + 0.5


def means_over_cells(gp, centres, n=9):
    inside = grid(n, centres.shape[1]) / n - 0.5
    X = (centres[:, None] + inside * gp.summary_.cell_size).reshape(-1, centres.shape[1])
    return gp.predict(X).reshape(len(centres), -1).mean(axis=1)


def bills(rng, hot, factor=10, rows=60):
    mean = 40 * np.exp(0.1 * rng.normal(size=144))
    mean[hot] *= factor
    return summarize(
        grid(12).repeat(rows, axis=0), rng.gamma(4, mean.repeat(rows) / 4), cell_size=1
    )


@both_solvers
@both_supports
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "laplace"])
@pytest.mark.parametrize(
    ("hot", "factor"), [([65], 10), ([0, 70, 100], 1000), ([65, 66, 77, 78], 10), ([65], 0.05)]
)
@lone_points
def test_a_group_many_standard_errors_from_its_neighbours_is_real(
    rng, solver, cell_size, family, hot, factor
):
    table = bills(rng, hot, factor)
    gp = SummaryGP(family=family, solver=solver)
    gp.fit(
        table.locations,
        table.values,
        count=table.count,
        variance=table.variance,
        cell_size=cell_size,
    )
    departure = table.values[hot] - 40
    assert_allclose(gp.predict_groups()[hot] - 40, departure, rtol=0.1)
    if cell_size:
        assert_allclose(means_over_cells(gp, table.locations[hot]) - 40, departure, rtol=0.1)


@both_solvers
@pytest.mark.parametrize("given", ["standard errors", "counts"])
def test_a_hot_cell_is_real_without_variances_and_leaves_the_rest_alone(rng, solver, given):
    table = bills(rng, [65])
    count, dispersion = (
        (table.count, None) if given == "counts" else (table.count / table.variance, 1)
    )
    gp = SummaryGP(solver=solver, dispersion=dispersion).fit(
        table.locations, table.values, count=count, cell_size=1
    )
    assert_allclose(gp.predict_groups()[65], table.values[65], rtol=0.1)
    assert gp.predict([[30, 30]], return_std=True)[1] < 8  # the other cells differ by 4


@both_solvers
def test_a_narrow_peak_among_points_stays_on_the_map(rng, solver):
    X = rng.uniform(0, 10, (400, 2))
    peak = 10 * np.exp(-np.sum((X - 5) ** 2, axis=1) / 0.5)
    gp = SummaryGP(solver=solver).fit(X, peak + rng.normal(0, 0.02, 400))
    assert gp.predict(X[[peak.argmax()]] + 0.01) > 0.8 * peak.max()


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize(("m", "rows"), [(6, 10), (20, 3), (21, 10), (150, 40)])
def test_one_wild_row_moves_neither_its_cell_nor_any_other_interval(rng, solver, family, m, rows):
    x, y = grid(m, 1).repeat(rows, axis=0), rng.poisson(20, m * rows).astype(float)
    clean = SummaryGP(family=family, solver=solver).fit(summarize(x, y, cell_size=1))
    y[rows] = 2e5
    gp = SummaryGP(family=family, solver=solver).fit(summarize(x, y, cell_size=1))
    assert_allclose(gp.predict_groups(), clean.predict_groups(), rtol=0.1)
    assert_allclose(gp.dispersion_, clean.dispersion_, rtol=0.2)
    assert_allclose(
        *(np.ptp(each.predict_interval(x[-1:], count=1)) for each in (gp, clean)), rtol=0.25
    )


def test_rare_large_values_are_not_all_taken_for_wild_rows(rng):
    x = rng.uniform(0, 200, 2000)
    y = (rng.random(2000) < 0.01) * 1000.0  # nine cells in ten have a variance of 0
    assert_allclose(
        SummaryGP().fit(summarize(x, y, cell_size=1)).predict(x[:, None]).mean(),
        y.mean(),
        rtol=0.05,
    )


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "gamma"])
@pytest.mark.parametrize("scatter", [0, 1e-9, 2e-3])
def test_sites_that_coincide_or_nearly_give_the_pooled_fit(rng, solver, family, scatter):
    site = np.arange(40).repeat(30)
    X = rng.uniform(0, 10, (40, 2))[site]
    mean = special.ndtr(np.sin(X[:, 0] / 2) + rng.normal(0, 0.2, 40)[site])
    y = {
        "gaussian": rng.normal(mean),
        "poisson": rng.poisson(mean),
        "bernoulli": rng.binomial(1, mean),
        "gamma": rng.gamma(2, mean),
    }[family]
    pooled = SummaryGP(family=family, solver=solver).fit(summarize(X, y, groups=site))
    if family == "poisson" and pooled.dispersion_ < 1:  # which rows of events never show
        pooled.set_params(dispersion=1).fit(pooled.summary_)
    gp = SummaryGP(family=family, solver=solver).fit(X + rng.normal(0, scatter, X.shape), y)
    Q = rng.uniform(0, 10, (200, 2))
    (found, std), (expected, expected_std) = gp.predict(Q, True), pooled.predict(Q, True)
    assert gp.converged_
    if scatter:  # each row then has an effect of its own, and no site has one
        assert np.std(found - expected) < 0.4 * expected_std.mean()
        assert np.std(gp.predict_groups() - mean) < 1.25 * np.std(
            pooled.predict_groups()[site] - mean
        )
    else:
        assert (np.abs(found - expected) < 0.05 * expected_std).all()
        assert_allclose(std, expected_std, rtol=0.05)


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_hospitals_in_one_town_keep_their_own_answers(rng, solver, family):
    X = rng.uniform(0, 100, (40, 2)).repeat(4, axis=0) + rng.normal(0, 0.2, (160, 2))
    truth = 0.25 + 0.05 * np.sin(X[:, 0] / 20) + rng.normal(0, 0.05, 160)
    y = (rng.poisson(2000 * truth) if family == "poisson" else rng.binomial(2000, truth)) / 2000
    gp = SummaryGP(family=family, solver=solver, dispersion=0.19 if family == "gaussian" else None)
    mean, std = gp.fit(X, y, count=2000).predict_groups(True)
    assert 0.91 < np.mean(np.abs(mean - truth) < 1.96 * std) < 0.99


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("width", [0.7, 1.0, 1.2])
def test_a_summit_whose_neighbours_agree_with_one_another_is_on_the_map(rng, family, width):
    X = grid(14)
    f = 2.5 * np.exp(-np.sum((X - X[90]) ** 2, axis=1) / (2 * width**2))
    y = statistics(f, np.full(196, 200), family, rng)
    assert SummaryGP(family=family).fit(X, y, count=200).predict(X[90:91]) > 0.8 * y[90]


def test_single_trials_at_many_points_converge(rng):
    X = rng.uniform(0, 10, (6000, 2))
    truth = special.ndtr(np.sin(X[:, 0] / 2))
    gp = SummaryGP(family="bernoulli").fit(X, rng.binomial(1, truth))
    assert np.std(gp.predict_groups() - truth) < 0.06


@both_solvers
@both_supports
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("with_variances", [False, True])
def test_a_plume_that_several_places_show_is_on_the_map(
    rng, solver, cell_size, family, with_variances
):
    X = grid(13) + (0 if cell_size else rng.uniform(-0.4, 0.4, (169, 2)))
    truth = 20 + 300 * np.exp(-np.sum((X - X[84]) ** 2, axis=1) / 0.9)
    rows = truth * rng.gamma(100, 0.01, (20, 169))
    gp = SummaryGP(family=family, solver=solver)
    variance = rows.var(axis=0, ddof=1) if with_variances else None
    gp.fit(X, rows.mean(axis=0), count=20, variance=variance, cell_size=cell_size)
    top = means_over_cells(gp, X[84:85]) if cell_size else gp.predict(X[84:85])
    assert_allclose(top, 320, rtol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_very_skewed_single_amounts_do_not_run_away_with_the_variances(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 10, (100, 2))
    gp = SummaryGP(family="gamma").fit(X, rng.gamma(0.3, np.exp(np.sin(X[:, 0])) / 0.3))
    assert gp.amplitude_ + gp.nugget_ < 3
    assert 0.6 < 0.3 * gp.dispersion_ < 1.4


def test_two_distant_towns_are_not_taken_for_two_sites(rng):
    X = rng.uniform(0, 1, (300, 2)) + np.repeat([[0], [1000]], 150, axis=0)
    f = np.sin(6 * X[:, 0])
    assert np.std(SummaryGP().fit(X, f + rng.normal(0, 0.3, 300)).predict(X) - f) < 0.2


@both_solvers
@pytest.mark.parametrize("scatter", [0.03, 0.2])
def test_loose_crowds_keep_their_pattern(rng, solver, scatter):
    X = rng.uniform(0, 10, (30, 2)).repeat(40, axis=0) + rng.normal(0, scatter, (1200, 2))
    f = np.sin(X[:, 0] / 2) + np.cos(X[:, 1] / 2.5)
    assert np.std(SummaryGP(solver=solver).fit(X, f + rng.normal(size=1200)).predict(X) - f) < 0.25


@both_solvers
@both_supports
@pytest.mark.parametrize("known", ["nothing", "dispersion", "variances"])
def test_gamma_means_of_few_rows_keep_their_total(rng, solver, cell_size, known):
    n = 1 + rng.poisson(2, 400)
    y = rng.gamma(0.5, 4000, n.sum())
    table = summarize(grid(20).repeat(n, axis=0), y, cell_size=1)
    gp = SummaryGP(family="gamma", solver=solver, dispersion=2 if known == "dispersion" else None)
    variance = table.variance if known == "variances" else None
    gp.fit(table.locations, table.values, count=n, variance=variance, cell_size=cell_size)
    assert_allclose([gp.predict_groups() @ n, gp.predict(table.locations) @ n], y.sum(), rtol=0.03)
    assert_allclose(gp.dispersion_, 2, rtol=0.2)


@both_solvers
@pytest.mark.parametrize(
    "family", ["poisson", "bernoulli", "gamma", LOGIT], ids=lambda f: str(f)[:9]
)
@pytest.mark.parametrize(
    ("dim", "metric"), [(1, "euclidean"), (2, "euclidean"), (2, "lonlat"), (3, "euclidean")]
)
def test_points_add_up_to_their_cell_even_where_it_has_no_data(rng, solver, family, dim, metric):
    X = grid({1: 30, 2: 7, 3: 4}[dim], dim)
    count = np.where(np.arange(len(X)) % 7 == 3, 0, 500)
    y = np.clip(rng.binomial(500, special.ndtr(2 * np.sin(1.3 * X).mean(axis=1) - 1)), 1, 499) / 500
    gp = SummaryGP(family=family, solver=solver, metric=metric).fit(X, y, count=count, cell_size=1)
    assert_allclose(means_over_cells(gp, X, 9 if dim > 1 else 81), gp.predict_groups(), rtol=0.01)


@both_solvers
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize("events", [5, 30, 900])
def test_the_map_of_one_outbreak_adds_up_to_its_cases(solver, family, events):
    X, y = grid(11), np.where(np.arange(121) == 60, events / 1000, 0)
    gp = SummaryGP(family=family, solver=solver).fit(X, y, count=1000, cell_size=1)
    expected = 1000 * means_over_cells(gp, X)
    assert_allclose(expected.sum(), 1000 * gp.predict_groups().sum(), rtol=0.01)
    assert abs(expected.sum() - events) < 1
    assert np.delete(expected, 60).max() < 1
    assert (gp.predict(X) < gp.predict_interval(X)[1]).all()


@both_solvers
@lone_points
def test_the_map_of_one_outbreak_among_points_stays_small(solver):
    X, y = grid(11), np.where(np.arange(121) == 60, 0.03, 0)
    gp = SummaryGP(family="poisson", solver=solver).fit(X, y, count=1000)
    assert gp.predict_groups()[60] > 0.025
    assert 1000 * gp.predict(X + 0.3).sum() < 30


@both_solvers
def test_a_population_beside_an_empty_sea_keeps_its_total(rng, solver):
    X = grid(12)
    people = rng.poisson(np.exp(rng.normal(10, 1.5, 144))) * (X[:, 0] + np.sin(X[:, 1]) > 5)
    gp = SummaryGP(family="poisson", solver=solver).fit(X, people, count=1, cell_size=1)
    found, counted = means_over_cells(gp, X), people > 2000
    assert_allclose(found.sum(), people.sum(), rtol=0.01)
    assert_allclose(found[counted], people[counted], rtol=0.03)


@both_solvers
@both_supports
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize("events", [0, 3, 40])
def test_without_a_pattern_the_ends_are_near_those_of_one_common_rate(
    solver, cell_size, family, events
):
    y = np.isin(np.arange(100), 7 * np.arange(events) % 100) / 200
    gp = SummaryGP(family=family, solver=solver).fit(grid(10), y, count=200, cell_size=cell_size)
    low, high = 20_000 * np.ravel(gp.predict_interval([[5, 5]]))
    exact_low, exact_high = np.nan_to_num(stats.gamma.ppf([0.025, 0.975], [events, events + 1]))
    assert 0.25 * exact_low < low < 1.5 * exact_low + 0.02 * exact_high
    assert 0.7 * exact_high < high < 2.5 * exact_high


@both_solvers
def test_without_a_pattern_the_level_is_still_covered(rng, solver):
    X, covered = grid(10), []
    for _ in range(25):
        table = summarize(X.repeat(10, axis=0), rng.normal(5, 1, 1000), cell_size=1)
        low, high = SummaryGP(solver=solver).fit(table).predict_interval(X)
        covered.append((low < 5) & (high > 5))
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gaussian"])
def test_a_pattern_shows_though_every_group_and_its_neighbours_say_next_to_nothing(rng, family):
    X, errors, covered = grid(72), [], []
    wave = 0.8 * np.sin(X[:, 0] / 10) + 0.8 * np.cos(X[:, 1] / 12)
    truth = wave if family == "gaussian" else 1e-4 * np.exp(wave)
    scale = np.positive if family == "gaussian" else np.log
    for _ in range(2):
        y = rng.normal(truth, 8) if family == "gaussian" else rng.binomial(100, truth) / 100
        gp = SummaryGP(family=family).fit(X, y, count=100, cell_size=1)
        low, high = gp.predict_interval(X[::11])
        errors.append(scale(gp.predict(X[::11])) - scale(truth[::11]))
        covered.append((low < truth[::11]) & (truth[::11] < high))
    assert np.sqrt(np.mean(np.square(errors))) < 0.58  # a flat map has 0.8
    assert np.mean(covered) > 0.85


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "gamma", "laplace"])
def test_counts_that_are_equal_or_all_but_equal_give_the_same_answers(rng, solver, family):
    x = rng.uniform(0, 10, (100, 1))
    mean = special.ndtr(np.sin(x[:, 0]))
    y = rng.binomial(1, mean) if family == "bernoulli" else rng.gamma(10, mean)
    equal, nearly = (
        SummaryGP("matern52", family, solver=solver).fit(
            x, y, count=np.append(1 + gap, np.ones(99))
        )
        for gap in (0, 1e-9)
    )
    assert_allclose(nearly.predict(x, True), equal.predict(x, True), rtol=1e-5)


@both_solvers
@both_supports
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_count_that_tends_to_zero_tends_to_no_data(solver, cell_size, family):
    x, held = grid(20, 1), {"amplitude": 1, "length_scale": 4, "nugget": 0.1, "dispersion": 1}
    gp, answers = SummaryGP("matern32", family, solver=solver, **held), []
    for count in 0, 1e-16:
        gp.fit(
            x,
            2 + np.sin(x[:, 0]),
            count=np.where(np.arange(20) == 9, count, 10),
            cell_size=cell_size,
        )
        answers.append([*gp.leave_one_out(), *gp.predict_groups(True), *gp.predict(x + 0.2, True)])
    assert_allclose(*answers, rtol=1e-4)


@pytest.mark.parametrize("what", ["a cell", "a row"])
def test_answers_follow_a_growing_outlier_without_a_jump(rng, what):
    x, y, found = grid(30, 1).repeat(10, axis=0), rng.normal(size=300), []
    sizes = np.arange(0, 8, 0.1) if what == "a cell" else np.arange(0, 40, 0.5)
    for size in sizes:
        moved = y + size * (np.arange(300) // (10 if what == "a cell" else 1) == 15)
        found.append(SummaryGP().fit(summarize(x, moved, cell_size=1)).predict_groups())
    assert np.abs(np.diff(found, axis=0)).max() < 0.5  # a standard error is 0.32


def test_a_row_that_needs_jitter_does_not_pass_it_on_to_its_batch(rng):
    X, Q = rng.uniform(0, 10, (400, 2)), rng.uniform(0, 10, (60, 2))
    held = {"amplitude": 1, "length_scale": 2, "nugget": 0, "dispersion": 1e-15, "prior_mean": 0}
    gp = SummaryGP("gaussian", solver="vecchia", n_neighbors=20, **held).fit(X, np.sin(X[:, 0]))
    assert_array_equal(gp.predict(Q, True), np.hstack([gp.predict(q[None], True) for q in Q]))


@both_solvers
@both_supports
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_intervals_for_new_rows_follow_the_local_noise(rng, solver, cell_size, family):
    def observe(X):
        spread = 0.02 * np.exp(X[:, 0] / 5)  # elevenfold across the table
        return rng.gamma(spread**-2, 10 * spread**2)

    X, Q = grid(12).repeat(12, axis=0), rng.uniform(0, 12, (5000, 2))
    table = summarize(X, observe(X), cell_size=1)
    gp = SummaryGP(family=family, solver=solver)
    gp.fit(
        table.locations,
        table.values,
        count=table.count,
        variance=table.variance,
        cell_size=cell_size,
    )
    (low, high), new = gp.predict_interval(Q, count=1), observe(Q)
    for fifth in Q[:, 0] < 2.4, Q[:, 0] > 9.6:
        assert 0.91 < np.mean(((low < new) & (new < high))[fifth]) < 0.98


@pytest.mark.parametrize("kind", sweep.KINDS[5::23], ids=str)
def test_a_slice_of_the_sweep_meets_its_targets(kind):
    found = sweep.outcome(kind, [0, 1])
    assert sweep.TOTAL.holds(found.total)
    assert sweep.COVERAGE.holds(min(found.groups_covered, found.points_covered))
    assert not found.failures
    met = sweep.AGAINST_LOOKUP.holds(max(found.groups_against_lookup, found.points_against_lookup))
    if not met and (kind.family, kind.rows, kind.tails) == ("gamma", "few", "effects"):
        assert found.groups_against_lookup < 1.45
        pytest.xfail("one or two large rows may be wild, so their group is shrunk")
    assert met


def test_a_fit_converges_where_newtons_steps_would_cycle_between_two_places():
    kind = sweep.Kind("gamma", "cells", "exact", "weak", "few", "rows")
    assert sweep.outcome(kind, [1]).failures == 0
