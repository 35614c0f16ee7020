import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sqlgp
from sqlgp import reference
from sqlgp._runtime import limits
from tests.dense import FAMILIES, KERNELS, SUPPORTS, Dense, fitted, held_gp, queries, with_std
from tests.tolerance import assert_close, assert_gradient_matches_differences


def twin(gp, **changes):
    return sqlgp.SummaryGP(**(gp.get_params() | changes)).fit(gp.summary_)


def answers(gp, X):
    return (
        gp.log_marginal_likelihood(eval_gradient=True),
        gp.predict(X),
        gp.predict(X, return_std=True),
        gp.predict_latent(X, return_cov=True),
        gp.predict_groups(return_std=True),
        gp.leave_one_out(),
        gp.predict_interval(X),
        gp.predict_interval(X, 0.8, count=4),
    )


def assert_all_neighbors_are_exact(rng, m, *where, **arguments):
    exact = fitted(rng, m, *where, solver="exact", **arguments)
    vecchia, X = twin(exact, solver="vecchia", n_neighbors=max(m - 1, 1)), queries(rng, exact)
    assert (exact.solver_, vecchia.solver_) == ("exact", "vecchia")
    assert_close(answers(vecchia, X), answers(exact, X), 1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("support", ["box", "patch"])
@pytest.mark.parametrize("method", ["sql", "refined"])
def test_all_neighbors_equal_the_exact_solver(rng, kernel, family, support, method):
    arguments = {"kernel": kernel, "family": family, "method": method}
    assert_all_neighbors_are_exact(rng, 13, support, empty=2, **arguments)


@pytest.mark.parametrize("m", [1, 2, 3, 4, 8, 9, 33, 66])
@pytest.mark.parametrize("support", ["point", "box"])
def test_all_neighbors_are_exact_at_any_size(rng, instruction_set, m, support):
    assert_all_neighbors_are_exact(rng, m, support, per_axis=m % 2 == 1, prior_mean=0.3)


@pytest.mark.parametrize("dim", [1, 3, 4, 5])
@pytest.mark.parametrize("support", ["point", "box"])
def test_all_neighbors_are_exact_in_any_dimension(rng, instruction_set, dim, support):
    assert_all_neighbors_are_exact(rng, 21, support, dim, per_axis=True, kernel="matern32")


@pytest.mark.parametrize("kernel", KERNELS)
def test_all_neighbors_are_exact_without_a_nugget(rng, kernel):
    assert_all_neighbors_are_exact(rng, 30, kernel=kernel, nugget=0)


def test_all_neighbors_are_exact_without_noise(rng):
    assert_all_neighbors_are_exact(rng, 30, nugget=0, dispersion=1e-7)


def surrounding(gp, X):
    """The groups that each point is kriged from."""
    dense, k = Dense(gp), 2 * gp.n_neighbors
    if X.shape[1] <= 2 and gp.metric == "lonlat":  # the tiles' own tests cover the sphere
        posterior = gp._model.predictor.gaussian.posterior
        X = posterior.sharing.centres(posterior.regions(X))
    elif X.shape[1] <= 2:
        tile = max(int(0.8 * k), 1), 0 if dense.cell_size is None else dense.cell_size
        X = np.array([reference.tile_centre(dense.locations, x, *tile) for x in X])
    groups, points = (dense.points(A)[0] / gp.length_scale_ for A in (dense.locations, X))
    return [
        reference._vecchia._surrounding(groups, x, k + k // 3 * (X.shape[1] <= 2)) for x in points
    ]


def assert_equals_the_reference(gp, X):
    dense, k = Dense(gp), gp.n_neighbors
    groups = dense.points(dense.locations)[0] / gp.length_scale_
    problem = dense.K_uu, dense.v, dense.s, reference.vecchia_neighbors(groups, k)
    objective = reference.vecchia_likelihood(*problem, dense.dA())
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), objective)
    assert abs(objective[0] - dense.objective()[0]) > 1e-5  # or any solver would pass

    # Means come from conjugate gradients, which stop at 1e-8.
    nearest = surrounding(gp, X)
    mean, covariance = reference.vecchia_posterior(*problem, *dense.prior(X), nearest)
    assert_close(gp.predict_latent(X), gp.prior_mean_ + mean, 1e-7)
    assert_close(gp.predict_latent(X, return_std=True)[1], np.sqrt(np.diag(covariance)))
    assert_close(gp.predict_latent(X, return_cov=True)[1], covariance)

    # Left out, a group has the variance that its nearest others leave, and the mean that its own
    # value would move to its posterior mean.
    by_distance, K = np.argsort(cdist(groups, groups)), dense.K_uu
    smoothed = reference.vecchia_posterior(*problem, K, K, by_distance[:, :1])[0]
    spread = np.diag(reference.vecchia_posterior(*problem, K, K, by_distance[:, 1 : 2 * k + 1])[1])
    left_out = smoothed - spread / dense.v * (dense.s - smoothed)
    assert_close(gp.predict_groups(), gp.prior_mean_ + smoothed, 1e-7)
    assert_close(gp.leave_one_out(), (gp.prior_mean_ + left_out, np.sqrt(spread)), 1e-7)


@pytest.mark.parametrize(
    ("kernel", "support", "dim", "k"),
    [
        ("matern52", "point", 1, 1),
        ("laplacian", "point", 2, 5),
        ("gaussian", "point", 3, 4),
        ("matern32", "point", 5, 9),
        ("laplacian", "sphere", 2, 6),
    ],
)
def test_few_neighbors_equal_the_reference(rng, instruction_set, kernel, support, dim, k):
    arguments = {"kernel": kernel, "per_axis": dim > 2, "solver": "vecchia", "n_neighbors": k}
    gp = fitted(rng, 35, support, dim, prior_mean=0.9, **arguments)
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize("support", ["point", "sphere"])
def test_a_learned_level_under_few_neighbors_equals_the_reference(rng, instruction_set, support):
    gp = fitted(rng, 35, support, solver="vecchia", n_neighbors=5)
    dense, X = Dense(gp), queries(rng, gp)
    groups = dense.points(dense.locations)[0] / gp.length_scale_
    K, v, neighbors = dense.K_known_level, dense.v, reference.vecchia_neighbors(groups, 5)

    # Q is quadratic in the level, so three values give its integral against the prior.
    low, middle, high = (
        reference.vecchia_likelihood(K, v, dense.s - level, neighbors)[0] for level in (-1, 0, 1)
    )
    slope, precision = (high - low) / 2, 2 * middle - low - high + 1 / dense.level_variance
    expected = middle + (slope**2 / precision - np.log(precision * dense.level_variance)) / 2
    assert_close(gp.log_marginal_likelihood(), expected)

    # The posterior is linear in the values: it learns the level from what it makes of ones.
    def kriged(s, K_su, K_ss, nearest):
        return reference.vecchia_posterior(K, v, s, neighbors, K_su, K_ss, nearest)

    weights = (1 - kriged(np.ones(35), K, K, np.arange(35)[:, None])[0]) / v
    precision = weights.sum() + 1 / dense.level_variance
    level, prior = weights @ dense.s / precision, [A - dense.level_variance for A in dense.prior(X)]
    nearest = surrounding(gp, X)
    mean, covariance = kriged(dense.s - level, *prior, nearest)
    loading = 1 - kriged(np.ones(35), *prior, nearest)[0]
    expected = dense.level + level + mean, covariance + np.outer(loading, loading) / precision
    assert_close(gp.predict_latent(X, return_cov=True), expected, 1e-7)


def test_few_neighbors_among_cells_equal_the_reference(rng, instruction_set):
    # On a sparse grid no two distances tie.
    arguments = {"length_scale": 15.0, "solver": "vecchia", "n_neighbors": 4}
    gp = fitted(rng, 30, "box", across=200, prior_mean=0.9, **arguments)
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", SUPPORTS)
def test_the_gradient_matches_differences(rng, kernel, support):
    arguments = {"kernel": kernel, "per_axis": support in ("point", "box"), "n_neighbors": 5}
    assert_gradient_matches_differences(fitted(rng, 30, support, solver="vecchia", **arguments))


def test_many_blocks_on_two_threads_give_the_serial_answers(rng):
    serial = fitted(rng, 2500, "box", solver="vecchia", n_threads=1)
    X = queries(rng, serial)
    assert_close(answers(twin(serial, n_threads=2), X), answers(serial, X), 1e-13)


@pytest.mark.parametrize("level", [0, None])
def test_default_neighbors_are_close_to_exact_and_never_overconfident(rng, level):
    held = {"nugget": 0.01, "dispersion": 6.0, "length_scale": 3.0, "prior_mean": level}
    gp = fitted(rng, 600, solver="vecchia", **held)
    X = queries(rng, gp, 200)
    mean, std = gp.predict(X, return_std=True)
    exact_mean, exact_std = with_std(*Dense(gp).latent(X))
    assert (np.abs(mean - exact_mean) < 0.05 * exact_std).all()
    # The small share of an estimated level is approximated, from either side.
    assert (exact_std * (1 - (1e-4 if level is None else 1e-12)) <= std).all()
    assert (std < 1.01 * exact_std).all()


def test_sparse_events_do_not_inflate_the_nugget(rng):
    X = np.indices((40, 40)).reshape(2, -1).T + 0.5
    y = rng.poisson(0.5 * np.exp(np.sin(X[:, 0] / 4) + np.cos(X[:, 1] / 6)))
    exact, vecchia = (
        sqlgp.SummaryGP(family="poisson", solver=solver).fit(X, y)
        for solver in ("exact", "vecchia")
    )
    assert abs(vecchia.nugget_ - exact.nugget_) < 0.02
    mean, std = exact.predict(X, return_std=True)
    assert np.sqrt(np.mean(((vecchia.predict(X) - mean) / std) ** 2)) < 0.15


def test_auto_is_exact_up_to_its_limit(rng, monkeypatch):
    assert limits.AUTO_EXACT_PLACES == 5000
    assert fitted(rng, 5001, n_neighbors=3).solver_ == "vecchia"
    monkeypatch.setattr(limits, "AUTO_EXACT_PLACES", 50)
    assert fitted(rng, 50, empty=3).solver_ == "exact"
    assert fitted(rng, 51).solver_ == "vecchia"


@pytest.mark.parametrize(
    ("m", "arguments", "message"),
    [
        (25_001, {"solver": "exact"}, r"25,001 places.*GB.*solver='vecchia'"),
        (6000, {"n_neighbors": 2001}, r"2,001 neighbours.*Lower n_neighbors"),
        (400_000, {"n_neighbors": 2000}, r"800,000,000 neighbours.*Lower n_neighbors"),
    ],
)
def test_a_fit_too_large_is_refused_with_its_size_and_a_remedy(m, arguments, message):
    with pytest.raises(ValueError, match=message):
        held_gp(**arguments).fit(np.arange(m)[:, None], np.zeros(m))


def test_a_joint_covariance_on_too_many_groups_is_refused(rng, monkeypatch):
    gp = fitted(rng, 200, solver="vecchia", n_neighbors=5)
    X = queries(rng, gp, 100)
    monkeypatch.setattr(limits, "JOINT_PLACES", 50)
    assert gp.predict_latent(X[:3], return_cov=True)[1].shape == (3, 3)
    for call in (lambda: gp.predict_latent(X, return_cov=True), lambda: gp.sample(X)):
        with pytest.raises(ValueError, match=r"joint covariance.*return_std=True"):
            call()


@pytest.mark.parametrize("scatter", [0, 0.01])
def test_crowded_sites_do_not_take_all_of_a_prediction(rng, scatter):
    X = np.repeat(rng.uniform(0, 10, (20, 2)), 40, axis=0) + rng.normal(0, scatter, (800, 2))
    y, new = np.sin(X[:, 0] / 2) + rng.normal(0, 0.3, 800), rng.uniform(1, 9, (100, 2))
    exact, vecchia = (
        held_gp(kernel="matern52", length_scale=4.0, nugget=0, solver=solver, n_neighbors=15)
        .fit(X, y)
        .predict(new)
        for solver in ("exact", "vecchia")
    )
    assert np.std(vecchia - exact) < 0.05 * np.std(exact)
