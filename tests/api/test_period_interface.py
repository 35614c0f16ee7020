"""Periods through the estimator, its files, Dask, scikit-learn and the diagnostics."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sqlgp
from sqlgp import SummaryGP, diagnostics
from tests.periods import SUPPORTS, Panel
from tests.tolerance import assert_close

START = pd.Timestamp("2020-01-01")


def dated(t):
    return START + pd.to_timedelta(t * 30, "D")


def test_periods_are_needed_just_where_they_were_fitted(rng):
    table = Panel(rng)
    gp, plain = (SummaryGP().fit(**table.columns | {"period": t}) for t in (table.t, None))
    for name in "predict", "predict_latent", "predict_interval", "sample":
        with pytest.raises(ValueError, match="pass period="):
            getattr(gp, name)(table.X)
        with pytest.raises(ValueError, match="fitted without periods"):
            getattr(plain, name)(table.X, period=2)
        with pytest.raises(ValueError, match="holds dates, but the model was fitted on numbers"):
            getattr(gp, name)(table.X, period=START)
    with pytest.raises(ValueError, match="have their own period"):
        gp.sample(period=2)
    with pytest.raises(ValueError, match=r"X is missing.*row 2"):
        gp.predict([[0, 0], [1, 1], [np.nan, 1]], period=[3, 2, 1])
    with pytest.raises(ValueError, match="'sql' takes no periods"):
        SummaryGP(method="sql").fit(**table.columns)


def test_a_period_in_other_units_gives_a_warning(rng):
    table = Panel(rng)
    gp = SummaryGP().fit(**table.columns | {"period": 2000 + table.t})
    gp.predict(table.X[:2], period=[1990, 2020])
    for name in "predict", "predict_latent", "predict_interval", "sample":
        with pytest.warns(sqlgp.SqlgpWarning, match="reaches 202401, .* only from 2000 to 200"):
            getattr(gp, name)(table.X[:2], period=[2003, 202401])
    gp.fit(**table.columns | {"period": dated(table.t)})
    with pytest.warns(sqlgp.SqlgpWarning, match="reaches 1970-01-01, .* from 2020-01-01"):
        gp.predict(table.X, period=pd.Timestamp(2021))


def answers(gp, table):
    more = {"covariates": table.of_members, "period": dated(np.resize([2, 9], len(table.members)))}
    return (
        gp.predict(table.members, True, **more),
        gp.predict_interval(table.members, count=9, **more),
        gp.predict(table.places, True, period=dated(3)),
        gp.predict_groups(True),
        gp.sample(n_samples=2, random_state=0),
        gp.summary_.period,
        gp.theta_,
    )


def fitted(rng, support, solver):
    table = Panel(rng, support)
    count = table.columns["count"]
    variance = np.exp(2 * table.centres[table.place, 0]) * rng.chisquare(count) / count / 50
    columns = table.columns | {"period": dated(table.t), "count": count * (table.place > 0)}
    return SummaryGP(solver=solver).fit(**columns, variance=variance), table


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("support", SUPPORTS)
def test_a_file_gives_the_same_answers_to_the_last_bit(tmp_path, rng, support, solver):
    gp, table = fitted(rng, support, solver)
    assert gp._model.noise is not None
    gp.save(tmp_path / "model")
    np.testing.assert_equal(answers(sqlgp.load(tmp_path / "model"), table), answers(gp, table))


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_copy_of_a_used_model_gives_the_same_answers(rng, solver):
    gp, table = fitted(rng, "members", solver)
    expected = answers(gp, table)
    for other in copy.deepcopy(gp), pickle.loads(pickle.dumps(gp)):
        np.testing.assert_equal(answers(other, table), expected)


def test_dask_takes_a_column_of_periods_or_one_for_all(rng):
    dd, lazy = pytest.importorskip("dask.dataframe"), pytest.importorskip("sqlgp.dask")
    table = Panel(rng)
    rows = pd.DataFrame(table.X, columns=["a", "b"]).assign(y=table.f, day=dated(table.t))
    frame, X = dd.from_pandas(rows, 3), rows[["a", "b"]]
    found = lazy.summarize(frame[["a", "b"]], frame.y, cell_size=2, period=frame.day)
    gp = SummaryGP().fit(sqlgp.summarize(X, rows.y, cell_size=2, period=rows.day))
    assert_array_equal(found.period, gp.summary_.period)
    assert_close(found.values, gp.summary_.values)
    for ours, theirs in (frame.day, rows.day), (START, START), (START.to_period("M"), START):
        predicted = lazy.predict(gp, frame[["a", "b"]], period=ours).compute()
        assert_array_equal(predicted, gp.predict(X, period=theirs))


def test_scikit_learn_routes_the_periods(rng):
    sklearn = pytest.importorskip("sklearn")
    selection, table = pytest.importorskip("sklearn.model_selection"), Panel(rng)
    X, y, t, (fit, held) = table.X, table.f, table.t, np.split(np.arange(51), [40])
    with sklearn.config_context(enable_metadata_routing=True):
        found = selection.cross_val_score(SummaryGP(), X, y, cv=[(fit, held)], params={"period": t})
    gp = SummaryGP().fit(X[fit], y[fit], period=t[fit])
    assert_close(found[0], gp.score(X[held], y[held], period=t[held]))


def test_cross_validation_holds_out_places_and_looks_up_within_a_period(rng):
    x, t = np.repeat([0, 1, 3, 7, 15, 31.0], 4), np.tile([0, 1, 2, 5.0], 6)
    x, t = np.append(x, [3, 7]), np.append(t, [4, 3.5])  # periods that one place has alone
    y = np.sin(x) + t + rng.normal(0, 0.1, len(x))
    result = diagnostics.cross_validate(SummaryGP().fit(x[:, None], y, period=t), folds=3)
    assert len(set(zip(x, result.fold, strict=True))) == 6
    guesses = []
    for row, fold in enumerate(result.fold):
        kept = np.flatnonzero(result.fold != fold)
        best = min(kept, key=lambda at: (abs(t[at] - t[row]), t[at], abs(x[at] - x[row])))
        guesses.append(0.9 * y[best] + 0.1 * y[kept].mean())
    assert_close(result.lookup_deviance, np.mean((y - guesses) ** 2))
    assert result.deviance < result.constant_deviance / 2


def test_check_finds_the_one_period_in_which_a_place_is_off(rng):
    table = Panel(rng, "cells", m=16)
    table.columns["y"][17] += 3
    gp = SummaryGP().fit(**table.columns)
    assert diagnostics.check(gp).worst_rows[0] == 17
    assert diagnostics.granularity(gp).n_groups == len(table.t)


@pytest.mark.parametrize("layout", ["stations", "own scales", "lattice", "ball", "scattered"])
def test_only_stations_by_days_are_told_of_period(rng, layout):
    X = np.c_[rng.uniform(0, 100, (12, 2)).repeat(8, axis=0), np.tile(np.arange(8), 12)]
    if layout in ("lattice", "ball"):
        X = np.indices((5, 5, 5)).reshape(3, -1).T - 2.0
        X = X[np.linalg.norm(X, axis=1) < (2.3 if layout == "ball" else 9)]
    elif layout == "scattered":
        X = np.c_[rng.uniform(0, 100, (96, 2)), X[:, 2]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SummaryGP(anisotropic=layout == "own scales").fit(X, rng.normal(size=len(X)))
    told = [str(x.message) for x in caught if "period=" in str(x.message)]
    assert ["12 places along axis 2" in text for text in told] == [True] * (layout == "stations")
