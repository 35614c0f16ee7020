"""Covariates, against dense matrices that have a row for each row of the table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import sqlgp
from bench.covariates import SLOPE_COVERAGE, slope_coverage
from sqlgp import reference
from tests.dense import SUPPORTS, Dense, held_gp, places, queries, statistics, with_std
from tests.tables import FAMILIES, every_family, every_method
from tests.tolerance import TILE_STD, assert_close, assert_gradient_matches_differences

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))


def table(rng, family="gaussian", support="point", m=12, n=30, p=3):
    """n rows at m places, and the arguments that suit them."""
    locations, size, suited = places(rng, m, support)
    at = np.append(np.arange(m), rng.integers(m // 2, size=n - m))
    covariates = rng.normal(size=(n, p)) * 10.0 ** np.arange(p) + 5
    values, count = statistics(rng, n, "bernoulli" if family is LOGIT else family)
    return sqlgp.Summary(locations[at], values, count, None, size, covariates=covariates), suited


class DenseRows(Dense):
    def __init__(self, gp):
        super().__init__(gp)
        prior = gp._model.fit.mean.slopes
        self.centre, self.start = prior.centre, prior.start
        self.S = prior.variance * prior.basis @ prior.basis.T
        self.H = gp.summary_.covariates[self.used] - self.centre
        self.s = self.s - self.H @ self.start
        same = (self.locations[:, None] == self.locations).all(axis=2)
        self.K_rest = self.field(self.groups, self.groups) + gp.nugget_ * same + self.level_variance
        self.K_uu = self.K_rest + self.H @ self.S @ self.H.T

    def latent(self, X, covariates):
        (K_su, K_ss), H = self.prior(X), covariates - self.centre
        mean, K = self.posterior(K_su + H @ self.S @ self.H.T, K_ss + H @ self.S @ H.T)
        return mean + H @ self.start, K

    def slopes(self):
        mean, K = reference.slope_posterior(self.K_rest, self.v, self.s, self.H, self.S)
        return with_std(self.start + mean, K)


@both_solvers
@every_method
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize(("n", "prior_mean"), [(12, None), (30, None), (30, 0.5)])
def test_everything_matches_the_reference(rng, solver, method, support, n, prior_mean):
    summary, suited = table(rng, support=support, n=n)
    gp = held_gp(solver=solver, method=method, prior_mean=prior_mean, **suited).fit(summary)
    dense, X = DenseRows(gp), queries(rng, gp)
    asked = summary.covariates[: len(X)] * 1.5
    mean, covariance = dense.latent(X, asked)
    assert_close((gp.coef_, gp.coef_std_), dense.slopes(), 1e-6)
    assert_close(gp.predict(X, covariates=asked), mean, 1e-6)
    assert_close(gp.predict(X, True, covariates=asked), with_std(mean, covariance), 1e-6)
    assert_close(gp.predict_latent(X, return_cov=True, covariates=asked), (mean, covariance), 1e-6)
    trend = dense.H @ dense.start
    mean, std = dense.leave_one_out()
    assert_close(gp.leave_one_out(), (mean + trend, std), 1e-6)
    mean, std = with_std(*dense.posterior(dense.K_uu, dense.K_uu))
    assert_close(gp.predict_groups(True), (mean + trend, std), 1e-6)
    assert_close(gp.log_marginal_likelihood(), reference.Q(dense.K_uu, dense.v, dense.s), 1e-8)


@both_solvers
@pytest.mark.parametrize("family", [*FAMILIES, LOGIT])
def test_the_gradient_matches_differences(rng, solver, family):
    gp = held_gp(solver=solver, family=family).fit(table(rng, family, "box")[0])
    assert_gradient_matches_differences(gp, 1e-5)


@both_solvers
@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_expectation_propagation_matches_the_references(rng, solver, family):
    summary, _ = table(rng, family, m=6, n=14, p=2)
    gp = held_gp(family=family, solver=solver, dispersion=1, prior_mean=-0.5).fit(summary)
    dense, n = DenseRows(gp), summary.count
    events = np.round(summary.values * n)

    def log_likelihood(j, f):
        if family == "poisson":
            return stats.poisson.logpmf(events[j], n[j] * np.exp(f - 0.5))
        return stats.binom.logpmf(events[j], n[j], special.ndtr(np.clip(f - 0.5, -30, 8)))

    dense.v, dense.s, evidence = reference.expectation_propagation(dense.K_uu, log_likelihood)
    assert_close((gp.coef_, gp.coef_std_), dense.slopes(), 1e-5)
    assert_close(gp.leave_one_out(), dense.leave_one_out(), 1e-5)
    assert_close(gp.log_marginal_likelihood(), evidence, 1e-6)


def test_the_prior_on_the_slopes_is_the_references(rng):
    covariates = np.column_stack([rng.normal(size=50), rng.random(50) < 0.1])
    gp = sqlgp.SummaryGP(family="gamma").fit(
        rng.random((50, 2)), rng.gamma(3, size=50), covariates=covariates
    )
    assert_close(DenseRows(gp).S, reference.slope_prior(covariates, 2.5**2))


def test_the_references_slopes_are_least_squares_without_a_field(rng):
    H, s = rng.normal(size=(20, 2)), rng.normal(size=20)
    mean, K = reference.slope_posterior(np.zeros((20, 20)), np.ones(20), s, H, 1e12 * np.eye(2))
    assert_close((mean, K), (np.linalg.lstsq(H, s, rcond=None)[0], np.linalg.inv(H.T @ H)))


@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.filterwarnings("ignore:Column . of covariates reaches")
def test_tiles_carry_the_slopes_uncertainty(rng, instruction_set, support):
    summary, _ = table(rng, support=support, m=130, n=200, p=5)
    gp = held_gp().fit(summary)
    X, asked = queries(rng, gp, 60), summary.covariates[:60] * 3
    found = gp.predict(X, True, covariates=asked)
    expected = with_std(*DenseRows(gp).latent(X, asked))
    assert_close(found[0], expected[0], 1e-6)
    assert_close(found[1], expected[1], TILE_STD, entrywise=True)
    for layout in np.asfortranarray(asked), asked.repeat(2, axis=1)[:, ::2], asked.astype(">f8"):
        assert_array_equal(gp.predict(X, True, covariates=layout), found)
    assert_array_equal(gp.predict(X[7:8], True, covariates=asked[7:8]), np.array(found)[:, 7:8])


@every_family
@pytest.mark.parametrize("support", ["point", "box"])
def test_units_offsets_and_the_order_of_rows_change_nothing(rng, family, support):
    summary, _ = table(rng, family, support, m=25, n=80)
    gain, offset, order = np.array([1e-6, -3, 1e7]), np.array([1, 1e6, 0]), rng.permutation(80)
    gp = sqlgp.SummaryGP(family=family).fit(summary)
    other = sqlgp.SummaryGP(family=family).fit(
        summary.locations[order],
        summary.values[order],
        count=summary.count[order],
        cell_size=summary.cell_size,
        covariates=(summary.covariates * gain + offset)[order],
    )
    X, asked = queries(rng, gp), summary.covariates[:11]
    found = other.predict(X, True, covariates=asked * gain + offset)
    assert_close(found, gp.predict(X, True, covariates=asked), 1e-4)
    assert_close(other.coef_std_ * np.abs(gain), gp.coef_std_, 1e-4, entrywise=True)
    assert np.abs((other.coef_ * gain - gp.coef_) / gp.coef_std_).max() < 1e-3


@every_family
@pytest.mark.parametrize("support", ["point", "box"])
def test_far_from_the_data_the_latent_mean_is_the_level_and_the_slopes(rng, family, support):
    summary, _ = table(rng, family, support, m=100, n=3000)
    gp, asked = held_gp(family=family).fit(summary), summary.covariates[:9]
    far = gp.predict_latent(np.full((9, 2), 1e4), covariates=asked)
    assert_allclose(far, gp.prior_mean_ + asked @ gp.coef_, atol=1e-3)


@both_solvers
@pytest.mark.parametrize("family", ["poisson", "bernoulli", "gamma", LOGIT])
@pytest.mark.parametrize("n", [12, 30])
def test_the_points_of_a_cell_add_up_to_each_of_its_rows(rng, solver, family, n):
    summary, _ = table(rng, family, "box", n=n)
    gp = sqlgp.SummaryGP(family=family, solver=solver).fit(summary)
    offsets = (np.indices((9, 9)).reshape(2, -1).T - 4) / 9 * summary.cell_size
    X = (summary.locations[:, None] + offsets).reshape(-1, 2)
    found = gp.predict(X, covariates=summary.covariates.repeat(81, axis=0))
    assert_allclose(found.reshape(n, 81).mean(axis=1), gp.predict_groups(), rtol=0.01)
    assert_close(
        gp.predict(X, True, covariates=summary.covariates.repeat(81, axis=0))[0], found, 1e-7
    )


@pytest.mark.filterwarnings("ignore:Column . of covariates reaches")
def test_intervals_and_draws_widen_with_unusual_covariates(rng):
    gp = sqlgp.SummaryGP().fit(table(rng)[0])
    X, asked = np.ones((2, 2)), np.array([[5.0, 5, 5], [90, 5, 5]])
    std = gp.predict(X, True, covariates=asked)[1]
    assert std[1] > 5 * std[0]
    assert_close(np.ptp(gp.predict_interval(X, covariates=asked), axis=0), 3.919928 * std, 1e-6)
    assert_close(gp.sample(X, 20_000, 0, covariates=asked).std(axis=1), std, 0.03, entrywise=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_intervals_for_the_slopes_cover(family):
    assert SLOPE_COVERAGE.holds(slope_coverage(family, "exact", 60))


def test_a_row_of_count_0_shares_its_place_and_may_lack_covariates(rng):
    summary, _ = table(rng, support="box")
    added = [*summary.covariates, [1, 2, 3], [1, 2, 3], [np.nan] * 3]
    locations = np.vstack([summary.locations, summary.locations[0] + [[0, 0], [50, 0], [0, 0]]])
    columns = np.append(summary.values, [9, 9, 9]), np.append(summary.count, [0, 0, 0])
    gp = held_gp().fit(
        sqlgp.Summary(locations, *columns, None, summary.cell_size, covariates=added)
    )
    found, without = gp.predict_groups(), held_gp().fit(summary)
    assert_close(found[:30], without.predict_groups())
    assert_close(found[30], found[0] + ([1, 2, 3] - summary.covariates[0]) @ gp.coef_)
    assert_close(found[31], gp.prior_mean_ + [1, 2, 3] @ gp.coef_, 1e-6)
    assert np.isfinite(found[32])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.filterwarnings("ignore:.*stand out alone")
def test_a_place_that_stands_out_keeps_its_value_and_spares_the_slopes(rng, family):
    X, x = np.indices((9, 9)).reshape(2, -1).T.repeat(4, axis=0), np.tile([0.0, 1, 2, 3], 81)
    f = 0.5 * x + 4.0 * (X == 4).all(axis=1)
    y = {"gaussian": rng.normal(f, 0.1), "poisson": rng.poisson(99 * np.exp(f)) / 99}
    y = y.get(family, rng.gamma(99, np.exp(f) / 99))
    gp = sqlgp.SummaryGP(family=family).fit(X, y, count=99, covariates=x)
    found = gp.predict_groups() if family == "gaussian" else np.log(gp.predict_groups())
    assert abs(gp.coef_[0] - 0.5) < 3 * gp.coef_std_[0]
    assert np.abs(found - f).max() < 0.15
    assert gp.nugget_ < 0.01


def test_values_that_the_covariates_explain_exactly_give_those_slopes(rng):
    X, covariates = rng.random((20, 2)).repeat(3, axis=0), rng.normal(size=(60, 2))
    gp = sqlgp.SummaryGP().fit(X, 7 + covariates @ [2, -1], covariates=covariates)
    assert_close(np.append(gp.coef_, gp.prior_mean_), np.array([2.0, -1, 7]), 1e-7)


@pytest.fixture
def claims(rng):
    frame = pd.get_dummies(pd.Series(rng.choice(list("abc"), 300))).assign(age=rng.random(300))
    return rng.random((30, 2)).repeat(10, axis=0), rng.poisson(2, 300) / 4, frame


@every_family
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["age", "a", "b", "c"], "collinear: 'a', 'b', 'c'\\."),
        (["age", "a", "months"], "collinear: 'age', 'months'\\."),
        (["age", "year"], "constant, so ignored: 'year'\\."),
        (["year"], "constant, so ignored: 'year'\\."),
    ],
)
def test_columns_that_say_nothing_new_are_named_and_change_little(claims, family, columns, message):
    X, y, frame = claims
    frame, y = frame.assign(months=12 * frame.age + 3, year=2020)[columns], (y + 0.1) / 4
    with pytest.warns(sqlgp.SqlgpWarning, match=message):
        gp = sqlgp.SummaryGP(family=family).fit(X, y, count=4, covariates=frame)
    fewer = frame[columns[:-1]] if columns[:-1] else None
    expected = sqlgp.SummaryGP(family=family).fit(X, y, count=4, covariates=fewer)
    found = gp.predict(X, True, covariates=frame)
    assert_close(found, expected.predict(X, True, covariates=fewer), 0.01)
    assert np.isfinite([gp.coef_, gp.coef_std_]).all()


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize(("lacking", "named"), [("b", "'b'"), ("a", "'b', 'c'")])
@pytest.mark.parametrize("cell_size", [None, 0.25])
def test_a_class_without_events_is_named_and_gets_a_low_rate(
    claims, family, lacking, named, cell_size
):
    X, y, frame = claims
    X, lacks = (np.floor(X * 4) / 4 if cell_size else X), frame[lacking].to_numpy()
    y, frame = np.where(lacks, 0, y.clip(0, 1)), frame[["age", "b", "c"]]
    with pytest.warns(sqlgp.SqlgpWarning, match=f"has no events: {named}\\."):
        gp = sqlgp.SummaryGP(family=family).fit(
            X, y, count=4, cell_size=cell_size, covariates=frame
        )
    rates = gp.predict(X, covariates=frame)
    assert 0 < 4 * rates[lacks].sum() < 3
    assert rates[~lacks].sum() == pytest.approx(y.sum(), rel=0.02)


def test_missing_and_unexpected_covariates_are_errors(claims):
    X, y, frame = claims
    frame = frame[["age", "b"]]
    gp, plain = sqlgp.SummaryGP().fit(X, y, covariates=frame), sqlgp.SummaryGP().fit(X, y)
    assert plain.coef_.shape == plain.coef_std_.shape == (0,)
    for method in "predict", "predict_latent", "predict_interval", "sample":
        with pytest.raises(ValueError, match="fitted without covariates"):
            getattr(plain, method)(X, covariates=frame)
        for given, message in [
            (None, r"fitted with covariates \(\['age', 'b'\]\)"),
            (frame[["b", "age"]], "covariates has columns.*get_dummies"),
            (np.ones((300, 3)), "3 columns"),
            (frame[:5], "each of the 300 rows"),
            (frame.assign(age=frame.age.mask(frame.index == 8)), "'age' of cov.* missing .*row 8"),
            (frame.assign(age=np.inf), "infinite .* row 0"),
        ]:
            with pytest.raises(ValueError, match=message):
                getattr(gp, method)(X, covariates=given)
    assert gp.predict(X[:0], covariates=frame[:0]).shape == (0,)


@pytest.mark.parametrize("by", [{"cell_size": 0.3}, {"groups": np.arange(300) % 7}])
def test_summaries_keep_the_means_of_covariates_and_merge_exactly(claims, by):
    X, y, frame = claims
    parts = (
        sqlgp.summarize(
            X[rows],
            y[rows],
            covariates=frame[rows],
            **{k: v[rows] if np.ndim(v) else v for k, v in by.items()},
        )
        for rows in (slice(None), slice(115), slice(115, None))
    )
    whole, merged = next(parts), next(parts).merge(next(parts))
    assert_close(whole.count @ whole.covariates, frame.sum().to_numpy(float))
    assert_close((merged.covariates, merged.variance), (whole.covariates, whole.variance))
    assert merged._provenance.legend.names == ("a", "b", "c", "age")


def test_merging_keeps_classes_apart():
    first = sqlgp.Summary([0, 0], [1, 5], [1, 2], covariates=[0, 1])
    merged = first.merge(sqlgp.Summary([0, 1], [8, 3], 1, covariates=[1, 1]))
    assert merged.values.tolist() == [1, 6, 3]
    assert merged.covariates.ravel().tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="1 covariates and the other no covariates"):
        first.merge(sqlgp.Summary([0], [1], 1))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_model_is_saved_pickled_and_scored_with_its_covariates(rng, tmp_path, family):
    summary, _ = table(rng, family, "box")
    gp = sqlgp.SummaryGP(family=family).fit(summary)
    X, asked = summary.locations, summary.covariates
    expected = gp.predict(X, True, covariates=asked)
    gp.save(tmp_path / "model")
    for copy in sqlgp.load(tmp_path / "model"), pickle.loads(pickle.dumps(gp)):
        assert_array_equal(copy.predict(X, True, covariates=asked), expected)
        assert copy.score(summary) == gp.score(
            X, summary.values, count=summary.count, covariates=asked
        )


def test_the_names_of_the_covariates_are_those_of_the_last_fit_and_are_saved(rng, tmp_path):
    X, y = rng.uniform(0, 5, (10, 2)).repeat(4, axis=0), rng.normal(size=40)
    frame = pd.DataFrame(rng.normal(size=(40, 2)), columns=["power", "age"])
    gp = sqlgp.SummaryGP().fit(X, y, covariates=frame)
    gp.save(tmp_path / "model")
    assert sqlgp.load(tmp_path / "model").covariate_names_in_.tolist() == ["power", "age"]
    assert "40 groups at 10 places" in repr(gp)
    assert not hasattr(gp.fit(X, y, covariates=frame.to_numpy()), "covariate_names_in_")


def gamma_rows(rng, noise, m=60, n=900):
    """Means of a few rows each, by class, in a field that is flat."""
    at, count = rng.integers(m, size=n), 1 + rng.poisson(0.7, n)
    covariates = np.column_stack([rng.normal(size=n) + count, 1e6 + 1e-3 * (rng.random(n) < 0.3)])
    means = np.bincount(np.arange(n).repeat(count), noise(count.sum())) / count
    return rng.uniform(0, 9, (m, 2))[at], means * np.exp(0.3 * covariates[:, 0]), count, covariates


def test_the_gamma_dispersion_within_places_is_the_references(rng):
    X, y, count, covariates = gamma_rows(rng, lambda n: rng.lognormal(size=n))
    gp = sqlgp.SummaryGP(family="gamma").fit(X, y, count=count, covariates=covariates)
    centred = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    assert_close(
        gp.dispersion_, reference.dispersion_within_places(y, count, centred, X[:, 0]), 1e-6
    )


@pytest.mark.parametrize("dispersion", [0.05, 2])
def test_the_references_dispersion_is_unbiased_even_at_three_groups_a_place(rng, dispersion):
    count, place = rng.integers(1, 4, (40, 150)), np.arange(150) // 3
    x = rng.normal(size=(40, 150, 1))
    y = rng.gamma(count / dispersion, dispersion / count) * np.exp(x[..., 0] + place / 20)
    found = [
        reference.dispersion_within_places(*each, place) for each in zip(y, count, x, strict=True)
    ]
    assert np.mean(found) == pytest.approx(dispersion, rel=0.08)


def test_heavy_tailed_claims_get_honest_slopes(rng):
    """Their squared coefficient of variation is 3.2; the gamma likelihood would make it 1.3."""
    scores = []
    for _ in range(40):
        X, y, count, covariates = gamma_rows(rng, lambda n: rng.lognormal(0, 1.2, n))
        gp = sqlgp.SummaryGP(family="gamma").fit(X, y, count=count, covariates=covariates)
        scores.append((gp.coef_ - (0.3, 0)) / gp.coef_std_)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.25
