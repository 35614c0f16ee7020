"""What a model with periods answers, for every family and support, and what that ignores."""

import dataclasses
import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sqlgp import Areas, SummaryGP
from sqlgp._model import Model
from sqlgp._predictor.in_time import _bytes_of_a_period
from sqlgp._runtime import limits
from tests.models.generate import LOGIT
from tests.periods import SUPPORTS, TIMES, Panel
from tests.tolerance import assert_close

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
CASES = {
    "means": ("points", {}, {"anisotropic": "rotated"}),
    "rates": ("polygons", {"family": "poisson"}, {"metric": "lonlat"}),
    "shares": ("cells", {"family": "bernoulli", "dim": 1}, {}),
    "amounts": ("members", {"family": "gamma", "dim": 3}, {}),
    "zeros": ("points", {"family": "tweedie", "times": TIMES[:2], "m": 25}, {}),
    "medians": ("cells", {"family": "laplace"}, {"nugget": 0}),
    "custom": ("points", {"family": LOGIT}, {}),
    "one place": ("points", {"m": 1, "times": np.arange(30) / 3}, {"dispersion": 1}),
}


@both_solvers
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_table_is_smoothed_and_its_rows_can_be_asked_for(rng, case, solver):
    support, kind, arguments = CASES[case]
    table, family = Panel(rng, support, **kind), kind.get("family", "gaussian")
    gp = SummaryGP(family=family, solver=solver, **arguments).fit(**table.columns)
    (mean, std), (low, high) = gp.predict_groups(True), gp.predict_interval()
    truth = gp._model.fit.form.family.inverse_link(table.f)
    assert np.mean((low < truth) & (truth < high)) > 0.8
    assert np.std(mean - truth) < 0.6 * np.std(truth)
    assert np.corrcoef(gp.leave_one_out()[0], table.f)[0, 1] > 0.5
    assert_close(gp.sample(n_samples=200, random_state=0).std(axis=1), std, 0.25, entrywise=True)
    if support != "cells":
        assert_close(gp.predict(table.X, period=table.t), mean, 0.01)
    assert gp.score(gp.summary_) > 0.5
    assert gp.sample(table.places[table.place[:0]], 3, period=[]).shape == (0, 3)


@both_solvers
@pytest.mark.parametrize("support", SUPPORTS[2:4])
def test_members_add_up_to_areas_in_any_period(rng, support, solver):
    table = Panel(rng, support, "poisson")
    if (known := table.of_members) is not None:
        table.columns["y"] *= np.exp(known).reshape(-1, 3).mean(axis=1)[table.place]
    gp = SummaryGP(family="poisson", solver=solver).fit(**table.columns)
    others = (
        Areas.from_points(table.members, x, covariates=known) for x in divmod(np.arange(30), 6)
    )
    unions, across = others
    for period in 2, 3.3, 12:
        points = gp.predict(table.members, covariates=known, period=period)
        for areas, shape, axis in (table.places, 3, 1), (unions, 6, 1), (across, 6, 0):
            expected = points.reshape(-1, shape).mean(axis=axis)
            assert_close(gp.predict(areas, period=period), expected, 1e-6)


@pytest.mark.parametrize("support", ["points", "members"])
def test_a_tilt_spares_the_table_and_keeps_areas_the_sums_of_their_members(rng, support):
    table, known = Panel(rng, support, "gamma"), rng.normal(size=51)
    gp = SummaryGP(family="gamma").fit(**table.columns, covariates=known)
    fit, plain = gp._model.fit, gp.predict(table.places, covariates=[3], period=9)
    rules = fit.rules._replace(calibration=fit.rules.calibration._replace(tilt=-1.0))
    gp._adopt(Model(dataclasses.replace(fit, rules=rules)), gp._arguments)
    assert_close(gp.predict(table.X, covariates=known, period=table.t), gp.predict_groups(), 0.01)
    tilted = gp.predict(table.places, covariates=[3], period=9)
    assert (tilted < 0.9 * plain).all()
    if support == "members":
        points = gp.predict(table.members, covariates=[3], period=9)
        assert_close(tilted, points.reshape(-1, 3).mean(axis=1), 1e-6)


@both_solvers
def test_points_add_up_to_their_cell_in_each_period(rng, solver):
    table, grid = Panel(rng, "cells", "poisson"), np.indices((20, 20)).reshape(2, -1).T / 20 - 0.475
    gp = SummaryGP(family="poisson", solver=solver).fit(**table.columns)
    points = gp.predict((table.X[:, None] + grid).reshape(-1, 2), period=table.t.repeat(400))
    assert_close(points.reshape(-1, 400).mean(axis=1), gp.predict_groups(), 2e-3)


@both_solvers
def test_covariates_classes_bounds_and_empty_rows_together(rng, solver):
    table = Panel(rng, "members", m=16)
    columns, n = table.columns, len(table.t)
    known = {"z": rng.normal(size=n), "kind": np.array(["a", "b"])[np.arange(n) % 2]}
    y = columns["y"] + known["z"] + np.arange(n) % 2
    is_empty, is_hidden = (table.place == 0) | (table.t == 4.5), y < 0
    columns |= {"y": np.where(is_hidden, np.nan, y), "count": columns["count"] * ~is_empty}
    gp = SummaryGP(solver=solver).fit(**columns, covariates=known, bounds=(-np.inf, 0))
    assert_close(np.array([gp.coef_[0], gp.coef_[2] - gp.coef_[1]]), np.ones(2), 0.2)
    imputed = gp.impute()[is_hidden & ~is_empty]
    assert imputed.max() < 0
    assert np.corrcoef(imputed, y[is_hidden & ~is_empty])[0, 1] > 0.7
    found = gp.predict(table.X, True, covariates=known, period=table.t)
    assert_close(found, gp.predict_groups(True), 0.02)
    assert found[1][is_empty].min() > np.median(found[1][~is_empty])


@both_solvers
def test_local_noise_belongs_to_the_places_in_every_period(rng, solver):
    table = Panel(rng, "cells", m=24, times=TIMES[:3])
    noise, count = np.exp(table.centres[:, 0] - 2), table.columns["count"]
    variance = noise[table.place] * rng.chisquare(count - 1) / (count - 1)
    table.columns["y"] = table.f + rng.normal(size=len(count)) * np.sqrt(noise[table.place] / count)
    gp = SummaryGP(solver=solver).fit(**table.columns, variance=variance)
    for period in 1, 9:
        low, high = gp.predict_interval(table.centres, count=0.01, period=period)
        assert np.abs(np.log(((high - low) / 39.2) ** 2 / noise)).mean() < 0.25


@both_solvers
@pytest.mark.parametrize("support", ["points", "cells", "polygons"])
def test_an_answer_ignores_batch_order_threads_and_earlier_calls(rng, monkeypatch, support, solver):
    table = Panel(rng, support, "poisson")
    X, t = np.vstack([table.centres, rng.uniform(-1, 5, (50, 2))]), rng.choice([2, 3.3, 12], 60)
    gp = SummaryGP(family="poisson", solver=solver, n_threads=1).fit(**table.columns)
    expected = np.array(gp.predict(X, True, period=t))
    monkeypatch.setattr(limits, "PERIOD_BYTES", 0)  # so that threads drop one another's periods
    gp.set_params(n_threads=2).fit(**table.columns)
    batches = np.split(rng.permutation(60), [1, 2, 10, 30])
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda rows: gp.predict(X[rows], True, period=t[rows]), batches))
    assert_array_equal(np.hstack(found), expected[:, np.concatenate(batches)])


@both_solvers
def test_a_fit_ignores_row_order_and_the_origin_and_unit_of_time(rng, solver):
    table, order = Panel(rng), rng.permutation(51)
    gp = SummaryGP(solver=solver).fit(**table.columns)
    asked = np.resize([2, 3.25, 12], 30)
    expected = gp.predict(table.members, True, period=asked)
    shuffled = {name: x if x is None else x[order] for name, x in table.columns.items()}

    def as_dates(t):
        return np.datetime64("1960") + (t * 24 * 8).astype("timedelta64[h]")

    for moved, unit in (lambda t: t * 2**-30 - 1, 2**-30), (lambda t: t + 1e9, 1), (as_dates, 8):
        other = SummaryGP(solver=solver).fit(**shuffled | {"period": moved(table.t[order])})
        assert_close(other.time_scale_, unit * gp.time_scale_, 1e-4)
        assert_close(other.predict(table.members, True, period=moved(asked)), expected, 1e-4)


@both_solvers
def test_held_values_stay_and_are_the_answer_far_away(rng, solver):
    held = {"amplitude": 0.3, "length_scale": 2.0, "nugget": 0.05, "dispersion": 1.5}
    gp = SummaryGP(solver=solver, prior_mean=0.7, **held).fit(**Panel(rng).columns)
    assert {name: getattr(gp, f"{name}_") for name in held} == held
    with pytest.warns(UserWarning, match="long-run level"):
        mean, std = gp.predict([[1e6, 1e6]], True, period=1e9)
    assert_close((mean[0], std[0] ** 2), (0.7, sum(gp.variances_.values())), 1e-6)


@both_solvers
def test_every_row_its_own_period_and_more_periods_than_knots(rng, monkeypatch, solver):
    monkeypatch.setattr("sqlgp._covariance.panel._MOST_KNOTS", 40)
    t, X = rng.uniform(0, 20, 120), rng.integers(4, size=(120, 1)) * 1.0
    gp = SummaryGP(solver=solver).fit(
        X, np.sin(t / 2) + X[:, 0] + rng.normal(0, 0.1, 120), period=t
    )
    assert len(gp._model.fit.covariance.calendar.knots) == 40
    assert_close(gp.predict(X[:5], period=t[:5]), gp.predict_groups()[:5], 1e-3)
    new = np.linspace(1, 19, 8)
    assert np.abs(gp.predict(X[:8], period=new) - np.sin(new / 2) - X[:8, 0]).max() < 0.3


@pytest.mark.parametrize("support", ["points", "cells", "members"])
def test_a_table_of_one_period_gives_the_model_without_periods(rng, support):
    table = Panel(rng, support, "poisson", m=30, times=np.array([2020]))
    gp, plain = (
        SummaryGP(family="poisson").fit(**table.columns | {"period": t}) for t in (table.t, None)
    )
    assert (gp.time_scale_, gp.variances_) == (None, plain.variances_)
    assert_array_equal(
        gp.predict(table.members, True, period=2020), plain.predict(table.members, True)
    )
    assert_array_equal(gp.predict_groups(True), plain.predict_groups(True))


@pytest.mark.parametrize("support", ["points", "cells"])
def test_what_is_kept_for_periods_is_bounded(rng, monkeypatch, support):
    table, X = Panel(rng, support, "poisson", 120, TIMES[:2]), rng.uniform(-9, 24, (2000, 2))
    monkeypatch.setattr(limits, "PERIOD_BYTES", most := 2 * _bytes_of_a_period(120, 1))
    gp = SummaryGP(family="poisson", n_threads=1).fit(**table.columns)
    gp.predict(X[:1], True, period=0)
    gc.disable()  # a period that is dropped must not wait for the collector
    tracemalloc.start()
    try:
        sizes = []
        for period in range(2, 7):
            gp.predict(X, True, period=period)
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert sizes[-1] < min(most, sizes[1] + sizes[0] / 2), sizes
