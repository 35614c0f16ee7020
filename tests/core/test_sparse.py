import numpy as np
import pytest

from sqlgp._core import sparse
from sqlgp._solvers.conjugate import by_blocks, conjugate_gradients
from tests.dense import held_gp, places
from tests.tolerance import assert_close


@pytest.mark.parametrize("m", [1, 2, 9, 17, 150])
@pytest.mark.parametrize("shape", [(), (1,), (sparse.BLOCK,)], ids=str)
def test_sparse_products_equal_dense_ones(rng, m, shape):
    order, near = rng.permutation(m).astype(np.int32), np.full((m, 4), -1, dtype=np.int32)
    weights, variance = rng.normal(0, 0.3, (m, 4)), rng.uniform(0.5, 2, m)
    B, X = np.eye(m), rng.normal(size=(m, *shape))
    for i in range(m):
        slots = rng.permutation(4)[:i]
        near[i, slots] = rng.choice(order[:i], len(slots), replace=False)
        B[order[i], near[i, slots]] = -weights[i, slots]
    factor = sparse.SparseFactor(order, near, weights, variance)
    root = np.linalg.inv(B) * np.sqrt(variance[np.argsort(order)])
    assert_close(factor.times_root(X), root @ X)
    assert_close(factor.times_covariance(X), root @ root.T @ X)
    assert_close(factor.times_precision(X), np.linalg.solve(root @ root.T, X))


@pytest.mark.parametrize("width", [1, 7, 8, 9, 15, 16, 17, 32, 41])
def test_products_with_neighbouring_rows(rng, width):
    near, table = rng.integers(-1, 6, (20, 5), dtype=np.int32), rng.normal(size=(6, width))
    weights, rows = rng.normal(size=(20, 5)), rng.normal(size=(20, width))
    taken = table[near] * (near >= 0)[..., None]
    assert_close(
        sparse.weighted_rows(near, weights, table), np.einsum("nk,nkc->nc", weights, taken)
    )
    assert_close(sparse.row_products(near, rows, table), np.einsum("nc,nkc->nk", rows, taken))


@pytest.mark.parametrize("c", [1, 4, 5, 16, 35])
def test_conjugate_gradients_solve_each_column(rng, c):
    A, B = np.cov(rng.normal(size=(12, 40))), rng.normal(size=(12, c))
    B[:, 1::3] = 0

    def solve(B):
        X, has_converged = conjugate_gradients(lambda X: A @ X, np.copy, B, 1e-11)
        assert has_converged
        return X

    assert_close(by_blocks(solve, B), np.linalg.solve(A, B))


@pytest.mark.parametrize("support", ["point", "box"])
def test_many_columns_give_the_objective_of_few(rng, monkeypatch, instruction_set, support):
    X, size, _ = places(rng, 61, support)
    columns = {"count": 3, "cell_size": size, "covariates": rng.normal(size=(61, 19))}
    y, found = rng.normal(size=61), []
    for many in (16, 100):
        monkeypatch.setattr("sqlgp._solvers.vecchia.MANY_COLUMNS", many)
        gp = held_gp(solver="vecchia", n_neighbors=7, anisotropic=True).fit(X, y, **columns)
        found.append(gp.log_marginal_likelihood(gp.theta_ + 0.1, eval_gradient=True))
    assert_close(*found, 1e-8)
