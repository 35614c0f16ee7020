import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from tests.dense import (
    KERNELS,
    SIDES,
    Dense,
    covariance_of,
    fitted,
    held_gp,
    places,
    queries,
    with_every_group,
    with_std,
)
from tests.tolerance import assert_close


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "m"), [(1, 270), (2, 65), (2, 270), (3, 70)])
def test_points_and_boxes_equal_the_reference(rng, instruction_set, kernel, dim, m):
    centres, size, _ = places(rng, m, "box", dim)
    X, (P, W) = centres[:12] + rng.normal(0, 0.3, (12, dim)), reference.quadrature(centres, size)
    found = with_every_group(covariance_of(centres, size, kernel, 0.8), X)
    assert_close(found, reference.gram(X, P, kernel, 0.8) @ W.T, 1e-13)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "m", "across"), [(1, 30, 2000), (2, 30, 40), (3, 14, 12)])
def test_offsets_beyond_the_table_equal_the_reference(rng, instruction_set, kernel, dim, m, across):
    lengths = across / 6 * np.linspace(1, 2, dim)
    gp = fitted(rng, m, "box", dim, across=across, kernel=kernel, length_scale=lengths)
    dense = Dense(gp)
    reach = np.array(gp._model.predictor.places.plan_table().shape)
    within = (np.abs(dense.locations[:, None] - dense.locations) / SIDES[:dim] < reach).all(axis=2)
    assert m < within.sum() < m * m
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), dense.objective())


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dim", "m"), [(1, 70), (2, 30), (3, 12)])
def test_offsets_within_the_table_equal_the_reference(rng, instruction_set, kernel, dim, m):
    gp = fitted(rng, m, "box", dim, kernel=kernel, per_axis=dim == 2)
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), Dense(gp).objective())


@pytest.mark.parametrize(("m", "across", "whole"), [(40, 7, True), (30, 22, False)])
def test_cells_on_the_sphere_equal_the_reference_within_and_beyond_their_table(
    rng, instruction_set, m, across, whole
):
    gp = fitted(rng, m, "patch", across=across, length_scale=2000.0)
    _, north, east = gp._model.predictor.places.plan_table().shape
    assert (min(north, east) >= across) == whole
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), Dense(gp).objective())


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_empty_cells_on_the_sphere_may_lie_outside_the_table(rng, solver):
    centres = np.indices((5, 9)).reshape(2, -1).T * 3.0
    count = 1.0 * (np.abs(centres[:, 1] - 12) < 7)
    gp = held_gp(metric="lonlat", length_scale=900.0, solver=solver)
    dense = Dense(gp.fit(centres, rng.normal(size=45), count=count, cell_size=3))
    found = [column[count == 0] for column in gp.predict_groups(return_std=True)]
    assert_close(tuple(found), with_std(*dense.latent(centres[count == 0], as_groups=True)))


def test_boxes_beyond_one_run_equal_the_reference(rng, instruction_set):
    gp = fitted(rng, 270, "box", dim=1)
    assert_close(gp.log_marginal_likelihood(eval_gradient=True), Dense(gp).objective())


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_group_is_the_average_of_the_predictions_over_its_cell(rng, solver):
    gp = fitted(rng, 12, "box", kernel="gaussian", solver=solver)
    P, W = reference.quadrature(gp.summary_.locations, gp.summary_.cell_size)
    mean, covariance = gp.predict_latent(P, return_cov=True)
    assert_close(gp.predict_groups(return_std=True), with_std(W @ mean, W @ covariance @ W.T))


@pytest.mark.parametrize(("method", "shared"), [("refined", 0.2), ("sql", 0.0)])
def test_points_in_one_cell_share_its_effect_only_when_refined(method, shared):
    gp = held_gp(method=method, length_scale=1e-3, prior_mean=0).fit([[0.5]], [1.0], cell_size=1.0)
    covariance = gp.predict_latent([[7.1], [7.9], [8.1]], return_cov=True)[1]
    assert_close(covariance, np.array([[1.9, shared, 0], [shared, 1.9, 0], [0, 0, 1.9]]))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("support", ["point", "box"])
@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_query_absurdly_far_away_gets_the_prior(rng, instruction_set, kernel, support, solver):
    gp = fitted(rng, 20, support, kernel=kernel, solver=solver, prior_mean=0.3)
    X = np.array([[1e6, 0], [-1e15, 1e15], [1e99, -1e99]])
    assert_close(gp.predict(X, return_std=True), (np.full(3, 0.3), np.full(3, np.sqrt(1.9))))


@pytest.mark.parametrize("support", ["sphere", "patch"])
def test_turning_the_globe_across_the_date_line_changes_nothing(rng, support):
    gp = fitted(rng, 20, support)
    table, X, turn = gp.summary_, queries(rng, gp), np.array([147.0, 0])
    expected = gp.predict(X, return_std=True)
    turned = (table.locations + turn + 180) % 360 - 180
    assert turned[:, 0].min() < -170 < 170 < turned[:, 0].max()
    gp.fit(sqlgp.Summary(turned, table.values, table.count, None, table.cell_size))
    assert_close(gp.predict(X + turn, return_std=True), expected)


@pytest.mark.parametrize("size", [0.7, 7, 2])
def test_cells_on_both_sides_of_the_date_line_need_not_divide_the_circle(rng, size):
    lon = rng.uniform(175, 185, 400)
    X = np.column_stack([(lon + 180) % 360 - 180, rng.uniform(0, 2, 400)])
    gp = held_gp(metric="lonlat", length_scale=300.0, dispersion=0.01)
    gp.fit(sqlgp.summarize(X, lon - 180, cell_size=size))
    assert (gp._model.predictor.places.locate(X).member_of >= 0).all()
    assert np.corrcoef(gp.predict(X), lon)[0, 1] > 0.9
