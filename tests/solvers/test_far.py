"""Points and cells away from the data, against the direct sums that their polynomials stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqlgp
from sqlgp._core import kernels
from sqlgp._covariance import Covariance
from sqlgp._predictor.shifts import Shifts
from tests.dense import Dense, fitted
from tests.tolerance import assert_close


def around(rng, gp, n=150):
    """At every distance, from beside the data to where no correlation is left."""
    Z = gp.summary_.locations
    if gp.metric == "lonlat":
        return np.vstack([rng.uniform([-400, -90], [400, 90], (n, 2)), [[0, 90], [10, -90]]])
    widths = np.exp(rng.uniform(0, 7, (n, 1))) * np.ptp(Z, axis=0).max()
    directions = rng.normal(size=(n, Z.shape[1]))
    return Z.mean(axis=0) + 1.1 * widths * directions / np.abs(directions).max(axis=1)[:, None]


@pytest.mark.parametrize("kernel", ["laplacian", "gaussian", "matern52"])
@pytest.mark.parametrize(
    ("support", "dim"), [("point", 1), ("point", 2), ("box", 2), ("sphere", 2), ("patch", 2)]
)
@pytest.mark.parametrize("stretch", [1, 30])
def test_far_points_equal_the_reference_and_take_no_direct_sum(
    rng, monkeypatch, kernel, support, dim, stretch
):
    length = stretch * (300.0 if support in ("sphere", "patch") else 0.9)
    gp = fitted(rng, 110, support, dim, kernel=kernel, length_scale=length)
    X = around(rng, gp)
    mean, covariance = Dense(gp).latent(X)
    found = gp.predict_latent(X, True)
    assert_allclose(found[0], mean, rtol=0, atol=1e-7 * np.sqrt(gp.amplitude_))
    assert_allclose(found[1], np.sqrt(np.diag(covariance)), rtol=1e-4)
    sizes, direct = [], Covariance.weighted_sums
    monkeypatch.setattr(
        Covariance, "weighted_sums", lambda *x: sizes.append(len(x[1])) or direct(*x)
    )
    assert_array_equal(gp.predict_latent(X, True), found)
    assert sum(sizes) <= len(X) / 10


def test_far_points_under_turned_axes(rng, without_tiles, monkeypatch):
    X = rng.uniform(0, 9, (120, 2))
    gp = sqlgp.SummaryGP(anisotropic="rotated", length_scale=[40, 2]).fit(
        X, np.sin(X @ [1, 0.5]) + rng.normal(0, 0.1, 120)
    )
    far = around(rng, gp)
    mean, std = gp.predict(far, True)
    monkeypatch.undo()
    assert_allclose(gp.predict(far), mean, rtol=0, atol=1e-7 * np.sqrt(gp.amplitude_))
    assert_allclose(gp.predict(far, True)[1], std, rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
@pytest.mark.parametrize("kind", ["line", "plane", "sphere", "slopes", "smooth"])
def test_far_cells_get_their_own_shifts_within_the_stated_error(rng, monkeypatch, family, kind):
    cells = (
        np.indices((30,) if kind == "line" else (7, 6)).reshape(1 + (kind != "line"), -1).T + 0.5
    )
    y = rng.binomial(200, 0.3 + 0.2 * np.sin(cells[:, 0] / 2)) / 200
    known = {"covariates": rng.normal(size=len(y))} if kind == "slopes" else {}
    options = {"sphere": {"metric": "lonlat"}, "smooth": {"kernel": "gaussian"}}.get(kind, {})
    models = [
        sqlgp.SummaryGP(family=family, **options).fit(cells, y, count=200, cell_size=1, **known)
        for _ in range(2)
    ]
    X = around(rng, models[0])
    known = {name: rng.normal(size=len(X)) for name in known}
    found = models[0].predict_latent(X, **known)
    monkeypatch.setattr(Shifts, "_far", lambda self: None)
    errors = np.abs(models[1].predict_latent(X, **known) - found)
    assert 0 < errors.max() < 1e-4 * np.sqrt(models[0].amplitude_ + models[0].nugget_)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("metric", ["euclidean", "lonlat"])
def test_far_points_under_vecchia_are_near_the_exact_ones(rng, family, metric):
    cells = np.indices((16, 16)).reshape(2, -1).T + 0.5
    y = rng.poisson(300 * np.exp(np.sin(cells[:, 0] / 4))) / 300
    held = {"amplitude": 0.5, "nugget": 0.01, "length_scale": 2000 if metric == "lonlat" else 20}
    exact, vecchia = (
        sqlgp.SummaryGP(family=family, metric=metric, solver=solver, dispersion=1, **held).fit(
            cells, y, count=300, cell_size=1
        )
        for solver in ("exact", "vecchia")
    )
    X = around(rng, exact)
    (mean, std), found = exact.predict_latent(X, True), vecchia.predict_latent(X, True)
    assert np.abs((found[0] - mean) / std).max() < 0.05
    assert_allclose(found[1], std, rtol=0.01)


@pytest.mark.parametrize("kernel", ["laplacian", "gaussian"])
def test_the_table_of_three_axes_gives_the_means_all_over_a_cell(rng, instruction_set, kernel):
    gp = fitted(rng, 70, "box", 3, kernel=kernel, per_axis=True)
    posterior, places = gp._model.predictor.gaussian.posterior, gp._model.predictor.places
    first, across = places.block
    cells = places.with_keys(
        np.vstack([places.keys()[:5], first + rng.integers(-2 * across, 3 * across, (60, 3))])
    )
    points = places.locate(cells.interior().locations)
    assert 0 < np.isnan(posterior._interiors.means(cells)).mean() < 0.9
    found = gp._model.predictor.gaussian.interior_mean(cells, points)
    assert_close(found[::31], Dense(gp).latent(points.locations[::31])[0])


def test_an_offset_beyond_the_table_stays_within_it(instruction_set):
    table = np.arange(8.0).reshape(2, 2, 2, 1) * np.ones(64)
    cells, places = np.array([[2**63 - 1, 0, -(2**63)]]), np.array([[-(2**63), 0, 2**63 - 1]])
    sums = kernels.over_lattice(cells, places, np.ones(1), table)
    assert sums[0, :, 0].tolist() == [0, 5, 0, 0, 0, 0, 0, 0]
