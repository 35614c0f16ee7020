import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import sqlgp
from sqlgp import Summary, SummaryGP
from sqlgp._diagnostics import input_error as _input_error
from sqlgp.diagnostics import compare_cell_sizes, granularity, input_error, zeta1, zeta2
from sqlgp.reference import gram

KERNELS = ["laplacian", "gaussian", "matern32", "matern52"]
HELD = {"amplitude": 1.0, "nugget": 0.1, "dispersion": 1.0, "method": "sql"}
KM_A_DEGREE = 111.195


def k(kernel, r):
    return gram(np.reshape(r, (-1, 1)), [[0.0]], kernel, 1.0)[:, 0]


def norm(vectors):
    return np.linalg.norm(vectors, axis=-1)


def gridded(rng, n=60, side=3):
    """Rows on a square, the centres of its unit cells, and each row's cell."""
    X = rng.uniform(0, side, (n, 2))
    cells, assignment = np.unique(np.floor(X), axis=0, return_inverse=True)
    return X, cells + 0.5, assignment.ravel()


def fitted(locations, values=1.0, count=10, cell_size=None, **options):
    values = np.broadcast_to(values, len(locations))
    summary = Summary(locations, values, count, cell_size=cell_size)
    return SummaryGP(**{**HELD, "length_scale": 1.0, **options}).fit(summary)


class TestZeta:
    @pytest.mark.parametrize("kernel", KERNELS)
    @pytest.mark.parametrize("dim", [1, 3])
    @pytest.mark.parametrize("radius", [0.01, 0.3, 2.0])
    def test_bounds_hold_on_random_points(self, rng, kernel, dim, radius):
        z, other = rng.normal(size=(2, 5000, dim))
        steps = rng.normal(size=(2, 5000, dim))
        steps *= (radius * rng.uniform(size=(2, 5000)) ** 0.2 / norm(steps))[..., None]
        r = norm(z - other)
        both_moved = k(kernel, norm(z + steps[0] - other - steps[1])) - k(kernel, r)
        one_moved = k(kernel, norm(z + steps[0] - other)) - k(kernel, r)
        for change, zeta in (both_moved, zeta1), (one_moved, zeta2):
            used = np.abs(change) / zeta(radius, r, kernel=kernel)
            assert 0.5 < used.max() <= 1

    def test_laplacian_and_gaussian_bounds_are_the_papers(self):
        assert_allclose(zeta1(0.2, [0, 3], kernel="laplacian"), [1 - np.exp(-0.4)] * 2)
        assert_allclose(zeta2(0.2, 3, kernel="laplacian"), 1 - np.exp(-0.2))
        assert_allclose(zeta1(0.2, 3, kernel="gaussian"), 1 - np.exp(-0.4 * 3.2))
        assert_allclose(zeta2(0.2, 3, kernel="gaussian"), 1 - np.exp(-0.2 * 3.3))

    @pytest.mark.parametrize("zeta", [zeta1, zeta2])
    @pytest.mark.parametrize(
        ("radius", "distance", "kernel", "message"),
        [
            ([0.1, -1], 1, "gaussian", "radius is -1 in row 1"),
            (0.1, [1, 2, np.nan], "gaussian", "distance is missing .* row 2"),
            ([1, 2], [1, 2, 3], "laplacian", "shapes that broadcast"),
            (0.1, 1, "rbf", "kernel must be one of"),
        ],
    )
    def test_bad_input_is_refused(self, zeta, radius, distance, kernel, message):
        with pytest.raises(ValueError, match=message):
            zeta(radius, distance, kernel=kernel)


class TestGranularity:
    @pytest.mark.parametrize("kernel", KERNELS)
    @pytest.mark.parametrize("length_scale", [0.3, 2.0, 20.0])
    def test_beta_bound_is_the_largest_possible_change(self, rng, kernel, length_scale):
        X, Z, assignment = gridded(rng)
        model = {"kernel": kernel, "length_scale": length_scale}
        report = granularity(fitted(Z, cell_size=1, **model))
        assert not report.estimated
        assert_allclose(report.relative_radius, np.sqrt(0.5) / length_scale)
        r = np.linspace(0, 5, 50_001)
        changes = k(kernel, r) - k(kernel, r + 2 * report.relative_radius)
        assert_allclose(report.beta_bound, changes.max(), rtol=1e-7)
        assert input_error(X, Z, assignment, **model).beta <= report.beta_bound

    def test_each_axis_is_measured_by_its_own_length_scale(self):
        gp = fitted([[0, 0], [6, 80]], cell_size=[6, 80], length_scale=[10, 100])
        assert_allclose(granularity(gp).relative_radius, 0.5)
        assert_allclose(granularity(gp, radius=2).relative_radius, 0.2)

    @pytest.mark.parametrize("hemisphere", [1, -1])
    def test_lonlat_radius_is_that_of_the_widest_cell_in_km(self, hemisphere):
        centres = np.array([[10, 60], [10, 80]]) * [1, hemisphere]
        gp = fitted(centres, cell_size=[2, 0.5], metric="lonlat", length_scale=100)
        km = KM_A_DEGREE * np.hypot(np.cos(np.radians(59.875)), 0.25)
        assert_allclose(granularity(gp).relative_radius, km / 100, rtol=1e-4)

    def test_without_cells_the_radius_is_estimated_and_says_so(self, rng):
        Z = gridded(rng)[1]
        gp = fitted(np.vstack([Z, Z]), length_scale=2.0)
        assert_allclose(granularity(gp).relative_radius, np.sqrt(0.5) / 2)
        assert "estimated" in str(granularity(gp))
        assert "estimated" not in str(granularity(gp, radius=0.5))
        assert granularity(gp, radius=0).beta_bound == 0

    @pytest.mark.parametrize(
        ("family", "share"),
        [
            ("gaussian", 0),
            ("poisson", 0.5),
            ("bernoulli", 0.75),
            ("gamma", 0.25),
            (sqlgp.Family(np.log, np.exp, np.ones_like), 0.25),
        ],
    )
    def test_what_is_small_depends_on_the_family(self, family, share):
        values, count = [0.5, 0.02, 0.98, 5 / 77], [4, 100, 100, 77]
        assert granularity(fitted(range(4), values, count, family=family)).small_share == share

    def test_groups_are_counted_as_they_were_fitted(self):
        gp = fitted([0, 0, 1, 2], [1, 1, 1, np.nan], [3, 3, 3, 0], cell_size=1, family="gamma")
        report = granularity(gp)
        assert (report.n_groups, report.small_share) == (2, 0.5)
        assert granularity(gp, threshold=7).small_share == 1
        assert granularity(gp.set_params(kernel="gaussian", family="gaussian")) == report

    def test_bad_input_is_refused(self):
        with pytest.raises(ValueError, match="not fitted"):
            granularity(SummaryGP())
        with pytest.raises(ValueError, match="gp must be a fitted SummaryGP, not Summary"):
            granularity(Summary([0], [1], 1))
        with pytest.raises(ValueError, match="pass radius"):
            granularity(fitted([0.0]))
        with pytest.raises(ValueError, match="radius is a distance"):
            granularity(fitted([0.0]), radius=-1)


class TestInputError:
    @pytest.mark.parametrize("kernel", KERNELS)
    def test_quantities_follow_their_definitions(self, rng, kernel):
        X, Z, assignment = gridded(rng, n=150)
        error = input_error(X, Z, assignment, kernel=kernel, length_scale=[0.8, 1.3])

        def K(A, B):
            return gram(A, B, kernel, [0.8, 1.3])

        moved, new, (n, m) = Z[assignment], np.vstack([X, Z]), (len(X), len(Z))
        B = K(X, Z) @ np.linalg.inv(K(Z, Z))
        gap = np.eye(m)[assignment] - B
        beta = max(np.abs(K(X, X) - K(moved, moved)).max(), np.abs(K(X, new) - K(moved, new)).max())
        search = optimize.minimize(
            lambda u: u @ u / np.sum((gap @ u) ** 2), rng.normal(size=m), tol=1e-9
        )
        assert error.jitter == 0
        assert "singular" not in str(error)
        assert_allclose([error.beta, error.gamma], [beta, np.abs(gap).max()], rtol=1e-9)
        assert_allclose(error.kappa, n / m * search.fun, rtol=1e-5)
        assert_allclose(error.lambda1, linalg.norm(K(Z, Z), 2), rtol=1e-9)
        assert_allclose(error.lambda2, linalg.norm(K(X, X) - B @ K(Z, X), 2), rtol=1e-9)

    @pytest.mark.parametrize("radius", [0.4, 1e-3, 1e-6])
    def test_eta_is_the_least_value_from_xi_0_up(self, rng, radius):
        Z, assignment = np.arange(3.0), np.arange(12) % 3
        X = Z[assignment] + rng.uniform(-radius, radius, 12)
        e = input_error(X, Z, assignment, kernel="gaussian", length_scale=1)
        xi_0 = optimize.brentq(lambda xi: 2 * np.sqrt(np.pi * xi) * np.exp(-xi) - 1, 1, 2)
        xi = np.geomspace(xi_0, 1000, 20_000)
        values = np.sqrt(xi * e.lambda1 / e.kappa) + np.sqrt(xi * e.lambda2)
        assert_allclose(e.eta, np.min(values + stats.chi2(3).sf(3 * xi)), rtol=1e-6)

    @pytest.mark.parametrize(("kernel", "length_scale"), [("laplacian", 1.0), ("gaussian", 1.0)])
    @pytest.mark.parametrize(("n", "side"), [(2, 1), (30, 2)])
    def test_epsilon_bounds_a_monte_carlo_estimate(self, rng, kernel, length_scale, n, side):
        X, Z, assignment = gridded(rng, n, side)
        error = input_error(X, Z, assignment, kernel=kernel, length_scale=length_scale)
        points = np.vstack([X, Z])
        K = gram(points, points, kernel, length_scale)
        f, u = np.split(rng.multivariate_normal(np.zeros(len(K)), K, 20_000).T, [n])
        strays = np.sqrt(np.mean((f - u[assignment]) ** 2, axis=0))
        deltas = np.linspace(0, 8, 41)
        chances = np.array([np.mean(strays > delta) for delta in deltas])
        bounds = np.array([min(error.epsilon(d, d * p / 10) for p in range(10)) for d in deltas])
        assert np.all(chances <= bounds)
        assert bounds[-1] < 1e-6
        if n == 2:  # with more rows the bound bites only where no draw reaches
            assert np.any((chances > 0.01) & (bounds < 0.5))

    def test_epsilon_is_the_sum_of_two_chi_square_tails(self, rng):
        e = input_error(*gridded(rng), kernel="laplacian", length_scale=2)
        delta2 = np.sqrt(1.2 * e.lambda2)
        delta1 = delta2 + np.sqrt(1.5 * e.lambda1 / e.kappa)
        expected = stats.chi2(9).sf(1.5 * 9) + stats.chi2(60).sf(1.2 * 60)
        assert_allclose(e.epsilon(delta1, delta2), expected, rtol=1e-9)
        with pytest.raises(ValueError, match="0 <= delta2 <= delta1"):
            e.epsilon(delta2, delta1)

    def test_a_nearly_singular_K_uu_gets_the_least_jitter_and_says_so(self, rng):
        X, Z, assignment = gridded(rng, n=200, side=6)
        error = input_error(X, Z, assignment, kernel="gaussian", length_scale=30)
        K_uu = gram(Z, Z, "gaussian", 30) + error.jitter * np.eye(len(Z))
        assert_allclose(np.linalg.cond(K_uu), 1e10, rtol=1e-3)
        gap = np.eye(len(Z))[assignment] - np.linalg.solve(K_uu, gram(Z, X, "gaussian", 30)).T
        assert_allclose(error.gamma, np.abs(gap).max(), rtol=1e-4)
        assert 0 <= error.lambda2 < 1e-6
        assert f"{error.jitter:.2g} was added" in str(error)

    @pytest.mark.parametrize("Z", [[0.0], [0.0, 1.0, 2.0]])
    def test_rows_at_their_groups_have_no_error(self, Z):
        assignment = np.arange(6) % len(Z)
        error = input_error(
            np.take(Z, assignment), Z, assignment, kernel="matern32", length_scale=1
        )
        assert error.beta == 0
        assert error.eta < 1e-6
        assert error.epsilon(1e-3, 5e-4) == 0

    def test_many_rows_give_the_same_lambda2_by_iteration(self, rng, monkeypatch):
        rows = gridded(rng, n=200)
        dense = input_error(*rows, kernel="laplacian", length_scale=1)
        monkeypatch.setattr(_input_error, "_MAX_DENSE_ROWS", 100)
        iterated = input_error(*rows, kernel="laplacian", length_scale=1)
        assert_allclose(iterated.lambda2, dense.lambda2, rtol=1e-8)

    def test_lonlat_measures_km_across_the_date_line(self):
        X, Z = [[179.95, 0], [-179.95, 0]], [[180, 0]]
        error = input_error(X, Z, [0, 0], kernel="laplacian", length_scale=50, metric="lonlat")
        assert_allclose(error.beta, 1 - np.exp(-0.1 * KM_A_DEGREE / 50), rtol=1e-5)

    def test_shifting_and_scaling_the_coordinates_changes_nothing(self, rng):
        X, Z, _ = gridded(rng)
        nearest = cdist(X, Z).argmin(axis=1)
        a = input_error(X, Z, nearest, kernel="matern52", length_scale=1)
        b = input_error(1e3 * X + 4e6, 1e3 * Z + 4e6, nearest, kernel="matern52", length_scale=1e3)
        assert_allclose([b.beta, b.gamma, b.eta], [a.beta, a.gamma, a.eta], rtol=1e-9)

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"assignment": [0, 2, 1]}, "assignment is 2 in row 1.* 0 to 1"),
            ({"assignment": [0, 1, -1]}, "assignment is -1 in row 2"),
            ({"assignment": [0.5, 1, 1]}, "assignment is 0.5 in row 0"),
            ({"assignment": [0, 1]}, "assignment must have one entry for each of the 3 rows"),
            ({"X": [0, np.nan, 1]}, "X is missing .* row 1"),
            ({"Z": [[0, 0], [1, 1]]}, "same columns"),
            ({"Z": []}, "Z has no rows"),
            ({"length_scale": 0}, "length_scale must be positive"),
            ({"kernel": "rbf"}, "kernel must be one of"),
            ({"metric": "lonlat"}, "needs two columns"),
            ({"X": np.zeros(10**6)}, "1,000,000 rows.*sample"),
            ({"Z": np.zeros(10**6)}, "1,000,000 groups"),
        ],
    )
    def test_bad_input_is_refused(self, change, message):
        good = {"X": [0, 0.2, 1], "Z": [0, 1], "assignment": [0, 0, 1]}
        with pytest.raises(ValueError, match=message):
            input_error(**{**good, "kernel": "gaussian", "length_scale": 1, **change})


class TestCompareCellSizes:
    @pytest.fixture
    def rows(self, rng):
        X = rng.uniform(0, 8, (600, 2))
        return X, np.sin(X[:, 0]) + rng.normal(0, 0.1, len(X))

    def test_finer_cells_predict_better_but_expose_more_rows(self, rows):
        result = compare_cell_sizes(*rows, [4, (2, 4), 1], threshold=8)
        assert_array_equal(result.n_groups, [4, 8, 64])
        count = np.histogram2d(*rows[0].T, bins=8, range=[(0, 8)] * 2)[0]
        assert_allclose(result.small_share, [0, 0, count[count < 8].sum() / 600])
        assert np.all(np.diff(result.rmse) < 0)
        assert result.rmse[1] < result.flat_rmse
        line = str(result).splitlines()[2]
        assert line.split() == ["2", "x", "4", "8", "0.0%", f"{result.rmse[1]:#.4g}"]

    def test_the_error_is_measured_on_rows_that_the_model_never_saw(self, rng):
        # With a cell to each row, a model that had seen the test rows would recall their noise.
        X, y = np.arange(200.0), rng.normal(size=200)
        result = compare_cell_sizes(X, y, [1], origin=-0.5, length_scale=0.1, dispersion=1e-6)
        assert_allclose(result.rmse, result.flat_rmse, rtol=1e-2)

    def test_options_reach_the_model_and_the_seed_fixes_the_split(self, rows):
        flat = compare_cell_sizes(*rows, [2], amplitude=1e-14, nugget=0, length_scale=1)
        assert_allclose(flat.rmse, flat.flat_rmse, rtol=1e-6)
        assert compare_cell_sizes(*rows, [4]).flat_rmse == flat.flat_rmse
        assert compare_cell_sizes(*rows, [4], random_state=1).flat_rmse != flat.flat_rmse

    def test_medians_withstand_an_outlier(self, rows):
        X, y = rows
        y[np.random.default_rng(0).permutation(len(y))[-1]] = 1e4  # a training row
        medians = compare_cell_sizes(X, y, [2], statistic="median", family="laplace", prior_mean=0)
        assert medians.rmse[0] < 1 < compare_cell_sizes(X, y, [2], method="sql").rmse[0]

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"cell_sizes": 1}, "cell_sizes must list"),
            ({"cell_sizes": []}, "cell_sizes must list"),
            ({"cell_sizes": [1, -1]}, "cell_size must be positive"),
            ({"test_fraction": 25}, "test_fraction is 25"),
            ({"test_fraction": 0.01}, "test_fraction is 0.01"),
            ({"y": [1, 2, np.nan, 4]}, "y is missing .* row 2"),
            ({"X": [0, 1, 2, np.inf]}, "X is infinite .* row 3"),
        ],
    )
    def test_bad_input_is_refused(self, change, message):
        good = {"X": [0, 1, 2, 3], "y": [1, 2, 3, 4], "cell_sizes": [1]}
        with pytest.raises(ValueError, match=message):
            compare_cell_sizes(**{**good, **change})
