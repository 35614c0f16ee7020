import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator
from sklearn.utils.validation import check_is_fitted

import sqlgp
from sqlgp import SummaryGP

EXPECTED_FAILURES = {
    "check_supervised_y_2d": "a y of one column is taken without scikit-learn's own warning",
}
FOLDS = KFold(3, shuffle=True, random_state=0)


def estimator_checks():
    for estimator, check in estimator_checks_generator(SummaryGP()):
        name = getattr(check, "func", check).__name__
        reason = EXPECTED_FAILURES.get(name)
        marks = [pytest.mark.xfail(reason=reason, strict=True)] if reason else []
        yield pytest.param(estimator, check, id=name, marks=marks)


with pytest.warns(UserWarning, match="does not inherit from"):
    CHECKS = list(estimator_checks())


@pytest.fixture
def table(rng):
    X, count = rng.uniform(0, 6, (45, 2)), rng.integers(1, 50, 45)
    return X, np.sin(X[:, 0]) + rng.normal(0, count**-0.5), count


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def fold_scores(table, weighted, **arguments):
    X, y, count = table
    scores = []
    for train, test in FOLDS.split(X):
        gp = SummaryGP(**arguments).fit(X[train], y[train], count=count[train])
        weights = count[test] if weighted else None
        scores.append(r2_score(y[test], gp.predict(X[test]), sample_weight=weights))
    return scores


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_estimator_passes_scikit_learns_check(estimator, check):
    check(estimator)


def test_clone_keeps_the_arguments_and_drops_the_fit(table):
    family = sqlgp.Family(np.arcsinh, np.sinh, np.ones_like)
    gp = SummaryGP("matern32", family, length_scale=[1, 2]).fit(*table[:2])
    check_is_fitted(gp)
    assert is_regressor(gp)
    assert clone(gp).get_params() == gp.get_params()
    with pytest.raises(NotFittedError):
        check_is_fitted(clone(gp))


def test_not_fitted_error_is_scikit_learns_and_crosses_processes():
    with pytest.raises(NotFittedError, match="call fit") as caught:
        SummaryGP().predict([[0]])
    copied = pickle.loads(pickle.dumps(caught.value))
    assert (type(copied), copied.args) == (caught.type, caught.value.args)


def test_pipeline_passes_count_and_return_std(table):
    X, y, count = table
    pipeline = make_pipeline(StandardScaler(), SummaryGP()).fit(X, y, summarygp__count=count)
    scaled = StandardScaler().fit_transform(X)
    expected = SummaryGP().fit(scaled, y, count=count).predict(scaled, return_std=True)
    assert_array_equal(pipeline.predict(X, return_std=True), expected)
    assert "SummaryGP" in pipeline._repr_html_()


def test_cross_validation_splits_count_with_the_rows(table):
    X, y, count = table
    scores = cross_val_score(SummaryGP(), X, y, cv=FOLDS, params={"count": count})
    assert_allclose(scores, fold_scores(table, weighted=False))


def test_grid_search_compares_kernels_and_refits(table):
    X, y, count = table
    kernels = ["laplacian", "gaussian"]
    search = GridSearchCV(SummaryGP(), {"kernel": kernels}, cv=FOLDS).fit(X, y, count=count)
    expected = [np.mean(fold_scores(table, False, kernel=kernel)) for kernel in kernels]
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    assert_array_equal(search.best_estimator_.summary_.count, count)


def test_routing_sends_count_to_fit_and_score_by_default(table, routing):
    X, y, count = table
    scores = cross_val_score(SummaryGP(), X, y, cv=FOLDS, params={"count": count})
    assert_allclose(scores, fold_scores(table, weighted=True))


@pytest.mark.parametrize("by", ["the step", "a scorer"])
def test_routing_weights_the_score_of_a_pipeline(table, routing, by):
    (X, y, count), scoring = table, None
    if by == "a scorer":
        scoring = make_scorer(r2_score).set_score_request(sample_weight="count")
    elif sklearn.__version__.startswith(("1.6.", "1.7.")):
        pytest.skip("before 1.8, the default scorer does not ask a pipeline's steps")
    pipeline, params = make_pipeline(SummaryGP()), {"count": count}
    scores = cross_val_score(pipeline, X, y, cv=FOLDS, scoring=scoring, params=params)
    assert_allclose(scores, fold_scores(table, weighted=True))


def test_routing_follows_requests_through_clone(table, routing):
    X, y, count = table
    gp = SummaryGP().set_fit_request(count="trials").set_score_request(count=False)
    scores = cross_val_score(gp, X, y, cv=FOLDS, params={"trials": count})
    assert_allclose(scores, fold_scores(table, weighted=False))
    pipeline = make_pipeline(SummaryGP().set_predict_request(return_std=True))
    pipeline.fit(X, y, count=count, variance=np.ones(len(y)))
    assert pipeline[0].summary_.variance is not None
    assert len(pipeline.predict(X, return_std=True)) == 2
    with pytest.raises(ValueError, match="'count', 'variance', 'cell_size'"):
        gp.set_fit_request(counts=True)


def test_routing_sends_covariates_and_bounds_by_default(table, routing, rng):
    (X, y, count), covariates = table, rng.normal(size=(len(table[1]), 2))
    y = y + covariates[:, 0]
    params = {"count": count, "covariates": covariates, "bounds": np.c_[y - 1, y + 1]}
    expected = [
        SummaryGP()
        .fit(X[train], y[train], count=count[train], covariates=covariates[train])
        .score(X[test], y[test], count=count[test], covariates=covariates[test])
        for train, test in FOLDS.split(X)
    ]
    assert_allclose(cross_val_score(SummaryGP(), X, y, cv=FOLDS, params=params), expected)
    pipeline = make_pipeline(SummaryGP()).fit(X, np.where(y > 2, np.nan, y), **params)
    assert np.isnan(pipeline[0].summary_.values).any()
    assert_allclose(pipeline.predict(X, covariates=covariates), y, atol=1.5)


def test_score_is_the_weighted_r_squared(table, rng):
    X, y, count = table
    gp, weight = SummaryGP().fit(X[:30], y[:30]), rng.uniform(0, 2, len(y))
    expected = r2_score(y, gp.predict(X), sample_weight=weight * count)
    assert_allclose(gp.score(X, y, weight, count=count), expected)
    assert_allclose(gp.score(sqlgp.Summary(X, y, count), sample_weight=weight), expected)
    assert gp.score(X, np.full(len(y), 0.1)) == 0
    with pytest.warns(sqlgp.SqlgpWarning, match="two rows"):
        assert np.isnan(gp.score(X[:1], y[:1]))


def test_score_passes_over_a_missing_value_only_at_count_0(table):
    X, y, count = table
    gp = SummaryGP().fit(X, y)
    y[0] = np.nan
    with pytest.raises(ValueError, match=r"y is missing.*row 0"):
        gp.score(X, y, count=count)
    with pytest.raises(ValueError, match=r"sample_weight is -.* in row 0"):
        gp.score(X, y, -count)
    count[0] = 0
    assert gp.score(X, y, count=count) == gp.score(X[1:], y[1:], count=count[1:])


def test_score_compares_the_column_names_of_a_summary(table):
    X, y, count = table
    frame = pd.DataFrame(X, columns=["east", "north"])
    with pytest.raises(ValueError, match="fitted on"):
        SummaryGP().fit(frame, y).score(sqlgp.Summary(frame[["north", "east"]], y, count))


def test_score_checks_the_crs_of_a_summary(table):
    X, y, count = table
    points = geopandas.GeoSeries.from_xy(*(X + 45).T, crs=4326)
    own, other = (sqlgp.Summary(points.to_crs(crs), y, count) for crs in (3035, 3857))
    gp = SummaryGP().fit(own)
    assert gp.score(own) == gp.score(points.to_crs(3035), y, count=count)
    with pytest.raises(ValueError, match="CRS of X is WGS 84 / Pseudo"):
        gp.score(other)
    with pytest.raises(ValueError, match="CRS of X is projected"):
        SummaryGP(metric="lonlat").fit(X, y).score(other)


def test_cross_val_predict_passes_no_covariates_to_predict_as_the_manual_says(table, routing):
    X, y, count = table
    with pytest.raises(ValueError, match="fitted with covariates"):
        cross_val_predict(SummaryGP(), X, y, cv=FOLDS, params={"covariates": count})
