import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from tests.dense import (
    FAMILIES,
    KERNELS,
    SUPPORTS,
    Dense,
    fitted,
    held_gp,
    queries,
    with_std,
)
from tests.tolerance import assert_close, assert_gradient_matches_differences

AXES = [(1, False), (2, False), (2, True), (3, True), (4, False), (5, True)]


def assert_equals_the_reference(gp, X, rtol=1e-9):
    dense = Dense(gp)
    objective, (mean, covariance) = dense.objective(), dense.latent(X)
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), objective, rtol)
    assert_close(gp.log_marginal_likelihood(), objective[0], rtol)
    assert_close(gp.predict_latent(X), mean, rtol)
    assert_close(gp.predict_latent(X, return_std=True), with_std(mean, covariance), rtol)
    assert_close(gp.predict_latent(X, return_cov=True), (mean, covariance), rtol)
    assert_close(gp.leave_one_out(), dense.leave_one_out(), rtol)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "per_axis"), AXES)
def test_points_equal_the_reference(rng, instruction_set, kernel, dim, per_axis):
    gp = fitted(rng, 37, "point", dim, kernel=kernel, per_axis=per_axis)
    assert_equals_the_reference(gp, queries(rng, gp))


# Round the edges of a vector (2 to 8), a panel (24), a run (64 to 256), the depth of a panel's
# pass (120), a block of panels (240) and a block of columns (512).
@pytest.mark.parametrize(
    "m", [1, 2, 3, 7, 8, 9, 23, 24, 25, 64, 65, 119, 120, 121, 129, 240, 241, 256, 257, 513]
)
def test_any_number_of_places_equals_the_reference(rng, instruction_set, without_tiles, m):
    gp = fitted(rng, m, kernel=KERNELS[m % 4], per_axis=m % 3 == 0, prior_mean=0.3, n_threads=2)
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize(("kernel", "support"), [("laplacian", "point"), ("gaussian", "box")])
def test_any_number_of_queries_equals_the_reference(rng, instruction_set, kernel, support):
    gp = fitted(rng, 29, support, kernel=kernel)
    X = queries(rng, gp, 300)
    mean, std = with_std(*Dense(gp).latent(X))
    for n in [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 121, 127, 128, 129, 257, 300]:
        assert_close(gp.predict_latent(X[:n], return_std=True), (mean[:n], std[:n]))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", ["sphere", "patch"])
def test_the_sphere_equals_the_reference(rng, instruction_set, kernel, support):
    gp = fitted(rng, 19, support, kernel=kernel)
    assert_equals_the_reference(gp, queries(rng, gp))


def test_patches_beyond_one_run_equal_the_reference(rng, instruction_set):
    gp = fitted(rng, 70, "patch")
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "per_axis"), AXES)
def test_boxes_equal_the_reference(rng, instruction_set, kernel, dim, per_axis):
    gp = fitted(rng, 30, "box", dim, kernel=kernel, per_axis=per_axis)
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.parametrize(("dim", "m"), [(1, 30), (2, 45), (3, 14)])
@pytest.mark.parametrize("per_axis", [False, True])
def test_the_gaussian_kernel_on_a_grid_equals_the_reference(
    rng, instruction_set, support, dim, m, per_axis
):
    method = "sql" if support == "point" else "refined"
    gp = fitted(rng, m, "box", dim, kernel="gaussian", per_axis=per_axis, method=method)
    assert_equals_the_reference(gp, queries(rng, gp, 40))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_published_method_equals_the_reference(rng, family):
    gp = fitted(rng, 30, "box", family=family, method="sql")
    assert_equals_the_reference(gp, queries(rng, gp))


def test_medians_keep_their_plug_in_when_refined(rng):
    gp = fitted(rng, 20, "box", family="laplace", kernel="gaussian")
    assert_equals_the_reference(gp, queries(rng, gp))


def test_almost_no_noise_on_a_well_conditioned_kernel_equals_the_reference(rng):
    gp = fitted(rng, 60, nugget=0, dispersion=1e-9)
    assert_equals_the_reference(gp, queries(rng, gp))


@pytest.mark.parametrize("diagonal", [2e-5, 1e-5, 2e-6, 5e-7])
def test_either_inverse_is_as_accurate_as_the_conditioning_allows(rng, diagonal):
    gp = fitted(rng, 150, kernel="gaussian", length_scale=3.0, nugget=diagonal, dispersion=diagonal)
    dense, X = Dense(gp), queries(rng, gp)
    rtol = 10 * np.finfo(float).eps * np.linalg.cond(dense.K_uu + np.diag(dense.v))
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), dense.objective(), rtol)
    assert_close(gp.predict_latent(X, return_std=True), with_std(*dense.latent(X)), rtol)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", SUPPORTS)
def test_groups_and_empty_rows_equal_the_reference(rng, instruction_set, kernel, support):
    gp = fitted(rng, 12, support, empty=5, kernel=kernel)
    dense = Dense(gp)
    own = with_std(*dense.posterior(dense.K_uu, dense.K_uu))
    empty = with_std(*dense.latent(gp.summary_.locations[12:], as_groups=True))
    assert_close(gp.predict_groups(return_std=True), tuple(np.hstack([own, empty])))
    assert_close(gp.leave_one_out(), tuple(np.hstack([dense.leave_one_out(), empty])))


@pytest.mark.parametrize("support", SUPPORTS)
def test_leave_one_out_equals_refitting_without_the_group(rng, support):
    gp = fitted(rng, 9, support, prior_mean=0.4)
    table, left_out = gp.summary_, np.array(gp.leave_one_out())
    for j in range(9):
        count = np.where(np.arange(9) == j, 0, table.count)
        gp.fit(table.locations, table.values, count=count, cell_size=table.cell_size)
        assert_close(left_out[:, j], np.array(gp.predict_groups(return_std=True))[:, j])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", SUPPORTS)
def test_the_gradient_of_Q_matches_differences(rng, kernel, support):
    per_axis = support in ("point", "box")
    assert_gradient_matches_differences(fitted(rng, 20, support, kernel=kernel, per_axis=per_axis))


@pytest.mark.parametrize("method", ["sql", "refined"])
def test_variances_turn_Q_into_E(rng, method):
    X = rng.uniform(0, 3, (80, 2))
    summary = sqlgp.summarize(X, np.sin(X[:, 0]) + rng.normal(size=80), cell_size=0.5)
    assert (summary.count == 1).any()
    gp = held_gp(method=method).fit(summary)
    dense = Dense(gp)
    expected = reference.E(dense.K_uu, dense.s, summary.count, summary.variance, gp.dispersion_)
    assert_close(gp.log_marginal_likelihood(), expected)
    assert_gradient_matches_differences(gp)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("support", ["point", "box", "patch"])
@pytest.mark.usefixtures("without_ceiling")
def test_draws_have_the_posterior_mean_and_covariance(rng, solver, support):
    gp, n = fitted(rng, 25, support, family="gamma", solver=solver, n_neighbors=4), 40_000
    X = queries(rng, gp, 6)
    mean, covariance = gp.predict_latent(X, return_cov=True)
    draws = np.log(gp.sample(X, n, random_state=1))
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(6)).max() < 4 * np.sqrt(2 / n)


def test_draws_at_one_place_coincide(rng):
    gp = fitted(rng, 10, "box")
    X = np.repeat(queries(rng, gp, 3), 4, axis=0)
    draws = gp.sample(X, 4000, random_state=1)
    assert_close(draws[::4], draws[1::4], 1e-6)
    assert_close(draws.std(axis=1), gp.predict(X, return_std=True)[1], 0.05, entrywise=True)


@pytest.mark.filterwarnings("ignore::sqlgp.JitterWarning")
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.parametrize("length_scale", [0.13, 0.9, 30.0])
@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_variances_are_never_negative_without_noise(rng, kernel, support, length_scale, solver):
    tight = {"nugget": 0, "dispersion": 1e-12, "length_scale": length_scale}
    gp = fitted(rng, 40, support, kernel=kernel, solver=solver, **tight)
    X = np.vstack([gp.summary_.locations, queries(rng, gp, 40)])
    for _, std in (gp.predict(X, True), gp.predict_groups(True), gp.leave_one_out()):
        assert (std >= 0).all()
    # The clip at 0 must hide nothing but rounding.
    assert np.linalg.eigvalsh(gp.predict_latent(X, return_cov=True)[1]).min() > -1e-10
