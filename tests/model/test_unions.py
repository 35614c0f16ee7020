"""An area has one answer, however it is asked for."""

import numpy as np
import pytest

import sqlgp
from sqlgp import Areas
from tests.dense import held_gp
from tests.tolerance import assert_close

shapely = pytest.importorskip("shapely")
CELLS = np.indices((6, 6)).reshape(2, -1).T + 0.5
BY = (CELLS[:, 0] // 3 * 2 + (CELLS[:, 1] > 2)).astype(int)


def squares(centres):
    return shapely.box(*(centres - 0.5).T, *(centres + 0.5).T)


def dissolved(polygons, by):
    return Areas.from_polygons([shapely.union_all(polygons[by == x]) for x in np.unique(by)])


def fit(rng, X, family, solver, **columns):
    gp = held_gp(family=family, solver=solver, length_scale=2, amplitude=0.3, dispersion=1)
    return gp.fit(X, rng.integers(2, 18, len(X)) / 20, count=20, **columns)


def assert_are_regions(gp, areas, by, some=slice(None)):
    mean, std = (x[some] for x in gp.predict_groups(True, by=by))
    assert_close(gp.predict(areas, return_std=True), (mean, std), 1e-6)
    assert_close(gp.predict(areas), mean, 1e-6)
    draws, (low, high) = gp.sample(areas, 2000, 0), gp.predict_interval(areas, 0.8)
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.1
    assert_close(draws.std(axis=1), std, 0.08, entrywise=True)
    assert np.abs(np.mean(draws < low[:, None], axis=1) - 0.1).max() < 0.03
    assert np.abs(np.mean(draws > high[:, None], axis=1) - 0.1).max() < 0.03


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
class TestUnions:
    def test_of_polygons(self, rng, family, solver):
        polygons, each = squares(CELLS), np.arange(36)
        gp = fit(rng, areas := Areas.from_polygons(polygons), family, solver)
        assert_are_regions(gp, areas, each)
        assert_close(gp.predict_interval(areas), gp.predict_interval())
        assert_close(gp.predict_interval(areas, count=9), gp.predict_interval(count=9))
        assert_are_regions(gp, areas[[7, 3, 7]], each, [7, 3, 7])
        assert_are_regions(gp, Areas.from_polygons(polygons[[7, 3]]), each, [7, 3])
        assert_are_regions(gp, dissolved(polygons, BY), BY)

    def test_of_cells(self, rng, family, solver):
        gp = fit(rng, CELLS, family, solver, cell_size=1)
        assert_are_regions(gp, dissolved(squares(CELLS), BY), BY)

    def test_of_members(self, rng, family, solver):
        X, label = CELLS.repeat(5, 0) + rng.uniform(-0.5, 0.5, (180, 2)), np.arange(180) // 5
        weights = rng.dirichlet(np.ones(5), 36).ravel()
        gp = fit(rng, Areas.from_points(X, label, weights), family, solver)
        assert_are_regions(gp, Areas.from_points(X, BY[label], weights), BY)
        some = Areas.from_points(X[:15], label[:15], weights[:15])
        assert_are_regions(gp, some, np.arange(36), slice(3))

    def test_of_points(self, rng, family, solver):
        gp = fit(rng, X := rng.uniform(0, 6, (36, 2)), family, solver)
        assert_are_regions(gp, Areas.from_points(X, BY), BY)


def test_a_union_among_other_targets_keeps_its_answer(rng):
    gp = fit(rng, CELLS, "poisson", "exact", cell_size=1)
    both = Areas.from_polygons([shapely.box(0, 0, 3, 2), shapely.Point(2, 2).buffer(1.7)])
    (mean, std), draws = gp.predict(both, return_std=True), gp.sample(both, 4000, 0)
    assert_close((mean[0], std[0]), tuple(x[0] for x in gp.predict_groups(True, by=BY)), 1e-6)
    assert_close((draws.mean(axis=1), draws.std(axis=1)), (mean, std), 0.04)
    assert np.corrcoef(draws)[0, 1] > 0.2


def layout(rng, kind):
    """Places on 20 by 20 unit cells, as arguments of `fit`, and which of those cells they are."""
    cells = np.indices((20, 20)).reshape(2, -1).T + 0.5
    kept = np.flatnonzero(rng.random(400) < (0.6 if kind in ("sparse", "gappy") else 1))
    if kind in ("areas", "gappy"):
        return Areas.from_polygons(squares(cells[kept])), {}, kept
    return cells[kept], {} if kind == "points" else {"cell_size": 1}, kept


SHAPES = [
    shapely.box(0, 0, 20, 20),
    shapely.Point(10, 10).buffer(8.3),
    shapely.box(3.5, -4, 9.2, 15),
]


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("cells", "gaussian"),
        ("sparse", "poisson"),
        ("gappy", "gaussian"),
        ("points", "poisson"),
        ("lonlat", "gaussian"),
    ],
)
def test_the_route_for_vast_targets_is_close_to_the_ordinary_one(rng, monkeypatch, kind, family):
    X, columns, kept = layout(rng, kind)
    sphere = {"metric": "lonlat", "length_scale": 700} if kind == "lonlat" else {}
    gp = held_gp(family=family, **({"length_scale": 6, "amplitude": 0.3, "nugget": 0.05} | sphere))
    gp.fit(X, rng.poisson(40, len(kept)) / 30, count=30, **columns)
    areas = Areas.from_polygons(SHAPES)
    ordinary = gp.predict(areas, return_std=True), gp.predict_latent(areas, return_cov=True)[1]
    monkeypatch.setattr("sqlgp._predictor.averages._VAST", 20)
    assert_close(gp.predict(areas, return_std=True), ordinary[0], 0.1, entrywise=True)
    assert_close(gp.predict_latent(areas, return_cov=True)[1], ordinary[1], 0.2)


@pytest.mark.parametrize("kind", ["cells", "sparse", "areas"])
@pytest.mark.parametrize("vast", [20, 2000])
def test_large_polygons_are_covered(rng, monkeypatch, kind, vast):
    """The true miss is normal, with a variance that the model's own algebra gives."""
    monkeypatch.setattr("sqlgp._predictor.averages._VAST", vast)
    X, columns, kept = layout(rng, kind)
    cells = np.indices((20, 20)).reshape(2, -1).T + 0.5
    (P, of_all), (Q, of_first) = (
        sqlgp.reference.quadrature(x, np.ones(2), "euclidean") for x in (cells, cells[:1])
    )
    by_offset = of_all @ (sqlgp.reference.gram(P, Q, "matern52", 8.0) @ of_first.T)[:, 0]
    K = by_offset[np.abs(cells[:, None] - cells).astype(int) @ [20, 1]] + 0.09 * np.eye(400)
    truth = np.linalg.cholesky(K) @ rng.normal(size=400)
    gp = held_gp(kernel="matern52", amplitude=1, length_scale=8, nugget=0.09, prior_mean=0)
    gp.fit(X, truth[kept], count=800, **columns)
    W = np.array([shapely.area(shapely.intersection(squares(cells), x)) for x in SHAPES[:2]])
    W /= W.sum(axis=1, keepdims=True)
    gains = np.linalg.solve(K[np.ix_(kept, kept)] + 1e-3 * np.eye(len(kept)), K[kept]).T
    std = np.sqrt(np.diag(W @ (K - gains @ K[kept]) @ W.T))
    found = gp.predict(Areas.from_polygons(SHAPES[:2]), return_std=True)
    assert np.abs((found[0] - W @ gains @ truth[kept]) / std).max() < 0.35
    assert_close(found[1], std, 0.1, entrywise=True)
