"""Means, intervals and draws for the rows of the table, and for regions made of them."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import sqlgp
from sqlgp._solvers.joint import DenseJoint, SparseJoint, _factor_in_place
from tests.dense import FAMILIES, SUPPORTS, Dense, covariance_of, fitted, held_gp, places
from tests.tolerance import assert_close

LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))
INVERSE = sqlgp.Family(lambda y: 1 / y, lambda f: 1 / f, lambda y: 0.01 / y**2)


def shares(by, count):
    W = (np.unique(by)[:, None] == by) * 1.0
    W = np.where((W @ count > 0)[:, None], W * count, W)
    return W / W.sum(axis=1, keepdims=True)


def exact_covariance(gp):
    """That of the draws, which are linear in their normal numbers: each gets one of those."""

    class Units(np.random.Generator):
        done = 0

        def standard_normal(self, shape):
            self.done += shape[0]
            return np.eye(*shape, self.done - shape[0])

    n = 2 * len(gp.summary_) + 20
    errors = gp.sample(None, n, Units(np.random.PCG64(0))) - gp.predict_groups()[:, None]
    return errors @ errors.T


def posterior_of_rows(gp):
    dense, X = Dense(gp), gp.summary_.locations
    K = dense.field(dense.cells(X), dense.cells(X)) + gp.nugget_ * np.eye(len(X))
    K += dense.level_variance
    return dense.posterior(K[:, dense.used], K)


def assert_is_dense(gp, rtol=1e-7):
    count, (mean, covariance) = gp.summary_.count, posterior_of_rows(gp)
    by = np.where(np.arange(len(count)) < len(count) - 3, np.arange(len(count)) % 4, 9)
    W, std = shares(by, count), np.sqrt(covariance.diagonal())
    expected = W @ mean, np.sqrt(np.diag(W @ covariance @ W.T))
    assert_close(gp.predict_groups(True, by=by), expected, rtol)
    assert_close(gp.predict_interval(level=0.8), stats.norm.interval(0.8, mean, std), rtol)
    assert_close(exact_covariance(gp), covariance, 1e-6 if gp.solver_ == "exact" else 3e-3)


@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("method", ["refined", "sql"])
def test_means_equal_dense_algebra(rng, support, solver, method):
    gp = fitted(rng, 22, support, empty=5, solver=solver, method=method)
    assert_is_dense(gp, 1e-7 if solver == "exact" else 1e-4)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize(("support", "dim"), [("box", 1), ("box", 2), ("point", 3), ("box", 4)])
def test_any_axes_equal_dense_algebra(rng, support, solver, dim):
    axes = {"anisotropic": "rotated", "length_scale": [1.5, 0.6]} if dim == 2 else {}
    gp = fitted(rng, 22, support, dim, empty=5, per_axis=dim > 2, solver=solver, **axes)
    assert_is_dense(gp, 1e-7 if solver == "exact" else 1e-4)


@pytest.mark.parametrize("kernel", ["laplacian", "matern52", "gaussian"])
def test_no_nugget_equals_dense_algebra(rng, kernel):
    assert_is_dense(fitted(rng, 40, empty=4, nugget=0, kernel=kernel, length_scale=6), 1e-6)


def assert_agree(gp, by, rtol=0.08):
    """The draws, the intervals and the moments of regions tell one story."""
    draws, (mean, std) = gp.sample(None, 4000, 0), gp.predict_groups(True)
    low, high = gp.predict_interval(level=0.8)
    assert np.abs(np.mean(draws < low[:, None], axis=1) - 0.1).max() < 0.025
    assert np.abs(np.mean(draws > high[:, None], axis=1) - 0.1).max() < 0.025
    W, (means, stds) = shares(by, gp.summary_.count), gp.predict_groups(True, by=by)
    assert_close(means, W @ mean)
    assert_close((W @ draws).std(axis=1), stds, rtol, entrywise=True)
    if gp.method == "refined":
        assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.1


@pytest.mark.parametrize("family", [*FAMILIES, "tweedie", LOGIT, INVERSE])
@pytest.mark.parametrize("way", ["exact", "vecchia", "sql", "bounds", "covariates"])
def test_draws_intervals_and_regions_agree(rng, family, way):
    X, size, _ = places(rng, 30, "box" if way == "vecchia" else "point")
    count, rest, arguments = rng.integers(20, 60, 30), {}, {}
    y = rng.integers(3, count - 3) / count
    count[-4:] = 0
    if way == "bounds":
        rest["bounds"], y[:8] = (y * 0.7, np.minimum(y * 1.3, 0.99)), np.nan
    elif way == "covariates":
        X[10:20], X[-1] = X[:10], X[0]
        frame = pytest.importorskip("pandas").DataFrame
        rest["covariates"] = frame({"x": rng.random(30), "kind": list("abc") * 10})
    else:
        arguments = {"method": "sql"} if way == "sql" else {"solver": way}
    if family is INVERSE:
        y += 1
        rest = {"bounds": tuple(x + 1 for x in rest["bounds"])} if way == "bounds" else rest
    small = 0.005 if family is INVERSE else 0.1
    gp = held_gp(family=family, amplitude=small, nugget=small / 3, dispersion=1, **arguments)
    gp.fit(X, y, count=count, cell_size=size, **rest)
    assert_agree(gp, np.append(np.arange(27) % 4, [9, 9, 9]))


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli", "gamma"])
def test_huge_counts_leave_the_sampling_error_alone(rng, solver, family):
    X, y, count = rng.random((60, 2)), rng.uniform(0.2, 0.6, 60).round(4), np.full(60, 1e12)
    gp = held_gp(family=family, solver=solver, dispersion=1).fit(X, y, count=count)
    variance = {"gaussian": 1 + 0 * y, "poisson": y, "bernoulli": y * (1 - y), "gamma": y**2}
    by = np.arange(60) % 3
    expected = np.sqrt(shares(by, count) ** 2 @ variance[family] / 1e12)
    assert_close(gp.predict_groups(True, by=by)[1], expected, 0.01)
    assert_agree(gp, by)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("count", [[40], [40, 0, 0], [40, 30, 0]])
def test_one_place(solver, family, count):
    n, gp = len(count), held_gp(family=family, solver=solver, amplitude=0.1, nugget=0.05)
    gp.fit([[0.0], [0.0], [1.0]][:n], [0.5] * n, count=count)
    assert_agree(gp, np.array([0, 0, 1][:n]))


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_saved_and_pickled_models_answer_alike(rng, tmp_path, solver):
    gp = fitted(rng, 40, "box", empty=4, family="poisson", solver=solver)

    def answers(gp):
        by, draws = np.arange(44) // 4, gp.sample(None, 5, 0)
        return gp.predict_groups(True, by=by), gp.predict_interval(count=3), draws

    for compact in (False, True):
        gp.save(tmp_path / "model", compact)
        assert_close(answers(sqlgp.load(tmp_path / "model")), answers(gp), 1e-6)
    assert_close(answers(pickle.loads(pickle.dumps(gp))), answers(gp))


def test_a_total_is_known_to_the_root_of_its_events(rng):
    X, people = rng.uniform(0, 10, (200, 2)), np.ceil(rng.lognormal(8, 1, 200))
    cases = rng.poisson(people * 0.05 * np.exp(0.3 * np.sin(X[:, 0]) + rng.normal(0, 0.25, 200)))
    gp = sqlgp.SummaryGP(family="poisson").fit(X, cases / people, count=people)
    of_region = people.sum() * gp.predict_groups(True, by=np.zeros(200))[1][0]
    assert of_region == pytest.approx(cases.sum() ** 0.5, rel=0.02)
    assert (people @ gp.sample(None, 2000, 0)).std() == pytest.approx(of_region, rel=0.05)


def test_rates_with_many_zeros_follow_importance_sampling(rng):
    X, events = np.arange(10.0)[:, None], np.array([0, 0, 0, 0, 1, 0, 4, 0, 0, 2])
    gp = held_gp(family="poisson", amplitude=1, length_scale=3, dispersion=1, prior_mean=-1.0)
    gp.fit(X, events, count=1)
    K = np.exp(-np.abs(X - X.T) / 3) + 0.2 * np.eye(10)
    f = np.linalg.cholesky(K) @ rng.normal(size=(10, 300_000)) - 1
    rates, by = np.exp(f), np.arange(10) // 4
    weights = np.exp(events @ f - rates.sum(axis=0))
    weights /= weights.sum()
    sums = shares(by, np.ones(10)) @ rates
    expected = sums @ weights, np.sqrt(sums**2 @ weights - (sums @ weights) ** 2)
    assert_close(gp.predict_groups(True, by=by), expected, 0.05, entrywise=True)
    for end, share in zip(gp.predict_interval(), (0.025, 0.975), strict=True):
        assert np.abs((rates < end[:, None]) @ weights - share).max() < 0.006


def test_more_rows_than_a_joint_covariance_may_have(rng):
    X = np.indices((102, 100)).reshape(2, -1).T + 0.5
    gp = held_gp(length_scale=9, n_neighbors=10).fit(X, np.sin(X[:, 0] / 9), count=3)
    by, draws = X[:, 0] // 6 * 100 + X[:, 1] // 20, gp.sample(None, 32, 0)
    mean, std = gp.predict_groups(True, by=by)
    scores = (shares(by, np.ones(len(X))) @ draws - mean[:, None]) / std[:, None]
    assert gp.solver_ == "vecchia"
    assert scores.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("noise", [1e-9, 0.3, 50])
def test_the_sparse_joint_is_close_to_the_dense_one(rng, noise):
    covariance = covariance_of(rng.random((300, 2)), None, "matern32", 0.3, 0.05)
    X, noise = covariance.places.locations, noise * rng.uniform(0.5, 2, 250)
    K = sqlgp.reference.gram(X, X, "matern32", 0.3) + 0.05 * np.eye(300)
    A, W = K[:250, :250] + np.diag(noise), 1.0 * (X[:, :1] // 0.2 == np.arange(5))
    expected = W.T @ (K - K[:, :250] @ np.linalg.solve(A, K[:250])) @ W
    dense = DenseJoint(covariance, noise, np.linalg.inv(np.linalg.cholesky(A)))
    for joint, rtol in ((dense, 1e-8), (SparseJoint(covariance, noise, 30), 0.03)):
        assert_close((joint.covariance(W), joint.variances(W)), (expected, np.diag(expected)), rtol)
        errors = W.T @ joint.draws(np.eye(300, 550), np.eye(250, 550, 300))
        assert_close(errors @ errors.T, expected, rtol)


def test_bad_arguments(rng):
    gp = fitted(rng, 6)
    with pytest.raises(ValueError, match="by"):
        gp.predict_groups(by=[1, 2])
    with pytest.raises(ValueError, match="by"):
        gp.predict_groups(by=["a", None] * 3)
    with pytest.raises(ValueError, match="own covariates"):
        gp.sample(covariates=[[1.0]])
    with pytest.raises(ValueError, match="count"):
        gp.predict_interval(count=[1, 2])


@pytest.mark.parametrize("n", [1, 384, 800])
def test_the_factor_in_place_is_numpys(rng, n):
    x = rng.uniform(size=n)
    A = np.exp(-np.abs(x - x[:, None])) + 0.01 * np.eye(n)
    np.testing.assert_allclose(_factor_in_place(A.copy()), np.linalg.cholesky(A), atol=1e-10)
    A[-1, -1] = -1
    assert _factor_in_place(A) is None
