"""Areas as the groups of a fit, and as targets."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sqlgp
from bench.areas.sections import node_errors
from sqlgp import Areas, Summary, SummaryGP, reference
from sqlgp._support import METRICS, AreaGeometry
from tests.dense import KERNELS, fitted, held_gp, statistics, with_std
from tests.tables import FAMILIES, every_family, every_method
from tests.tolerance import TILE_STD, assert_close, assert_gradient_matches_differences

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])
LOGIT = sqlgp.Family(special.logit, special.expit, lambda p: 1 / (p * (1 - p)))
SPACES = {
    "line": (1, {}),
    "plane": (2, {}),
    "per axis": (2, {"length_scale": [0.7, 1.6]}),
    "rotated": (2, {"length_scale": [1.6, 0.7], "anisotropic": "rotated"}),
    "sphere": (2, {"length_scale": 100.0, "metric": "lonlat"}),
    "four axes": (4, {}),
}


def members(rng, m=9, each=6, dim=2):
    """Points, their labels and their weights. An area has about `each`, and at least one."""
    seeds = rng.uniform(0, 4, (m, dim))
    X = np.vstack([seeds, rng.uniform(0, 4, (m * (each - 1), dim))])
    labels = np.argmin(np.linalg.norm(X[:, None] - seeds, axis=2), axis=1)
    return X, labels, rng.uniform(0.5, 2, len(X))


def averaging(labels, weights):
    W = (labels == np.unique(labels)[:, None]) * weights
    return W / W.sum(axis=1, keepdims=True)


def among_members(gp, X, labels):
    """The prior covariance of points that are in these areas."""
    P = reference.quadrature(X, None, gp.metric)[0]
    P = P if gp.angle_ is None else reference.turn(P, gp.theta_[-1])
    field = gp.amplitude_ * reference.gram(P, P, gp.kernel, gp.length_scale_)
    return field + gp.nugget_ * (labels[:, None] == labels) + gp._model.fit.mean.level.variance


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("k", [2, 5, 16])
def test_the_nodes_are_the_references(rng, dim, k):
    X, labels, weights = members(rng, 6, 40, dim)
    found = AreaGeometry(
        Areas.from_points(X, labels, weights)._area_set, METRICS["euclidean"]
    ).nodes(k)
    for at, (centre, offsets, shares) in enumerate(zip(*found, strict=True)):
        P, w = reference.area_nodes(X[labels == at], weights[labels == at], k)
        assert_close(((centre + offsets)[shares > 0], shares[shares > 0]), (P, w))


def test_the_references_nodes_keep_the_mean_and_the_spread(rng):
    X, weights = rng.gamma(2, size=(300, 2)), rng.random(300)
    P, w = reference.area_nodes(X, weights, 7)
    assert_close(w @ P, np.average(X, axis=0, weights=weights))
    assert_close(*(np.cov(x.T, aweights=a, ddof=0).trace() for x, a in ((P, w), (X, weights))))


@pytest.mark.parametrize(("k", "most"), [(16, 0.004), (4, 0.03)])
def test_the_nodes_error_is_as_the_manual_states(k, most):
    assert node_errors("laplacian", 2, k) < most


@both_solvers
@pytest.mark.parametrize("kernel", KERNELS[:2])
@pytest.mark.parametrize("space", SPACES)
def test_small_areas_match_the_reference(rng, instruction_set, solver, kernel, space):
    dim, arguments = SPACES[space]
    X, labels, weights = members(rng, 12, 4, dim)
    y, n = statistics(rng, 12, "gaussian")
    areas = Areas.from_points(X, labels, weights)
    gp = held_gp(solver=solver, kernel=kernel, **arguments).fit(areas, y, count=n)
    K, W, level = (
        among_members(gp, X, labels),
        averaging(labels, weights),
        gp._model.fit.mean.level.mean,
    )
    problem = W @ K @ W.T, 0.8 / n, y - level
    mean, covariance = reference.posterior(*problem, K @ W.T, K)
    assert_close(gp.log_marginal_likelihood(), reference.Q(*problem), 1e-8)
    assert_close(gp.predict(X, True), with_std(level + mean, covariance), 1e-6)
    assert_close(gp.predict_latent(X, return_cov=True)[1], covariance, 1e-6)
    alone = reference.leave_one_out(*problem)
    assert_close(gp.leave_one_out(), (level + alone[0], np.sqrt(alone[1])), 1e-6)
    assert_gradient_matches_differences(gp, 1e-6)
    other = np.digitize(X[:, 0], [1, 2, 3])
    for target, V in (areas, W), (Areas.from_points(X, other, weights), averaging(other, weights)):
        expected = level + V @ mean, V @ covariance @ V.T
        assert_close(gp.predict_latent(target, return_cov=True), expected, 1e-6)
        assert_close(gp.predict(target, True), with_std(*expected), 1e-6)


@pytest.mark.parametrize("space", ["line", "plane", "rotated", "sphere"])
def test_tiles_serve_areas(rng, space):
    dim, arguments = SPACES[space]
    X, labels, weights = members(rng, 130, 3, dim)
    y, n = statistics(rng, 130, "gaussian")
    gp = held_gp(**arguments).fit(Areas.from_points(X, labels, weights), y, count=n)
    K, W, level = (
        among_members(gp, X, labels),
        averaging(labels, weights),
        gp._model.fit.mean.level.mean,
    )
    mean, std = with_std(*reference.posterior(W @ K @ W.T, 0.8 / n, y - level, K @ W.T, K))
    found = gp.predict(X, True)
    assert_close(found[0], level + mean, 1e-6)
    assert_close(found[1], std, TILE_STD, entrywise=True)
    assert (
        np.isnan(
            gp._model.predictor.gaussian.posterior.tiles.score(
                gp._model.predictor._locate(X), True
            )[1]
        ).mean()
        < 0.1
    )
    assert_array_equal(gp.predict(X[5:6], True), np.array(found)[:, 5:6])


@both_solvers
@pytest.mark.parametrize("family", [*FAMILIES, LOGIT])
@pytest.mark.parametrize("with_covariates", [False, True])
def test_members_add_up_to_their_area_and_areas_as_targets_agree(
    rng, solver, family, with_covariates
):
    X, labels, weights = members(rng, 30, 40)
    known = (
        rng.normal(size=(len(X), 2)) + rng.normal(size=(30, 2))[labels] if with_covariates else None
    )
    W, n = averaging(labels, weights), np.where(np.arange(30) == 3, 0, 300)
    f = np.sin(X[:, 0]) - 1 + (0 if known is None else 0.6 * known[:, 0])
    y = rng.binomial(300, W @ special.expit(f)) / 300 + 1e-3
    areas = Areas.from_points(X, labels, weights, known)
    gp = SummaryGP(family=family, solver=solver).fit(areas, y, count=n)
    mean, std = gp.predict_groups(True)
    assert_close(W @ gp.predict(X, covariates=known), mean, 1e-7, entrywise=True)
    found = gp.predict(areas, True)
    assert_close(found[0], mean, 1e-7, entrywise=True)
    assert_close(found[1], std, 0.2, entrywise=True)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_the_slope_is_that_of_the_members_where_their_spread_differs_by_area(rng, family):
    X, labels, weights = members(rng, 80, 60)
    centre = rng.uniform(0, 1.5, 80)
    x = centre[labels] * (1 + rng.normal(size=len(X)))
    g = np.exp if family == "poisson" else special.ndtr
    expected = averaging(labels, weights) @ g(0.6 * x - 2.5)
    y = (
        rng.poisson(20_000 * expected) if family == "poisson" else rng.binomial(20_000, expected)
    ) / 20_000
    gp = SummaryGP(family=family).fit(Areas.from_points(X, labels, weights, x), y, count=20_000)
    assert abs(gp.coef_[0] - 0.6) < 3 * gp.coef_std_[0] < 0.03
    means = averaging(labels, weights) @ x
    gp.fit(Areas.from_points(X, labels, weights), y, count=20_000, covariates=means)
    assert gp.coef_[0] > 0.7


@every_method
@every_family
def test_areas_of_one_point_agree_with_points(rng, method, family):
    X, (y, n), new = (
        rng.uniform(0, 4, (25, 2)),
        statistics(rng, 25, family),
        rng.uniform(0, 4, (9, 2)),
    )
    points, areas = (
        SummaryGP(family=family, method=method).fit(where, y, count=n)
        for where in (X, Areas.from_points(X, range(25)))
    )
    expected = points.predict(new, True)
    assert_close(areas.predict_groups(True), points.predict_groups(True), 1e-5)
    assert_close(areas.predict(new, True), expected, 1e-5)
    for gp in points, areas:
        targets = Areas.from_points(new, range(9))
        assert_close(gp.predict(targets, True), expected, 1e-5)
        assert_close(
            gp.predict_interval(targets, count=4), points.predict_interval(new, count=4), 1e-4
        )


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
@pytest.mark.parametrize("metric", ["euclidean", "lonlat"])
def test_square_polygons_agree_with_cells(rng, family, metric):
    centres, n = np.indices((8, 7)).reshape(2, -1).T + 0.5, 200
    y = (
        rng.binomial(n, special.ndtr(0.6 * np.sin(centres[:, 0] / 2) + 0.3 * np.cos(centres[:, 1])))
        / n
    )
    squares = Areas.from_polygons(shapely.box(*(centres - 0.5).T, *(centres + 0.5).T))
    cells, areas = (
        SummaryGP(family=family, metric=metric).fit(where, y, count=n, cell_size=size)
        for where, size in ((centres, 1), (squares, None))
    )
    X = rng.uniform(0, 7, (300, 2))
    assert np.abs(areas.predict(X) - cells.predict(X)).max() < 0.15 * y.std()
    assert np.std(areas.predict(X) - cells.predict(X)) < 0.04 * y.std()
    assert_close(areas.predict_groups(), cells.predict_groups(), 0.005)
    mean, std = cells.predict(squares, True)
    assert_close(mean, cells.predict_groups(), 0.005)
    assert_close(std, cells.predict_groups(True)[1], 0.03, entrywise=True)


@both_solvers
@pytest.mark.parametrize("support", ["point", "box", "sphere", "patch"])
def test_areas_as_targets_average_the_points_of_any_model(rng, solver, support):
    gp = fitted(rng, 40, support, solver=solver, n_neighbors=39)
    low, high = gp.summary_.locations.min(axis=0), gp.summary_.locations.max(axis=0)
    X, weights = rng.uniform(low, high, (900, 2)), rng.random(900)
    labels = np.digitize(X[:, 0], np.linspace(low[0], high[0], 4)[1:3])
    W, (mean, covariance) = averaging(labels, weights), gp.predict_latent(X, return_cov=True)
    areas = Areas.from_points(X, labels, weights)
    found = gp.predict(areas, True)
    assert_close(found[0], W @ mean, 1e-7)
    assert_close(found[1], np.sqrt(np.diag(W @ covariance @ W.T)), 0.03, entrywise=True)
    assert_close(gp.sample(areas, 20_000, 0).std(axis=1), found[1], 0.03, entrywise=True)
    assert_close(np.ptp(gp.predict_interval(areas), axis=0), 3.919928 * found[1], 1e-6)
    assert gp.predict(areas[[]]).shape == (0,)


def test_the_deviation_of_a_rate_over_a_union_is_that_of_its_draws(rng):
    X, labels, weights = members(rng, 10, 20)
    areas, rates = Areas.from_points(X, labels, weights), 10.0 ** rng.uniform(-1, 1, 10)
    gp = SummaryGP(family="poisson").fit(areas, rng.poisson(200 * rates) / 200, count=200)
    mean, std = gp.predict(Areas.from_points(X, labels * 0, weights), True)
    draws = np.bincount(labels, weights) / weights.sum() @ gp.sample(areas, 20_000, 0)
    assert_allclose([mean[0], std[0]], [draws.mean(), draws.std()], rtol=0.03)


def test_under_sql_an_area_stands_at_its_weighted_centroid(rng):
    X, labels, weights = members(rng)
    centroids, y = averaging(labels, weights) @ X, rng.normal(size=9)
    areas = Areas.from_points(X, labels, weights)
    gp, expected = (SummaryGP(method="sql").fit(where, y) for where in (areas, centroids))
    assert_close(gp.predict(X, True, area=labels), expected.predict(X, True), 1e-6)
    assert_close(gp.predict(areas, True), expected.predict(centroids, True), 1e-6)


@pytest.mark.parametrize("change", ["shift", "scale", "shuffle", "one axis"])
def test_units_and_order_change_nothing(rng, change):
    X, labels, weights = members(rng, 15, 30)
    X, y = X.round(1), np.sin(averaging(labels, weights) @ X[:, 0]) + rng.normal(0, 0.1, 15)
    gain, offset = {"scale": 1e-6, "one axis": [1e5, 1]}.get(change, 1), 1e6 * (change == "shift")
    order = rng.permutation(len(X)) if change == "shuffle" else slice(None)
    gp = SummaryGP(anisotropic=change == "one axis")
    expected = gp.fit(Areas.from_points(X, labels, weights), y).predict(X, True, area=labels)
    moved = X * gain + offset
    gp.fit(Areas.from_points(moved[order], labels[order], 7 * weights[order]), y)
    assert_close(gp.predict(moved, True, area=labels), expected, 1e-5)


def test_age_bands_with_suppressed_counts_share_their_area(rng):
    X, labels, weights = members(rng, 40, 10)
    areas, area, band = (
        Areas.from_points(X, labels, weights),
        np.arange(120) // 3,
        np.arange(120) % 3,
    )
    events = rng.poisson(2 * np.exp(np.sin(averaging(labels, weights) @ X[:, 0])[area] + band))
    rates = np.where((events > 0) & (events < 5), np.nan, events / 100)
    summary = Summary(areas[area], rates, 100, covariates=band, bounds=(0.01, 0.04))
    gp = SummaryGP(family="poisson").fit(summary)
    assert abs(gp.coef_[0] - 1) < 3 * gp.coef_std_[0] < 0.15
    assert_close(
        gp.predict(areas[area], covariates=band), gp.predict_groups(), 0.01, entrywise=True
    )
    assert gp.score(summary) > 0.9
    assert np.isfinite(gp.leave_one_out()).all()
    assert not sqlgp.diagnostics.granularity(gp).estimated


def test_the_granularity_is_that_of_the_farthest_member():
    gp = held_gp(length_scale=2).fit(Areas.from_points([0, 1, 5, 9, 10], [0, 0, 0, 1, 1]), [1, 2])
    assert sqlgp.diagnostics.granularity(gp).relative_radius == pytest.approx(1.5)


def test_members_covariates_serve_in_place_of_the_summarys_where_there_are_any(rng):
    boxes, X = shapely.box(range(6), 0, range(1, 7), 1), rng.uniform(0, (5, 1), (60, 2))
    frame, y = pd.DataFrame({"income": rng.normal(size=60)}), rng.normal(size=6)
    areas = Areas.from_polygons(boxes, X, covariates=frame)
    with pytest.raises(ValueError, match="area 5 holds no point"):
        Summary(areas, y, 1)
    summary = Summary(areas, y, 1, covariates=np.full(6, 7.0))
    assert_close(summary.covariates.ravel(), np.append(frame.groupby(X[:, 0] // 1).mean(), 7))
    gp = SummaryGP(family="gamma").fit(Summary(areas, np.exp(y), 9, covariates=np.ones(6)))
    assert_close(gp.predict(areas, covariates=np.ones(6)), gp.predict_groups(), 1e-7)
    for target, message in [
        (areas, "area 5 holds no point"),
        (Areas.from_polygons(boxes), "fitted with covariates"),
        (
            Areas.from_points(X, range(60), covariates=frame.set_axis(["age"], axis=1)),
            "has columns",
        ),
        (Areas.from_points(X[:, 0], range(60)), "1 features"),
    ]:
        with pytest.raises(ValueError, match=message):
            gp.predict(target)


def test_area_labels_are_checked(rng):
    X, labels, _ = members(rng)
    areas, y = Areas.from_points(X, labels), rng.normal(size=9)
    gp = SummaryGP().fit(areas, y)
    for call, message in [
        (lambda: gp.predict(X[:2], area=[0, "1"]), "label '1', in row 1 of area"),
        (lambda: gp.predict(X[:2], area=[0]), "each of the 2 rows"),
        (lambda: gp.predict(areas, area=range(9)), "none with Areas"),
        (lambda: SummaryGP().fit(X[:9], y).predict(X, area=labels), "not fitted on Areas"),
        (
            lambda: SummaryGP(metric="lonlat").fit(
                Areas.from_points([[0, 95], [0, 0]], ["n", "n"]), [1]
            ),
            "area 'n'.*latitude 95",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_points_of_an_area_that_has_no_data_share_an_effect(rng):
    areas = Areas.from_points([0.0, 1, 50, 51, 90, 91], [0, 0, 1, 1, 2, 2])
    gp = held_gp(prior_mean=0, length_scale=1e-3).fit(areas[[0]], [1.0])
    K = gp.predict_latent(np.c_[[50, 51, 90, 70, 70.5]], return_cov=True)[1]
    assert_close(K - 1.7 * np.eye(5), 0.2 * (np.c_[[0, 0, 1, 2, 3]] == [0, 0, 1, 2, 3]))


def test_swapped_names_are_refused_though_polygons_have_none_to_compare():
    areas = Areas.from_polygons(shapely.box([0, 1, 2], 50, [1, 2, 3], 51))
    gp = sqlgp.SummaryGP(metric="lonlat").fit(areas, [1, 2, 4], count=5)
    frame = pd.DataFrame({"latitude": [50.5], "longitude": [1.5]})
    for X in frame, [frame.iloc[0]], Areas.from_points(frame, ["a"]):
        with pytest.raises(ValueError, match="look swapped"):
            gp.predict(X)
    with pytest.raises(ValueError, match="without area="):
        gp.predict(frame[["longitude", "latitude"]], area=[7])
