import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sqlgp import reference
from sqlgp._core import neighbors


@pytest.fixture(params=[1, 2, 8, 9, 16, 17, 32, 33, 65, 150])
def m(request):
    return request.param


@pytest.fixture(params=[(1, 10**6), (2, 10**6), (2, 9), (3, 4), (5, 10**6), (2, 1)], ids=str)
def points(request, rng, m):
    """Whole coordinates, so that distances are exact; on small lattices, with ties and repeats."""
    dim, across = request.param
    points = rng.integers(0, across, (m, dim)).astype(float)
    order = neighbors.spatial_order(points)
    assert sorted(order) == list(range(m))
    return points[order]


def as_sets(rows):
    return [sorted(int(j) for j in row if j >= 0) for row in rows]


def test_searches_equal_brute_force(rng, points):
    tree, m = neighbors.Tree(points), len(points)
    X = points[rng.integers(m, size=4)] + rng.integers(-3, 4, (4, points.shape[1]))
    tree.max_min(next(iter(reference.vecchia_neighbors(points, 1))))
    others = np.argsort(cdist(points, points, "sqeuclidean") - np.eye(m), kind="stable")[:, 1:]
    for k in (1, 7, m + 2):
        near, around = np.empty((4, k), dtype=np.int32), np.empty((m, k), dtype=np.int32)
        tree.surrounding(X, near)
        tree.around(np.arange(m, dtype=np.int32), False, around)
        assert as_sets(near) == as_sets(reference._vecchia._surrounding(points, x, k) for x in X)
        assert as_sets(around) == as_sets(others[:, :k])


def test_max_min_order_and_earlier_neighbors_equal_the_reference(points):
    expected, tree = reference.vecchia_neighbors(points, 6), neighbors.Tree(points)
    order, near = tree.max_min(next(iter(expected))), np.empty((len(points), 6), dtype=np.int32)
    tree.around(order, True, near)
    assert order.tolist() == list(expected)
    assert as_sets(near) == as_sets(expected.values())


def test_spatial_order_makes_each_vector_of_points_compact(rng):
    points = rng.random((4096, 2))
    vectors = points[neighbors.spatial_order(points)].reshape(-1, 8, 2)
    assert np.ptp(vectors, axis=1).prod(axis=1).sum() < 1  # their boxes do not overlap
