"""Scoring by tiles: as accurate as promised, and a function of the point alone."""

import multiprocessing
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sqlgp
from sqlgp._core import kernels
from sqlgp._predictor import Queries
from sqlgp._runtime import limits
from sqlgp._solvers.tiles import Tiles
from tests.dense import KERNELS, SUPPORTS, Dense, fitted, held_gp, queries, with_std
from tests.tolerance import TILE_MEAN, TILE_STD, assert_close

both_solvers = pytest.mark.parametrize("solver", ["exact", "vecchia"])


def tiles_of(gp):
    return gp._model.predictor.gaussian.posterior.tiles


def share_answered(gp, X):
    means, explained, _ = tiles_of(gp).score(gp._model.predictor._locate(X), True)
    return np.mean(np.isfinite(means[0] + explained))


def assert_within_the_promise(gp, found, expected):
    assert np.abs(found[0] - expected[0]).max() <= TILE_MEAN * np.sqrt(gp.amplitude_)
    assert (np.abs(found[1] - expected[1]) <= TILE_STD * expected[1]).all()


def assert_near_the_direct_sum(gp, X):
    latent, points = gp._model.predictor.gaussian, gp._model.predictor._locate(X)
    found, expected = latent.at(points), latent.with_trend(latent.field(points), None)
    assert_within_the_promise(gp, *((f.mean, np.sqrt(f.variance)) for f in (found, expected)))
    assert_array_equal(latent.mean(points), found.mean)


def awkward_points(rng, gp):
    """At and beside the groups, on the corners of tiles, between the groups and far outside."""
    Z, covariance = gp.summary_.locations, gp._model.predictor.gaussian._covariance
    span, tiling, dim = np.ptp(Z, axis=0).max(), covariance.tiling(), Z.shape[1]
    origin, corners = np.empty((1, dim)), np.empty((0, dim))
    if tiling is not None:
        tiling.centres(np.zeros(1, np.int32), origin)
        origin -= np.mean(tiling.tile(0)[:2], axis=0)[:dim]
        boxes = [tiling.tile(i)[:2] for i in rng.integers(len(tiling), size=100)]
        corners = origin + np.reshape(boxes, (-1, 2))[:, :dim]
    some = Z[rng.integers(len(Z), size=300)]
    near = some + span * rng.normal(size=some.shape) * 10 ** rng.uniform(-7, 2, (300, 1))
    X = np.vstack([Z[:60], corners, near, (some + some[::-1]) / 2])
    return np.clip(X, (-720, -90), (720, 90)) if gp.metric == "lonlat" else X


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("support", "dim"), [*((support, 2) for support in SUPPORTS), ("point", 1), ("box", 1)]
)
def test_tiles_are_near_the_reference(rng, instruction_set, kernel, support, dim):
    gp = fitted(rng, 131, support, dim, kernel=kernel, per_axis=support == "box")
    X = queries(rng, gp, 150)
    assert share_answered(gp, X) == 1
    assert_within_the_promise(gp, gp.predict_latent(X, True), with_std(*Dense(gp).latent(X)))


def layout(rng, shape, m):
    U = rng.random((m, 2))
    return {
        "even": U,
        "clustered": U[rng.integers(6, size=m)] + U * 10 ** rng.uniform(-5, -1, (m, 1)),
        "collinear": U[:, :1] * [1, rng.choice([0, 0.37, 1])],
        "line": U[:, :1] ** 3,
        "repeated": U[rng.integers(m // 30, size=m)],
        "one far": np.vstack([U[1:] / 1000, [[1, 1]]]),
    }[shape]


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(["even", "clustered", "collinear", "line", "repeated", "one far"]),
    st.sampled_from(KERNELS),
    st.sampled_from(["refined", "sql"]),
    st.sampled_from([None, (0.02, 0.02), (0.003, 0.1)]),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_the_promise_holds_on_any_table(shape, kernel, method, cell_size, on_sphere, seed):
    rng = np.random.default_rng(seed)
    X = layout(rng, shape, int(rng.integers(120, 320)))
    on_sphere, dim = on_sphere and X.shape[1] == 2, X.shape[1]
    unit = rng.choice([1, 30, 155]) if on_sphere else 10 ** rng.uniform(-3, 3)
    y = np.sin(9 * X[:, 0]) + rng.normal(0, rng.choice([0, 0.1, 3]), len(X))
    X = X * unit + ((100, -85) if on_sphere else rng.choice([0, 1e5]) * unit)
    size = cell_size and unit * np.array(cell_size[:dim])
    X = X if size is None else (np.floor(X / size) + 0.5) * size
    gp = held_gp(
        kernel=kernel,
        method=method,
        metric="lonlat" if on_sphere else "euclidean",
        length_scale=unit * 10 ** rng.uniform(-2.5, 1.5) * (111 if on_sphere else 1),
        nugget=rng.choice([0, 1e-6, 0.3]),
        dispersion=10 ** rng.uniform(-10, 1),
    )
    with warnings.catch_warnings(action="ignore"):
        gp.fit(X, y, count=rng.integers(1, 50, len(X)), cell_size=size)
    assert_near_the_direct_sum(gp, awkward_points(rng, gp))


@pytest.mark.parametrize("kernel", KERNELS)
def test_correlations_that_peak_between_a_tiles_probes_are_allowed_for(rng, kernel):
    for length_scale in np.geomspace(0.005, 0.05, 8):
        gp = held_gp(kernel=kernel, length_scale=length_scale, nugget=0, dispersion=1e-5)
        gp.fit(rng.random((280, 2)), rng.normal(size=280))
        assert_near_the_direct_sum(gp, awkward_points(rng, gp))


@pytest.mark.parametrize("seed", range(3))
def test_far_tiles_allow_for_the_rounding_of_huge_weights(seed, instruction_set):
    X = np.random.default_rng(seed).random((200, 1))
    far = np.geomspace(0.5, 30, 400)[:, None] + 1
    for length_scale in np.geomspace(1, 10, 6):
        gp = held_gp(kernel="gaussian", length_scale=length_scale, nugget=0, dispersion=1e-10)
        with warnings.catch_warnings(action="ignore"):
            gp.fit(X, np.sin(9 * X[:, 0]))
        assert_near_the_direct_sum(gp, far)


@pytest.mark.parametrize("cell_size", [None, 15, 14])
def test_tiles_cover_the_whole_globe(rng, cell_size):
    X = np.column_stack([rng.uniform(-180, 180, 900), rng.uniform(-90, 90, 900)])
    grouping = {"cell_size": cell_size} if cell_size else {"groups": np.arange(900)}
    table = sqlgp.summarize(X * 0.93, X[:, 1] / 50, **grouping)
    gp = held_gp(metric="lonlat", length_scale=3000.0).fit(table)
    Q = np.vstack([X * (4, 1), [[0, 90], [77, -90], [180, 0], [-180, 0], [360, 10]]])
    assert share_answered(gp, Q) > 0.999
    assert_near_the_direct_sum(gp, Q)


def test_an_outlying_effect_is_shared_within_its_cell(rng):
    X = np.indices((12, 12)).reshape(2, -1).T + 0.5
    y = rng.normal(0, 0.1, 144) + 1e4 * (np.arange(144) == 65)
    gp = sqlgp.SummaryGP(dispersion=0.01).fit(X, y, cell_size=1)
    assert gp._model.fit.sites.outlying.max() > 1e6
    assert_near_the_direct_sum(gp, X[65] + rng.uniform(-2, 2, (300, 2)))


@both_solvers
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_row_depends_on_neither_its_batch_nor_earlier_calls_nor_threads(
    rng, solver, support, family
):
    gp = fitted(rng, 150, support, solver=solver, family=family, n_neighbors=9, n_threads=2)
    X, copy = queries(rng, gp, 20_000), pickle.loads(pickle.dumps(gp)).set_params(n_threads=1)
    X[::7, 0] += 40  # beyond the tiles
    rows = [copy.predict(x[None], True) for x in X[:30]]
    mean, std = gp.predict(X, return_std=True)
    assert_array_equal(np.hstack(rows), (mean[:30], std[:30]))
    assert_array_equal(copy.predict(X[::-3], True), (mean[::-3], std[::-3]))
    assert_array_equal(pickle.loads(pickle.dumps(gp)).predict(X[:99], True), (mean[:99], std[:99]))


def test_means_pay_nothing_for_variances_and_a_pickle_nothing_for_either(rng, monkeypatch):
    gp = fitted(rng, 300, "box", family="poisson")
    X, size = queries(rng, gp), len(pickle.dumps(tiles_of(gp)))
    assert tiles_of(gp).nbytes == 0
    with monkeypatch.context() as patch:
        patch.setattr(Tiles, "_make_rest", None)
        gp.predict(X)
    for_means = tiles_of(gp).nbytes
    gp.predict(X, return_std=True)
    assert 0 < 2 * for_means < tiles_of(gp).nbytes
    assert len(pickle.dumps(tiles_of(gp))) < 1.5 * size < tiles_of(gp).nbytes


@pytest.mark.parametrize(("most", "is_tiled"), [(6000, True), (500, False)])
def test_leaves_keep_to_their_memory_and_the_direct_sum_does_the_rest(
    rng, monkeypatch, most, is_tiled
):
    monkeypatch.setattr(limits, "VARIANCE_TILE_BYTES", most)
    gp = fitted(rng, 400, "box")
    X = queries(rng, gp, 500)
    gp.predict(X)
    before = tiles_of(gp).nbytes
    assert_near_the_direct_sum(gp, X)
    assert tiles_of(gp).prepare(True) == is_tiled
    assert tiles_of(gp).nbytes - before < 400 * (most + 400)


def test_threads_that_all_come_first_make_the_tiles_once(rng, monkeypatch):
    gp, calls, make = fitted(rng, 300, "box"), [], Tiles._make_rest
    monkeypatch.setattr(Tiles, "_make_rest", lambda self: calls.append(1) or make(self))
    X = queries(rng, gp, 500)
    with ThreadPoolExecutor(6) as pool:
        first, *others = pool.map(lambda _: gp.predict(X, True), range(6))
    assert len(calls) == 1
    assert_array_equal(others, [first] * 5)


def test_an_interrupted_first_call_leaves_the_model_whole(rng, monkeypatch):
    gp = fitted(rng, 300, "box")
    X, copy = queries(rng, gp), pickle.loads(pickle.dumps(gp))

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(kernels, "invert", interrupt)
        gp.predict(X, return_std=True)
    assert_array_equal(gp.predict(X, True), copy.predict(X, True))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_while_the_tiles_are_made_makes_its_own(rng, monkeypatch):
    gp, make = fitted(rng, 150, "box"), Tiles._make_mean
    X, started, forked = queries(rng, gp), threading.Event(), threading.Event()

    def slow(self):
        if not started.is_set():
            started.set()
            forked.wait()
        return make(self)

    monkeypatch.setattr(Tiles, "_make_mean", slow)
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(target=lambda: answers.put(gp.predict(X)), daemon=True)
    with ThreadPoolExecutor(1) as pool:
        mine = pool.submit(gp.predict, X)
        started.wait()
        child.start()
        forked.set()
        assert_array_equal(answers.get(timeout=60), mine.result())


@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("k", [1, 4, 11, 30])
def test_points_that_share_neighbours_get_what_each_would_alone(rng, instruction_set, support, k):
    gp = fitted(rng, 140, support, solver="vecchia", n_neighbors=k, kernel=KERNELS[k % 4])
    posterior, points = (
        gp._model.predictor.gaussian.posterior,
        gp._model.predictor._locate(queries(rng, gp, 300)),
    )
    assert posterior.regions is not None
    assert_close(posterior.score(points, True), posterior.predict(points, True))


def test_rows_gathered_by_region_come_back_in_their_places(rng, monkeypatch):
    gp = fitted(rng, 300, solver="vecchia", n_neighbors=5, n_threads=2)
    X, count = queries(rng, gp, 30_000), rng.integers(1, 9, 30_000)
    expected = gp._model.predictor.interval(Queries(X), -1.0, 1.0 * count)
    for name, rows in ("_SORTED", 11_000), ("_SEGMENT", 3000), ("_MOST_ENTRIES", 1024):
        monkeypatch.setattr(f"sqlgp._scoring.blocks.{name}", rows)
    assert_close(gp.predict_interval(X, 0.6826894921370859, count=count), expected)
    X[[12_345, 29_000], 1] = np.nan
    with pytest.raises(ValueError, match="row 12345"):
        gp.predict(X)


def test_the_core_refuses_tiles_out_of_turn(rng):
    gp = fitted(rng, 150)
    posterior = gp._model.predictor.gaussian.posterior
    points = gp._model.predictor._locate(queries(rng, gp))
    leaves = kernels.Expansion(posterior.covariance.tiling(), 8, posterior._first, (0, 0), 1e9)
    with pytest.raises(ValueError, match="not next"):
        leaves.expand(1, True)
    leaves.expand(0, False)
    with pytest.raises(ValueError, match="not next"):
        leaves.expand(0, True)
    with pytest.raises(ValueError, match="leaves of a mean"):
        leaves.score(points.locations, posterior.covariance.describe(points), np.empty((1, 11)))
