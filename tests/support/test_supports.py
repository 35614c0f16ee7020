import numpy as np
import pytest

import sqlgp
from sqlgp import reference
from sqlgp._core import kernels
from sqlgp._support import METRICS, Neighbors, Support, median_spacing, support_of
from tests.dense import held_gp
from tests.tolerance import assert_close


def test_a_search_orders_the_groups_itself_when_it_needs_to(rng):
    positions, X = rng.random((40, 2)), rng.random((3, 2))
    found = Neighbors(positions, np.ones(1)).of_positions(X, 6)
    assert [set(row) for row in found] == [
        set(reference._vecchia._surrounding(positions, x, 6)) for x in X
    ]


def test_the_spacing_leaves_out_groups_at_one_place():
    positions = np.array([[0.0], [0], [2], [4], [10]])
    assert median_spacing(positions, np.array([2.0]), 1, 5) == 1
    assert median_spacing(positions[:2], np.ones(1), 1, 5) is None
    assert median_spacing(positions[:1], np.ones(1), 1, 5) is None


@pytest.mark.parametrize("metric", METRICS)
def test_a_cell_holds_its_points_and_a_point_holds_none(metric):
    X, centres = np.array([[10.2, 0.9], [11.7, 0.1], [13, 0.5]]), [[10.5, 0.5], [11.5, 0.5]]
    cells, points = (
        support_of(sqlgp.Summary(centres, [1, 2], 1, cell_size=size), METRICS[metric])
        for size in (1, None)
    )
    assert cells.locate(X).member_of.tolist() == [0, 1, -1]
    assert points.locate(X).member_of is None


class Pairs(Support):
    """A support that the package does not have: the mean of two points, one unit apart."""

    shape = kernels.PATCH
    ENDS = np.array([[-0.5, 0], [0.5, 0]])

    def features_of(self, places):
        nodes = places.positions[:, None] + self.ENDS - self.origin
        weighted = np.dstack([nodes, np.full((len(places), 2), 0.5)]).reshape(len(places), -1)
        return np.hstack([weighted, np.zeros((len(places), 2))])

    @property
    def reach(self):
        return np.array([1.0, 0])


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
def test_a_new_support_needs_no_change_elsewhere(rng, monkeypatch, solver):
    monkeypatch.setattr(
        "sqlgp._problem.problem.support_of",
        lambda table, metric, *_: Pairs(metric, table.locations),
    )
    Z, y, X = rng.uniform(0, 5, (14, 2)), rng.normal(size=14), rng.uniform(0, 5, (6, 2))
    gp = held_gp(prior_mean=0, solver=solver).fit(Z, y)
    nodes, W = (Z[:, None] + Pairs.ENDS).reshape(-1, 2), np.kron(np.eye(14), [0.5, 0.5])
    K_uu = 1.7 * W @ reference.gram(nodes, nodes, "laplacian", 0.9) @ W.T + 0.2 * np.eye(14)
    K_su = 1.7 * reference.gram(X, nodes, "laplacian", 0.9) @ W.T
    mean, covariance = reference.posterior(K_uu, np.full(14, 0.8), y, K_su, 1.9 * np.eye(6))
    assert_close(gp.predict(X, return_std=True), (mean, np.sqrt(np.diag(covariance))), 1e-7)
