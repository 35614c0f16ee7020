"""Classes, against dense matrices that have a column for each."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import linalg, stats

import sqlgp
from bench.covariates import SLOPE_COVERAGE, against_columns, thin_classes
from sqlgp import reference
from tests.dense import SUPPORTS, Dense, held_gp, places, queries, statistics, with_std
from tests.model_files import pack, sample, unpack
from tests.tables import FAMILIES, every_method
from tests.tolerance import assert_close, assert_gradient_matches_differences

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])


def table(rng, family="gaussian", support="point", m=12, n=60, k=4):
    """n rows at m places, with a number between two columns of classes."""
    locations, size, suited = places(rng, m, support)
    at = np.append(np.arange(m), rng.integers(m, size=n - m))
    kind = [f"k{i:02}" for i in rng.permutation(n) % k]
    frame = pd.DataFrame({"kind": kind, "x": rng.normal(5, 2, n), "use": rng.choice([*"pq"], n)})
    values, count = statistics(rng, n, "gamma" if family == "tweedie" else family)
    return sqlgp.Summary(locations[at], values, count, None, size, covariates=frame), suited


class DenseClasses(Dense):
    def __init__(self, gp):
        super().__init__(gp)
        mean, (kind, x, use) = gp._model.fit.mean, gp.summary_.covariates.T
        (H_1, S_1, prior_1), (H_2, S_2, prior_2) = (
            reference.class_prior(labels, gp.variances_[f"class:{name}"], term.variance)
            for labels, name, term in zip((kind, use), ("kind", "use"), mean.classes, strict=True)
        )
        slopes, self.log_prior = mean.slopes, prior_1 + prior_2
        self.H = np.column_stack([H_1, x.astype(float) - slopes.centre[1], H_2])
        self.S = linalg.block_diag(S_1, slopes.variance * slopes.basis[1] ** 2, S_2)
        self.start = slopes.start[1] * np.eye(len(self.S))[len(S_1)]
        self.s = self.s - self.H @ self.start
        same = (self.locations[:, None] == self.locations).all(axis=2)
        self.K_rest = self.field(self.groups, self.groups) + gp.nugget_ * same + self.level_variance
        self.K_uu = self.K_rest + self.H @ self.S @ self.H.T

    def field(self, a, b):
        (P_a, W_a), (P_b, W_b), gp = a, b, self.gp
        if gp.angle_ is not None:
            P_a, P_b = (reference.turn(P, np.radians(gp.angle_)) for P in (P_a, P_b))
        return gp.amplitude_ * W_a @ reference.gram(P_a, P_b, gp.kernel, gp.length_scale_) @ W_b.T


def test_the_reference_shrinks_each_class_by_its_credibility():
    labels, s = np.array([*"abbccc"]), np.array([3.0, 1, 2, -1, 0, -5])
    H, prior, _ = reference.class_prior(labels, 0.7, 2.0)
    mean, covariance = reference.slope_posterior(np.zeros((6, 6)), np.full(6, 1.3), s, H, prior)
    credibility = np.array([1, 2, 3]) / (np.array([1, 2, 3]) + 1.3 / 0.7)
    assert_close((mean, covariance), (credibility * [3, 1.5, -2], np.diag(0.7 - 0.7 * credibility)))
    gamma = stats.gamma(2, scale=2.0**0.5).logpdf  # of the standard deviation
    assert_close(reference.class_prior(labels, 0.7, 2.0)[2], gamma(0.7**0.5) - gamma(2.0**0.5))


@both_solvers
@every_method
@pytest.mark.parametrize(
    ("support", "m", "k", "more"),
    [
        *((support, 12, k, {}) for support, k in zip(SUPPORTS, (4, 40, 40, 4), strict=True)),
        ("point", 60, 4, {"prior_mean": 0.5}),
        ("box", 60, 40, {}),
        ("point", 12, 40, {"anisotropic": "rotated", "length_scale": None}),
    ],
)
def test_everything_matches_the_reference(rng, solver, method, support, m, k, more):
    summary, suited = table(rng, support=support, m=m, k=k)
    gp = held_gp(solver=solver, method=method, n_neighbors=60, **suited | more).fit(summary)
    dense, X = DenseClasses(gp), queries(rng, gp)
    asked, H, trend = summary.covariates[: len(X)], dense.H[: len(X)], dense.H @ dense.start
    mean, K = reference.slope_posterior(dense.K_rest, dense.v, dense.s, dense.H, dense.S)
    assert_close((gp.coef_, gp.coef_std_), with_std(dense.start + mean, K), 1e-6)
    K_su, K_ss = dense.prior(X)
    mean, K = dense.posterior(K_su + H @ dense.S @ dense.H.T, K_ss + H @ dense.S @ H.T)
    mean += trend[: len(X)]
    assert_close(gp.predict(X, covariates=asked), mean, 1e-6)
    assert_close(gp.predict(X, True, covariates=asked), with_std(mean, K), 1e-6)
    assert_close(gp.predict_latent(X, return_cov=True, covariates=asked), (mean, K), 1e-6)
    mean, std = dense.leave_one_out()
    assert_close(gp.leave_one_out(), (mean + trend, std), 1e-6)
    mean, std = with_std(*dense.posterior(dense.K_uu, dense.K_uu))
    assert_close(gp.predict_groups(True), (mean + trend, std), 1e-6)
    if method == "sql" or "length_scale" not in more:  # which would have a prior too
        expected = reference.Q(dense.K_uu, dense.v, dense.s) + dense.log_prior
        assert_close(gp.log_marginal_likelihood(), expected, 1e-8)


@pytest.mark.parametrize(("solver", "k"), [("exact", 4), ("vecchia", 40)])
@pytest.mark.parametrize("family", [*FAMILIES, "tweedie"])
def test_the_gradient_matches_differences(rng, solver, k, family):
    gp = held_gp(solver=solver, family=family).fit(table(rng, family, "box", k=k)[0])
    assert_gradient_matches_differences(gp, 1e-5)


@both_solvers
@pytest.mark.parametrize("family", [*FAMILIES, "tweedie"])
def test_a_learned_model_survives_saving_and_pickling(rng, tmp_path, solver, family):
    summary, _ = table(rng, family, "box", k=40 if solver == "exact" else 4)
    gp = sqlgp.SummaryGP(family=family, solver=solver).fit(summary)
    assert gp.converged_
    assert_close(np.exp(gp.theta_[-2:]), list(gp.variances_.values())[2:])
    X, copies = summary.locations + 0.1, [pickle.loads(pickle.dumps(gp))]
    for compact in False, True:
        gp.save(tmp_path / "model", compact=compact)
        copies.append(sqlgp.load(tmp_path / "model"))
    for copy in copies:
        assert copy.variances_ == gp.variances_
        assert_array_equal(copy.covariate_names_in_, gp.covariate_names_in_)
        assert_array_equal(copy.summary_.covariates, summary.covariates)
        assert_close(*(x.predict(X, True, covariates=summary.covariates) for x in (copy, gp)))
        assert_close(*(x.sample(n_samples=3, random_state=0) for x in (copy, gp)), 1e-6)


@pytest.mark.parametrize(
    ("part", "name", "false"),
    [
        *(
            ("summary", "classes", x)
            for x in ([], 3, [None], [None, []], [None, [*"abc"]], [None, [*"aabc"]], [[*"ab"]] * 2)
        ),
        ("summary", "classes", [None, [*"abcde"]]),
        ("summary", "classes", [None, [*"abc", None]]),
        *(("fitted", "classes", x) for x in ([], [0], [-1], [1, 1], ["1"], 1)),
        *((None, "class_scales", x) for x in ([0], [np.nan], [1, 1])),
        *((None, "covariates", np.full((60, 2), x)) for x in (0.5, 4, -2, np.nan)),
        (None, "centre", [0, 0]),
    ],
)
def test_a_false_file_is_refused(tmp_path, part, name, false):
    header, columns, arrays = unpack(sample("poisson_classes", 3))
    (header[part] if part else arrays)[name] = false
    (path := tmp_path / "model").write_bytes(pack(header, columns, arrays, 3))
    with pytest.raises(ValueError, match="model"):
        sqlgp.load(path)


def test_score_and_plots_take_classes(rng):
    summary, _ = table(rng, support="box")
    gp = held_gp().fit(summary)
    y, count = summary.values, summary.count
    miss = y - gp.predict(summary.locations, covariates=summary.covariates)
    assert_close(
        gp.score(summary), 1 - count @ miss**2 / (count @ (y - y @ count / count.sum()) ** 2)
    )
    plt.switch_backend("agg")
    usual, first, second = (
        sqlgp.plot.mean(gp, resolution=8, covariates=row).images[0].get_array().data
        for row in (None, ["k00", 5, "p"], {"kind": "k01", "x": 5, "use": "p"})
    )
    plt.close("all")
    assert_close(second - first, np.full(first.shape, gp.coef_[1] - gp.coef_[0]), 1e-6)
    assert_close(usual - usual.mean(), first - first.mean(), 1e-6)


@both_solvers
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_members_with_classes_add_up_to_their_areas(rng, tmp_path, solver, family):
    X = rng.uniform(0, 4, (320, 2))
    zone = (X // 1) @ [4, 1]
    kind = np.where(rng.random(320) < rng.random(16)[zone.astype(int)], "town", "farm")
    areas = sqlgp.Areas.from_points(X, zone, covariates={"kind": kind})
    values = pd.Series(np.where(kind == "town", 0.6, 0.2)).groupby(zone).mean()
    gp = sqlgp.SummaryGP(family=family, solver=solver)
    gp.fit(areas, values + rng.normal(0, 0.01, 16), count=2000).save(tmp_path / "model")
    assert gp.covariate_names_in_.tolist() == ["kind=farm", "kind=town"]
    members = pd.Series(gp.predict(X, covariates=kind, area=zone))
    assert_close(members.groupby(kind).mean().to_numpy(), [0.2, 0.6], 0.1)
    assert_close(members.groupby(zone).mean().to_numpy(), gp.predict_groups(), 1e-3)
    assert_close(sqlgp.load(tmp_path / "model").predict(areas, True), gp.predict(areas, True))
    is_town = kind == "town"  # a target that has only one of the classes
    towns = sqlgp.Areas.from_points(X[is_town], zone[is_town] // 8, covariates=kind[is_town])
    expected = members[is_town].groupby(zone[is_town] // 8).mean().to_numpy()
    assert_close(gp.predict(towns), expected, 0.02)
    shares = gp.summary_.covariates
    first, second = (gp.predict_latent(X[:16], covariates=x) for x in (shares, shares[:, ::-1]))
    assert np.corrcoef(first - second, shares[:, 1])[0, 1] > 0.99


@both_solvers
def test_members_with_classes_as_targets_of_a_model_of_rows(rng, solver):
    summary, _ = table(rng)
    gp, X = held_gp(solver=solver).fit(summary), rng.uniform(0, 1.5, (12, 2))
    asked, W = summary.covariates[:12], np.eye(3).repeat(4, axis=1) / 4
    mean, K = gp.predict_latent(X, return_cov=True, covariates=asked)
    areas = sqlgp.Areas.from_points(X, np.arange(12) // 4, covariates=asked)
    assert_close(gp.predict(areas, True), with_std(W @ mean, W @ K @ W.T), 1e-6)
    assert_close(gp.predict_latent(areas, return_cov=True), (W @ mean, W @ K @ W.T), 1e-6)
    with pytest.raises(ValueError, match="class 'z'"):
        gp.predict(sqlgp.Areas.from_points(X, [0] * 12, covariates=[["k00", 1, "z"]] * 12))


@pytest.mark.parametrize("places_in_each", [1, 4])
def test_members_of_mixed_classes_do_not_get_the_class_between(rng, places_in_each):
    X = rng.uniform(0, 4, (320, 2))
    zone, kind = (X // 1).astype(int) @ [4, 1], rng.choice([*"ac"], 320)
    rows = sqlgp.Areas.from_points(X, zone)[np.arange(48) % 16]
    summary = sqlgp.Summary(rows, np.repeat([0, 10, 1], 16), 50, covariates=np.repeat([*"abc"], 16))
    targets = sqlgp.Areas.from_points(X, zone // places_in_each, covariates=kind)
    expected = pd.Series(kind == "c").groupby(zone // places_in_each).mean().to_numpy()
    assert_close(held_gp().fit(summary).predict(targets, True)[0], expected, 0.01)
    with pytest.raises(ValueError, match="differ in class"):
        held_gp(method="sql").fit(summary).predict(targets)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_thin_classes_are_covered_and_beat_columns_of_0_and_1(family):
    covered, ratio = thin_classes(family, 5)
    assert SLOPE_COVERAGE.low <= covered <= SLOPE_COVERAGE.high
    assert ratio < 1


@pytest.mark.parametrize(("family", "gap"), [("gaussian", 1000), ("poisson", 6)])
def test_a_huge_gap_is_not_shrunk_and_classes_without_effect_are(family, gap):
    assert against_columns(np.array([-0.5, 0.5]) * gap, family, 0)[1] < 1.01
    assert against_columns(np.zeros(150), family, 0)[1] < 0.9


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_a_missing_class_is_named_by_every_call(family, missing):
    X = np.arange(4.0)[:, None]
    gp = sqlgp.SummaryGP(family=family).fit(X, [1, 2, 3, 2], covariates={"k": [*"abab"]})
    both = partial(gp.predict, return_std=True)
    for call in gp.predict, both, gp.predict_latent, gp.predict_interval, gp.sample:
        for row, given in (0, missing), (2, ["a", "b", missing, "a"]):
            with pytest.raises(ValueError, match=f"'k' of covariates is missing.*row {row}"):
                call(X[: 1 if row == 0 else 4], covariates={"k": given})
