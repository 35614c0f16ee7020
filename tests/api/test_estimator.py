"""The estimator's interface, as a user sees it."""

import inspect
import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sqlgp
from sqlgp import Family, Summary, SummaryGP
from tests.tables import (
    CALLS,
    FAMILIES,
    HELD,
    KERNELS,
    QUERIES,
    SPACING,
    across_setups,
    answers,
    every_family,
    every_method,
    every_setup,
    make_table,
    mean_and_std,
    take,
)

INVERSE_LINKS = {"poisson": np.exp, "gamma": np.exp, "bernoulli": special.ndtr}


@cache
def fitted(setup, family):
    return setup.fit(make_table(family), family=family)


def inverse_link(family, f):
    return INVERSE_LINKS.get(family, np.asarray)(f)


def test_the_constructor_has_the_documented_defaults_and_only_stores_them():
    assert SummaryGP().get_params() == {
        "kernel": "laplacian",
        "family": "gaussian",
        "method": "refined",
        **dict.fromkeys([*HELD, "prior_mean", "n_threads"]),
        "anisotropic": False,
        "metric": "euclidean",
        "solver": "auto",
        "n_neighbors": 30,
        "verbose": False,
    }
    assert SummaryGP("anything", "at all").family == "at all"


def test_an_unfitted_model_says_so():
    gp = SummaryGP()
    calls = [gp.predict_groups, gp.leave_one_out, gp.log_marginal_likelihood]
    for call in [*calls, *(lambda call=call: call(gp, QUERIES) for call in CALLS.values())]:
        with pytest.raises(ValueError, match=r"not fitted.*call fit"):
            call()


@every_setup
def test_a_summary_and_its_columns_give_the_same_fit_every_time(setup):
    gp, columns = setup.estimator(), make_table().values()
    summary = Summary(*columns, cell_size=SPACING if setup.cells else None)
    assert gp.fit(summary) is gp
    assert (gp.summary_, gp.solver_, gp.converged_) == (summary, setup.solver, True)
    assert_array_equal(answers(gp), answers(fitted(setup, "gaussian")))


@every_method
def test_a_second_fit_keeps_nothing_of_the_first(method):
    gp = SummaryGP(method=method).fit(**make_table(seed=1), cell_size=SPACING)
    answers(gp)
    fresh = SummaryGP(method=method).fit(**make_table())
    assert_array_equal(answers(gp.fit(**make_table())), answers(fresh))
    assert gp.get_params() == SummaryGP(method=method).get_params()


def test_a_failed_fit_and_changed_arguments_leave_the_fitted_model():
    gp = SummaryGP().fit(**make_table())
    expected = answers(gp)
    with pytest.raises(ValueError, match="cannot be negative"):
        gp.set_params(family="poisson", kernel="gaussian", method="sql").fit(**make_table())
    assert_array_equal(answers(gp), expected)


@every_method
def test_without_counts_it_is_ordinary_regression(method, rng):
    x, grid = rng.uniform(0, 6, (150, 1)), np.linspace(0.5, 5.5, 30)[:, None]
    y = np.sin(x[:, 0]) + rng.normal(0, 0.2, 150)
    gp = SummaryGP("matern52", method=method).fit(x, y)
    assert_allclose(gp.predict(grid), np.sin(grid[:, 0]), atol=0.15)
    assert gp.dispersion_ + gp.nugget_ == pytest.approx(0.04, rel=0.3)
    assert_array_equal(gp.theta_, SummaryGP("matern52", method=method).fit(x, y, count=1).theta_)


@across_setups("family", FAMILIES)
def test_results_have_the_documented_shapes(setup, family):
    gp = fitted(setup, family)
    for single in (gp.predict(QUERIES), gp.predict_latent(QUERIES)):
        assert (single.shape, single.dtype) == ((6,), np.float64)
    assert gp.predict_groups().shape == (28,)
    assert gp.sample(QUERIES).shape == (6, 1)
    for pair, shapes in [
        (gp.predict(QUERIES, return_std=True), [(6,), (6,)]),
        (gp.predict_latent(QUERIES, return_std=True), [(6,), (6,)]),
        (gp.predict_latent(QUERIES, return_cov=True), [(6,), (6, 6)]),
        (gp.predict_interval(QUERIES), [(6,), (6,)]),
        (gp.predict_groups(return_std=True), [(28,), (28,)]),
        (gp.leave_one_out(), [(28,), (28,)]),
        (gp.log_marginal_likelihood(eval_gradient=True), [(), (4,)]),
    ]:
        assert type(pair) is tuple
        assert list(map(np.shape, pair)) == shapes


@across_setups("family", FAMILIES)
@pytest.mark.usefixtures("without_ceiling")
def test_predict_is_the_latent_posterior_on_the_data_scale(setup, family):
    gp = setup.fit(make_table(family), family=family)
    mu, sigma = gp.predict_latent(QUERIES, return_std=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    g, weights = inverse_link(family, mu + np.outer(nodes, sigma)), weights / weights.sum()
    centre = weights @ g if setup.method == "refined" else inverse_link(family, mu)
    expected = [centre, np.sqrt(weights @ (g - weights @ g) ** 2)]
    assert_allclose(mean_and_std(gp), expected, rtol=1e-9)
    assert_allclose(gp.predict(QUERIES), centre, rtol=1e-9)
    ends = [inverse_link(family, mu + special.ndtri(p) * sigma) for p in (0.1, 0.9)]
    assert_allclose(gp.predict_interval(QUERIES, level=0.8), ends, rtol=1e-9)


@every_setup
def test_the_joint_covariance_is_valid_and_has_the_variances_on_its_diagonal(setup):
    gp = fitted(setup, "gaussian")
    mu, covariance = gp.predict_latent(QUERIES, return_cov=True)
    expected = gp.predict_latent(QUERIES, return_std=True)
    assert_allclose([mu, np.sqrt(covariance.diagonal())], expected, rtol=1e-9)
    assert_array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance).min() > 0


@across_setups("family", ["gaussian", "poisson", "bernoulli"])
def test_draws_follow_the_joint_posterior(setup, family):
    gp, X = fitted(setup, family), np.vstack([QUERIES, QUERIES[0] + 5])
    link = {"gaussian": np.asarray, "poisson": np.log, "bernoulli": special.ndtri}[family]
    mu, covariance = gp.predict_latent(X, return_cov=True)
    f = link(gp.sample(X, 20_000, random_state=0))
    white = np.linalg.solve(np.linalg.cholesky(covariance), f - mu[:, None])
    assert_allclose(white.mean(axis=1), 0, atol=0.04)
    assert_allclose(np.cov(white), np.eye(7), atol=0.04)


def test_draws_are_reproducible_from_a_seed_or_a_generator():
    gp = SummaryGP(**HELD).fit(**make_table())
    for make in (int, np.random.default_rng, np.random.RandomState):
        first, again, other = (gp.sample(QUERIES, 3, make(seed)) for seed in (1, 1, 2))
        assert_array_equal(first, again)
        assert (first != other).all()
    assert (gp.sample(QUERIES) != gp.sample(QUERIES)).all()


@every_method
def test_a_repeated_point_gets_the_same_draw(method):
    gp = SummaryGP(method=method, **{**HELD, "nugget": 0}).fit(**make_table())
    draws = gp.sample(QUERIES[[0, 0, 0, 1]], 5, random_state=0)
    assert_allclose(draws[1:3], draws[[0, 0]], atol=1e-6)


@across_setups("family", FAMILIES)
def test_intervals_for_new_observations_narrow_to_the_one_for_the_mean(setup, family):
    gp = fitted(setup, family)
    few, many, vast = (np.array(gp.predict_interval(QUERIES, count=n)) for n in (2, 50, 1e9))
    assert (np.diff(few, axis=0) > np.diff(many, axis=0)).all()
    assert (np.diff(many, axis=0) > np.diff(vast, axis=0)).all()
    assert_allclose(vast, gp.predict_interval(QUERIES), rtol=1e-3, atol=1e-3)
    each = gp.predict_interval(QUERIES, count=[2, 50] * 3)
    assert_allclose(each, np.where([True, False] * 3, few, many), rtol=1e-12)


@every_method
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_intervals_for_events_end_on_whole_numbers_of_them(method, family):
    gp = SummaryGP(family=family, method=method).fit(**make_table(family))
    events = 7 * np.array(gp.predict_interval(QUERIES, count=7))
    assert_allclose(events, events.round(), atol=1e-12)


@across_setups("family", FAMILIES)
def test_a_group_is_smoothed_between_its_value_and_what_the_others_say(setup, family):
    gp, y = fitted(setup, family), make_table(family)["y"]
    others = inverse_link(family, gp.leave_one_out()[0])
    smoothed = gp.predict_groups()
    slack = 0.02 * np.abs(y)  # a posterior mean lies a little off g of the latent mean
    assert (
        np.abs(smoothed - y) + np.abs(smoothed - others) <= np.abs(y - others) + 2 * slack
    ).all()


@every_setup
def test_a_large_group_keeps_its_own_effect_and_a_small_one_loses_it(setup):
    table = make_table()
    table["y"][[8, 20]], table["count"][[8, 20]] = 3, [1e6, 0.01]
    mean, std = setup.fit(table, **{**HELD, "nugget": 0.5}).predict_groups(return_std=True)
    assert_allclose([mean[8], std[8]], [3, np.sqrt(0.4 / 1e6)], rtol=1e-4)
    assert mean[20] < 1


@every_setup
def test_only_refined_cells_share_their_effect_with_the_points_inside(setup):
    table = make_table()
    gp = setup.fit(table, amplitude=1e-8, length_scale=100, nugget=1, dispersion=1e-8)
    shared = setup.method == "refined" and setup.cells
    assert_allclose(
        gp.predict(table["X"] + 30), table["y"] if shared else gp.prior_mean_, atol=1e-6
    )


@every_method
def test_leave_one_out_is_the_prediction_of_a_fit_without_the_row(method):
    table, gp = make_table(), SummaryGP(method=method, prior_mean=0.1, **HELD)
    left_out = np.array(gp.fit(**table).leave_one_out())[:, [5]]
    gp.fit(**take(table, np.arange(28) != 5))
    assert_allclose(gp.predict_latent(table["X"][[5]], return_std=True), left_out, rtol=1e-9)


@across_setups("name", HELD)
def test_a_held_hyperparameter_is_kept_and_the_rest_are_optimal(setup, name):
    gp = setup.fit(make_table(), **{name: HELD[name]})
    assert getattr(gp, f"{name}_") == HELD[name]
    values = [getattr(gp, f"{each}_") for each in HELD]
    assert {type(value) for value in values} == {float}
    assert_allclose(gp.theta_, np.log(values), rtol=1e-14)
    best, gradient = gp.log_marginal_likelihood(eval_gradient=True)
    assert gp.log_marginal_likelihood(gp.theta_.tolist()) == pytest.approx(best, abs=1e-9)
    assert np.abs(np.delete(gradient, list(HELD).index(name))).max() < 0.1
    assert best < fitted(setup, "gaussian").log_marginal_likelihood()


@across_setups("family", FAMILIES)
def test_holding_the_learned_values_gives_the_same_model(setup, family):
    # Without variances, since a held dispersion would also make them count for less.
    table = {**make_table(family), "variance": None}
    gp = setup.fit(table, family=family)
    held = setup.fit(table, family=family, **{name: getattr(gp, f"{name}_") for name in HELD})
    assert_allclose(mean_and_std(held), mean_and_std(gp), rtol=1e-4)


def test_a_nugget_held_at_zero_has_a_usable_theta():
    gp = SummaryGP(nugget=0).fit(**make_table())
    assert (gp.nugget_, gp.theta_[2]) == (0, -np.inf)
    assert gp.log_marginal_likelihood(gp.theta_) == pytest.approx(gp.log_marginal_likelihood())


@every_setup
def test_evaluating_another_theta_leaves_the_model(setup):
    gp = fitted(setup, "poisson")
    expected = answers(gp)
    assert gp.log_marginal_likelihood(gp.theta_ + 1) < gp.log_marginal_likelihood()
    assert_array_equal(answers(gp), expected)


@every_family
def test_the_published_prior_mean_is_the_link_of_the_weighted_mean(family):
    table, gp = make_table(family), SummaryGP(family=family, method="sql", **HELD)
    mean = np.average(table["y"], weights=table["count"])
    assert inverse_link(family, gp.fit(**table).prior_mean_) == pytest.approx(mean)


@across_setups("family", FAMILIES)
@pytest.mark.parametrize("prior_mean", [None, -0.3])
def test_the_prior_mean_is_the_latent_mean_far_from_the_data(setup, family, prior_mean):
    gp = setup.fit(make_table(family), family=family, prior_mean=prior_mean, **HELD)
    assert prior_mean in (None, gp.prior_mean_)
    assert gp.predict_latent([[1e9, 0]]) == pytest.approx(gp.prior_mean_)


@every_method
def test_each_family_has_its_documented_dispersion(method):
    def dispersion(family, ratio=None, power=1):
        table = make_table(family)
        table["variance"] = ratio and ratio * table["y"] ** power
        return SummaryGP(family=family, method=method).fit(**table).dispersion_

    assert dispersion("gaussian", 0.3, power=0) == pytest.approx(0.3, rel=0.02)
    # For gamma rows, the variance over the squared mean falls short of the dispersion.
    count = make_table("gamma")["count"]
    unbiased = np.average(-count * np.log1p(-0.3 / count), weights=count - 1)
    assert dispersion("gamma", 0.3, power=2) == pytest.approx(
        unbiased if method == "refined" else 0.3
    )
    assert dispersion("poisson", 3) == pytest.approx(3 if method == "refined" else 1)
    assert dispersion("poisson") == dispersion("bernoulli") == dispersion("bernoulli", 3) == 1


@every_setup
def test_a_custom_family_can_restate_a_built_in_one(setup):
    # Under "refined", the gamma family has an exact likelihood, which a Family cannot state.
    name, link, inverse = (
        ("gamma", np.log, np.exp) if setup.method == "sql" else ("laplace", *[np.positive] * 2)
    )
    table, family = make_table(name), Family(link, inverse, lambda y: 1)
    custom, built_in = (setup.fit(table, family=f, dispersion=1) for f in (family, name))
    (mean, std), (expected, expected_std) = mean_and_std(custom), mean_and_std(built_in)
    assert_allclose(std, expected_std, rtol=1e-9)
    if setup.method == "refined" and setup.cells:  # not known to be linear, so made to add up
        assert (np.abs(mean - expected) < 0.1 * std).all()
    else:
        assert_allclose(mean, expected, rtol=1e-9)
    assert_allclose(custom.predict_groups(True), built_in.predict_groups(True), rtol=1e-9)


@every_method
def test_a_custom_family_may_have_a_decreasing_link(method):
    table, variance = make_table("poisson"), np.reciprocal
    rising = Family(np.log, np.exp, variance)
    falling = Family(lambda y: -np.log(y), lambda f: np.exp(-f), variance)
    a, b = (SummaryGP(family=f, method=method).fit(**table) for f in (rising, falling))
    for name in ("predict_std", "interval", "interval_count"):
        assert_allclose(CALLS[name](a, QUERIES), CALLS[name](b, QUERIES), rtol=1e-7)
    with pytest.raises(ValueError, match="y is 0 in row 1, but the family's link is not finite"):
        a.fit([[0], [1]], [1, 0])


@across_setups("kernel", KERNELS)
def test_anisotropic_finds_the_axis_that_matters(setup, kernel, rng):
    table = make_table()
    table["y"] = np.sin(table["X"][:, 0] / 100) + rng.normal(0, 0.6 / np.sqrt(table["count"]))
    gp = setup.fit(table, kernel=kernel, anisotropic=True)
    assert gp.length_scale_[1] > 3 * gp.length_scale_[0]
    assert_allclose(gp.theta_[1:3], np.log(gp.length_scale_))
    assert gp.log_marginal_likelihood(gp.theta_, eval_gradient=True)[1].shape == (5,)


@every_setup
def test_a_length_scale_for_each_axis_rescales_that_axis(setup):
    table, stretch = make_table(), np.array([1, 4])
    gp = setup.fit(table, **{**HELD, "length_scale": 250 / stretch})
    stretched = setup.fit({**table, "X": table["X"] * stretch}, SPACING * stretch, **HELD)
    assert gp.length_scale_.tolist() == [250, 62.5]
    # Under Vecchia, the two may break ties among the neighbours differently.
    tolerance = 1e-9 if setup.solver == "exact" else 0.02
    assert_allclose(mean_and_std(gp), mean_and_std(stretched, QUERIES * stretch), atol=tolerance)


@every_method
@pytest.mark.parametrize("latitude", [0, 60])
def test_lonlat_measures_in_kilometres(method, latitude):
    table, degree = make_table(), 111.195 * np.array([np.cos(np.radians(latitude)), 1])
    in_km = SummaryGP(method=method).fit(**{**table, "X": table["X"] / 100})
    table["X"] = table["X"] / 100 / degree + (25, latitude)
    gp = SummaryGP(method=method, metric="lonlat").fit(**table)
    assert gp.length_scale_ == pytest.approx(in_km.length_scale_, rel=0.01)
    on_sphere = mean_and_std(gp, QUERIES / 100 / degree + (25, latitude))
    assert_allclose(on_sphere, mean_and_std(in_km, QUERIES / 100), atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": 0}, "amplitude is a variance and must be positive, or None to learn it"),
        ({"nugget": -1}, "nugget is a variance and must be 0 or more"),
        ({"dispersion": np.nan}, "dispersion must be a finite number"),
        ({"length_scale": 0}, "length_scale must be positive and finite"),
        ({"length_scale": "auto"}, "length_scale must hold numbers, not 'auto'"),
        ({"length_scale": [1, 2, 3]}, "length_scale must be one number or one for each of the 2"),
        ({"prior_mean": "mean"}, "prior_mean must be a finite number"),
        ({"prior_mean": 1000, "family": "gamma"}, "prior_mean is on the latent scale"),
        ({"anisotropic": "no"}, "anisotropic must be True or False"),
        ({"anisotropic": True, "metric": "lonlat"}, "metric='lonlat' has one length scale"),
        ({"n_neighbors": 0}, "n_neighbors must be a positive integer"),
        ({"n_threads": -1}, "n_threads must be a positive integer"),
    ],
)
def test_a_bad_setting_is_an_error_at_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        SummaryGP(**arguments).fit([[0, 0], [1, 1]], [1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda gp: gp.predict(np.eye(3)), "X has 3 features, but SummaryGP is expecting 2"),
        (lambda gp: gp.predict([1, 2]), r"X.reshape\(1, -1\) for one point"),
        (lambda gp: gp.predict(gp.summary_), "X is a Summary.*predict_groups"),
        (lambda gp: gp.predict_latent(QUERIES, True, True), "return_std or return_cov, not both"),
        (lambda gp: gp.predict_interval(QUERIES, 95), "level must lie between 0 and 1"),
        (lambda gp: gp.predict_interval(QUERIES, 1), "level must lie between 0 and 1"),
        (lambda gp: gp.predict_interval(QUERIES, count=0), "count is 0 in row 0.*positive"),
        (lambda gp: gp.predict_interval(QUERIES, count=[1, 2]), "count must have one entry"),
        (lambda gp: gp.sample(QUERIES, 0), "n_samples must be a positive integer"),
        (lambda gp: gp.sample(QUERIES, random_state=0.5), "random_state must be None, a whole"),
        (lambda gp: gp.log_marginal_likelihood([0, 0, 0]), "theta must be the 4 logarithms"),
        (lambda gp: gp.log_marginal_likelihood([0, np.nan, 0, 0]), "theta is nan in row 1"),
        (lambda gp: gp.set_params(n_threads=0).predict(QUERIES), "n_threads must be a positive"),
    ],
)
def test_a_bad_question_is_an_error(call, message):
    with pytest.raises(ValueError, match=message):
        call(SummaryGP(**HELD).fit(**make_table()))


def test_repr_shows_the_changed_arguments_and_then_the_fitted_values():
    assert repr(SummaryGP()) == "SummaryGP()"
    gp = SummaryGP("matern32", nugget=0.05)
    assert repr(gp) == "SummaryGP(kernel='matern32', nugget=0.05)"
    text = repr(gp.fit(**make_table()))
    assert text.startswith("SummaryGP(kernel='matern32', nugget=0.05)")
    for part in ("28 groups", f"amplitude {gp.amplitude_:.4g}", f"{gp.length_scale_:.4g}"):
        assert part in text


def fit_with_one_warning(gp, category, **table):
    with warnings.catch_warnings(record=True, action="always") as caught:
        line = inspect.currentframe().f_lineno + 1
        gp.fit(**table)
        gp.predict(table["X"], return_std=True), gp.predict_groups()
    assert [(w.category, w.filename, w.lineno) for w in caught] == [(category, __file__, line)]
    assert issubclass(category, sqlgp.SqlgpWarning)
    return str(caught[0].message)


@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("bernoulli", 0), ("bernoulli", 1)])
def test_sql_moves_boundary_values_by_half_an_event_and_warns_once(family, value):
    table, gp = make_table(family), SummaryGP(family=family, method="sql", prior_mean=0)
    table["y"][:3] = value
    assert "3 of the values" in fit_with_one_warning(gp, sqlgp.BoundaryWarning, **table)
    expected = mean_and_std(gp)
    table["y"][:3] = np.abs(value - 0.5 / table["count"][:3])
    assert_allclose(mean_and_std(gp.fit(**table)), expected, rtol=1e-9)


@every_method
def test_one_length_scale_for_axes_in_different_units_is_warned_of(method):
    table = make_table()
    table["X"] = table["X"] * (1, 1 / 81)  # spans of 500 and 4.9
    gp = SummaryGP(method=method)
    assert "anisotropic=True" in fit_with_one_warning(gp, sqlgp.SqlgpWarning, **table)
    SummaryGP(method=method, anisotropic=True).fit(**table)
    gp.fit(**{**table, "X": table["X"] * (1, 1.1)})


def test_jitter_is_reported_once_though_every_evaluation_needs_it():
    gp = SummaryGP(nugget=0, dispersion=1e-30)
    table = take(make_table(), [*range(28), 0])
    table["X"][-1] += 1e-13
    assert "jitter of" in fit_with_one_warning(gp, sqlgp.JitterWarning, X=table["X"], y=table["y"])


@every_setup
def test_a_fit_that_stops_early_warns_once_and_still_predicts(setup, monkeypatch):
    monkeypatch.setattr("sqlgp._fitting.ascent._MOST_STEPS", 1)
    gp = setup.estimator()
    assert "converged" in fit_with_one_warning(gp, sqlgp.ConvergenceWarning, **make_table())
    assert gp.converged_ is False
    assert "not converged" in repr(gp)
    assert np.isfinite(answers(gp)).all()


@every_setup
def test_nothing_is_printed_by_default(setup, capfd):
    answers(setup.fit(make_table(), **{**HELD, "nugget": None}))
    assert capfd.readouterr() == ("", "")


def test_show_config_reports_the_installation(capsys, instruction_set):
    sqlgp.show_config()
    text = capsys.readouterr().out
    for part in (sqlgp.__version__, f"instruction set: {instruction_set}", "BLAS: ", "threads: "):
        assert part in text


def test_events_given_in_place_of_rates_are_warned_of(rng):
    X, people = rng.uniform(0, 5, (40, 2)), np.round(10 ** rng.uniform(3, 5, 40))
    events, gp = rng.poisson(0.005 * people), sqlgp.SummaryGP(family="poisson")
    with pytest.warns(sqlgp.SqlgpWarning, match="all whole and grow with count"):
        gp.fit(X, events, count=people)
    # Any warning is an error here: rounded rates per 1,000 are sound, and so are plain counts.
    gp.fit(X, np.round(1000 * events / people), count=people / 1000)
    gp.fit(X, events)


def test_a_family_in_the_kernels_place_is_pointed_out():
    with pytest.raises(ValueError, match="family="):
        sqlgp.SummaryGP("poisson").fit([[0], [1]], [1, 2])
