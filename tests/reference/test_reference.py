"""The reference against things that share no code with it."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.metrics.pairwise import haversine_distances

from sqlgp import reference
from tests.dense import KERNELS
from tests.tolerance import assert_close, slopes


def problem(rng, m=14):
    Z = rng.uniform(0, 3, (m, 2))
    return (
        Z,
        1.3 * reference.gram(Z, Z, "matern32", 0.9),
        rng.uniform(0.1, 1, m),
        rng.normal(size=m),
    )


def test_it_imports_nothing_but_numpy():
    files = Path(inspect.getfile(reference)).parent.glob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    others = {name.split(".")[0] for name in modules if not name.startswith("sqlgp.reference.")}
    assert others == {"__future__", "collections", "math", "numpy", "typing"}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("length_scale", [0.9, [0.6, 1.7]], ids=str)
def test_Q_its_gradient_and_the_posterior_equal_scikit_learns(rng, kernel, length_scale):
    (Z, _, v, s), X = problem(rng), rng.uniform(0, 3, (6, 2))
    nu = {"laplacian": 0.5, "matern32": 1.5, "matern52": 2.5}.get(kernel)
    shape = Matern(length_scale, nu=nu) if nu else RBF(length_scale)
    theirs = ConstantKernel(1.3) * shape + WhiteKernel(0.2)
    peer = GaussianProcessRegressor(theirs, alpha=v, optimizer=None).fit(Z, s)

    def K(A, B):
        return 1.3 * reference.gram(A, B, kernel, length_scale)

    nugget = 0.2 * np.eye(len(Z))
    dA = [K(Z, Z), *(1.3 * reference.gram_gradient(Z, Z, kernel, length_scale)), nugget]
    ours = K(Z, Z) + nugget, v, s
    assert_close(
        (reference.Q(*ours), reference.gradient(*ours, dA)),
        peer.log_marginal_likelihood(theirs.theta, eval_gradient=True),
    )
    posterior = reference.posterior(*ours, K(X, Z), K(X, X) + 0.2 * np.eye(6))
    assert_close(posterior, peer.predict(X, return_cov=True))


def test_E_is_the_likelihood_of_the_raw_rows_moved_to_their_centres(rng):
    _, K, _, _ = problem(rng, 6)
    count = np.array([1, 2, 7, 1, 4, 3])
    group = np.repeat(np.arange(6), count)
    y = rng.normal(size=len(group))
    rows = [y[group == j] for j in range(6)]
    variance = np.array([part.var(ddof=1) if len(part) > 1 else np.nan for part in rows])
    expected = stats.multivariate_normal(cov=K[np.ix_(group, group)] + 0.7 * np.eye(len(y)))
    found = reference.E(K, np.array([part.mean() for part in rows]), count, variance, 0.7)
    assert_close(found, expected.logpdf(y))


def midpoints(centre, size, n):
    ticks = (np.indices([n] * len(size)).reshape(len(size), -1).T + 0.5) / n - 0.5
    return centre + ticks * size


# The rule is of sixth order where the kernel is smooth, but not across the cusp at distance 0.
@pytest.mark.parametrize(
    ("kernel", "touching"),
    [("laplacian", 0.03), ("gaussian", 1e-4), ("matern32", 1e-3), ("matern52", 1e-4)],
)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cell_averages_equal_brute_force_integration(rng, kernel, touching, dim):
    size, n = np.array([0.5, 0.4, 0.3])[:dim], [200, 20, 8][dim - 1]
    centres, X = np.array([0 * size, 3 * size]), rng.uniform(-0.5, 0.5, (8, dim)) * size
    P, W = reference.quadrature(centres, size)

    def by_midpoints(n):
        own, far = (midpoints(centre, size, n) for centre in centres)
        return np.array(
            [
                [reference.gram(A, B, kernel, 1.0).mean() for A in (own, *X[:, None])]
                for B in (own, far)
            ]
        )

    expected = (4 * by_midpoints(n) - by_midpoints(n // 2)) / 3  # Richardson's extrapolation
    found = W @ np.column_stack(
        [reference.gram(P, P, kernel, 1.0) @ W[0], reference.gram(P, X, kernel, 1.0)]
    )
    assert_close(found[0], expected[0], touching)
    assert_close(found[1], expected[1], 1e-5)


def test_distance_on_the_sphere_is_the_chord_in_km(rng):
    X = rng.uniform([-180, -90], [360, 90], (20, 2))
    P, _ = reference.quadrature(X, metric="lonlat")
    chord = 2 * 6371.0088 * np.sin(haversine_distances(np.radians(X[:, ::-1])) / 2)
    assert_close(reference.gram(P, P, "laplacian", 5000), np.exp(-chord / 5000))


def test_cells_on_the_sphere_are_averaged_by_area():
    P, W = reference.quadrature([[10, 70]], [4, 6], "lonlat")
    # Area is uniform in longitude and in height, so the mean height is the middle one.
    assert_close((W @ P)[0, 2], 6371.0088 * np.sin(np.radians([67, 73])).mean())


def test_the_cell_effect_joins_points_of_one_half_open_cell():
    X = [[1.0, 0.0], [2.9, 0.9], [3.0, 0.5], [0.9, 0.5], [2.0, -0.1]]
    found = reference.cell_effect(X, [[2.0, 0.5]], cell_size=[2, 1], origin=[1, 0])
    assert found.ravel().tolist() == [1, 1, 0, 0, 0]


def test_leave_one_out_equals_refitting(rng):
    _, K, v, s = problem(rng)
    for j, found in enumerate(zip(*reference.leave_one_out(K, v, s), strict=True)):
        rest = np.arange(len(s)) != j
        mean, variance = reference.posterior(
            K[rest][:, rest], v[rest], s[rest], K[[j]][:, rest], K[[j]][:, [j]]
        )
        assert_close(found, (mean.item(), variance.item()))


LIKELIHOODS = {
    "poisson": lambda j, f: stats.poisson.logpmf([0, 1, 6][j], [2, 1, 3][j] * np.exp(f)),
    "bernoulli": lambda j, f: special.log_ndtr([-f, f, f][j]) + 2 * j * special.log_ndtr(-f),
}


# EP is exact for one group. For more it is an approximation, though a far closer one than this.
@pytest.mark.parametrize(("m", "rtol"), [(1, 1e-9), (2, 5e-3), (3, 5e-3)])
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_expectation_propagation_equals_numerical_integration(family, m, rtol):
    Z, log_likelihood = np.array([[0.0], [0.5], [1.2]])[:m], LIKELIHOODS[family]
    K, n = reference.gram(Z, Z, "laplacian", 1.0), 400 if m == 1 else 56
    f = midpoints(0, np.full(m, 14.0), n)
    log_density = stats.multivariate_normal(cov=K).logpdf(f)
    mass = np.exp(log_density + sum(log_likelihood(j, f[:, j]) for j in range(m))) * (14 / n) ** m
    mean = np.average(f, axis=0, weights=mass)
    std = np.sqrt(np.average((f - mean) ** 2, axis=0, weights=mass))

    v, s, log_evidence = reference.expectation_propagation(K, log_likelihood)
    found, covariance = reference.posterior(K, v, s, K, K)
    assert_close((log_evidence, found), (np.log(mass.sum()), mean), rtol)
    assert_close(np.sqrt(np.diag(covariance)), std, rtol)


def test_vecchia_with_every_neighbor_is_exact(rng):
    Z, K, v, s = problem(rng)
    groups, dA = (K[:10, :10], v[:10], s[:10]), [K[:10, :10], np.diag(v[:10])]
    neighbors, new = reference.vecchia_neighbors(Z[:10], 9), (K[10:, :10], K[10:, 10:])
    exact = reference.Q(*groups), reference.gradient(*groups, dA)
    assert_close(reference.vecchia_likelihood(*groups, neighbors, dA), exact)
    found = reference.vecchia_posterior(*groups, neighbors, *new, [np.arange(10)] * 4)
    assert_close(found, reference.posterior(*groups, *new))


def test_vecchias_mean_is_exact_for_a_markov_field_however_noisy(rng):
    # On a line, the Laplacian kernel's nearest predecessor screens off all the others.
    Z, X, v, s = np.arange(9.0)[:, None], np.array([[2.3], [6.9]]), np.full(9, 5.0), rng.random(9)
    K_uu, K_su, K_ss = (reference.gram(*pair, "laplacian", 4) for pair in ((Z, Z), (X, Z), (X, X)))
    chain = {j: np.arange(max(j - 1, 0), j) for j in range(9)}
    found = reference.vecchia_posterior(K_uu, v, s, chain, K_su, K_ss, np.array([[2, 3], [6, 7]]))
    mean, covariance = reference.posterior(K_uu, v, s, K_su, K_ss)
    assert_close(found[0], mean)
    assert np.linalg.eigvalsh(found[1] - covariance).min() > 0


def test_vecchias_gradient_matches_differences(rng):
    Z, _, v, s = problem(rng)
    neighbors = reference.vecchia_neighbors(Z, 3)

    def objective(theta):
        arguments = Z, Z, "matern52", np.exp(theta)
        K, dA = reference.gram(*arguments), reference.gram_gradient(*arguments)
        return reference.vecchia_likelihood(K, v, s, neighbors, dA)

    theta = np.array([0.1, -0.3])
    assert_close(objective(theta)[1], slopes(lambda theta: objective(theta)[0], theta), 1e-7)


def test_max_min_order_spreads_out_before_it_fills_in():
    neighbors = reference.vecchia_neighbors(np.arange(9)[:, None], 2)
    assert list(neighbors) == [4, 0, 8, 2, 6, 1, 3, 5, 7]
    assert [sorted(neighbors[j]) for j in (4, 0, 6, 3)] == [[], [4], [4, 8], [2, 4]]
