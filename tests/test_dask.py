import os
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, wait
from distributed.diagnostics.plugin import WorkerPlugin
from numpy.testing import assert_allclose, assert_array_equal

import sqlgp

AXES = ["east", "north"]
GRID = {"cell_size": (1, 0.75), "origin": 0.1}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 6, (3000, 2)), columns=AXES)
    table["y"] = 5 + np.sin(table.east) + rng.normal(0, 0.3, len(table))
    table["district"] = [f"d{int(east * north)}" for east, north in table[AXES].to_numpy()]
    return table


@pytest.fixture(scope="module")
def gp(rows):
    return sqlgp.SummaryGP().fit(sqlgp.summarize(rows[AXES], rows.y, **GRID))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    config = {
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
        "distributed.deploy.lost-worker-timeout": "10 minutes",  # a busy machine restarts slowly
    }
    # The scheduler opens a status port even without a dashboard.
    status = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": status}
    with (
        dask.config.set(config),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    """While it is open, every computation goes to the cluster."""
    with Client(cluster) as client:
        yield client


def assert_same_summary(found, expected):
    for field in ("locations", "values", "variance"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-12)
    for field in ("count", "cell_size", "_provenance"):
        np.testing.assert_equal(getattr(found, field), getattr(expected, field))


@pytest.mark.parametrize("min_count", [1, 60])
@pytest.mark.parametrize("by_label", [False, True])
@pytest.mark.parametrize("kind", ["frame", "array", "mixed"])
def test_summary_equals_that_of_all_the_rows(rows, kind, by_label, min_count):
    frame, X = dd.from_pandas(rows, npartitions=11), rows[AXES]
    lazy_X, y, groups = frame[AXES], frame.y, frame.district
    if kind == "array":
        X = X.to_numpy()
        lazy_X, y = da.from_array(X, chunks=(280, 1)), da.from_array(rows.y.to_numpy(), chunks=999)
    elif kind == "mixed":
        y, groups = frame.y.values, rows.district.tolist()  # unknown chunks, and a list
    ours, theirs = ({"groups": groups}, {"groups": rows.district}) if by_label else (GRID, GRID)
    expected = sqlgp.summarize(X, rows.y, min_count=min_count, **theirs)
    assert expected._provenance.has_all_rows == (min_count == 1)
    assert_same_summary(sqlgp.dask.summarize(lazy_X, y, min_count=min_count, **ours), expected)


def test_empty_partitions_are_passed_over(rows, gp):
    frame = dd.from_pandas(rows.sort_values("east", ignore_index=True), npartitions=20)
    frame = frame[(frame.east > 3) & (frame.east < 4)]
    kept = frame.compute()
    expected = sqlgp.summarize(kept.east, kept.y, cell_size=0.2)
    assert_same_summary(sqlgp.dask.summarize(frame.east, frame.y, cell_size=0.2), expected)
    for X in (frame[AXES], frame[AXES].values):
        assert_array_equal(sqlgp.dask.predict(gp, X).compute(), gp.predict(kept[AXES]))
    nothing = frame[frame.east < 0]
    with pytest.raises(ValueError, match="no rows"):
        sqlgp.dask.summarize(nothing[AXES], nothing.y, cell_size=1)


def test_columns_of_parquet_files_stay_aligned(rows, tmp_path):
    dd.from_pandas(rows, npartitions=12).to_parquet(tmp_path, write_index=False)
    frame = dd.read_parquet(tmp_path)
    found = sqlgp.dask.summarize(frame[AXES], np.log(frame.y), groups=frame.district)
    assert_same_summary(found, sqlgp.summarize(rows[AXES], np.log(rows.y), groups=rows.district))


@pytest.fixture
def files(rows, tmp_path):
    """The rows as CSV and as Parquet files, whose index starts again in each."""
    dd.from_pandas(rows, npartitions=6).to_csv(tmp_path / "*.csv", index=False)
    dd.from_pandas(rows, npartitions=12).to_parquet(tmp_path / "parquet", write_index=False)
    csv = dd.read_csv(tmp_path / "*.csv", float_precision="round_trip")
    return csv, dd.read_parquet(tmp_path / "parquet")


def test_columns_that_are_not_of_one_frame_are_paired_by_position(rows, gp, files):
    csv, parquet = files
    for X, y in [
        (csv[AXES].persist(), csv.y),
        (csv[AXES].repartition(npartitions=2), csv.y.persist()),
        (parquet[AXES], rows.y.to_numpy()),
        (parquet.persist()[AXES], parquet.y),
        (parquet[AXES], csv.y.values),
    ]:
        assert_same_summary(sqlgp.dask.summarize(X, y, **GRID), gp.summary_)


def test_differing_indexes_are_aligned_if_unique_and_otherwise_refused(rows, gp, files):
    X, y = dd.from_pandas(rows[AXES], 3), dd.from_pandas(rows.y[::-1], 4, sort=False)
    assert_same_summary(sqlgp.dask.summarize(X, y, **GRID), gp.summary_)
    with pytest.raises(ValueError, match=r"indexes differ.*one Dask frame"):
        sqlgp.dask.summarize(files[0][AXES], files[1].y, **GRID)


def test_a_list_of_places_is_checked_as_in_memory():
    X, y = da.arange(4.0, chunks=2), np.arange(4.0)
    for groups in [1, "1", 1, "1"], [(1, "a"), (2, "b"), (2, "b"), (1, "a")]:
        found = sqlgp.dask.summarize(X, y, groups=groups)
        assert_same_summary(found, sqlgp.summarize(y, y, groups=groups))
    with pytest.raises(ValueError, match="partition 1: groups is missing in row 1"):
        sqlgp.dask.summarize(X, y, groups=["a", "b", "a", np.nan])


@pytest.mark.parametrize("kind", ["one frame", "two frames", "arrays", "in memory"])
def test_covariates_go_with_their_rows(rows, files, kind):
    rows, frame = (x.assign(a=x.east * x.north, b=x.north > 3) for x in (rows, files[0]))
    X, known = frame[AXES], frame[["a", "b"]]
    if kind == "arrays":
        X, known = X.values, da.from_array(rows[["a", "b"]].to_numpy(float), chunks=(777, 1))
    elif kind != "one frame":
        known = known.persist() if kind == "two frames" else rows[["a", "b"]]
    table = sqlgp.dask.summarize(X, frame.y, covariates=known, **GRID)
    expected = sqlgp.summarize(rows[AXES], rows.y, covariates=rows[["a", "b"]], **GRID)
    assert_allclose(table.covariates, expected.covariates, rtol=1e-12)
    gp = sqlgp.SummaryGP().fit(table)
    found = dask.compute(*sqlgp.dask.predict(gp, X, True, covariates=known))
    assert_array_equal(found, gp.predict(rows[AXES], True, covariates=rows[["a", "b"]]))
    with pytest.raises(ValueError, match="fitted with covariates"):
        sqlgp.dask.predict(gp, X)


@pytest.mark.parametrize("told", [None, "in the frame", "in memory"])
def test_a_model_of_areas_scores_on_a_cluster(rows, client, told):
    areas, means = sqlgp.Areas.from_points(rows[AXES], rows.district), rows.groupby("district").y
    gp = sqlgp.SummaryGP(family="gamma").fit(areas, means.mean(), count=means.count())
    rows = rows.assign(district=rows.district[::-1].to_numpy())
    frame = dd.from_pandas(rows, npartitions=4)
    area = {"in the frame": frame.district, "in memory": rows.district.tolist()}.get(told)
    found = sqlgp.dask.predict(gp, frame[AXES], area=area).compute()
    assert_array_equal(found, gp.predict(rows[AXES], area=rows.district if told else None))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"statistic": "median"}, "medians of partitions"),
        ({"statistic": "mode"}, "^statistic must be one of"),
        ({"cell_size": None}, "^Pass either cell_size or groups"),
        ({"cell_size": -1}, "^cell_size must be positive"),
        ({"min_count": 99}, "largest group has 10"),
        ({"y": np.ones(9)}, "each of the 10 rows"),
        ({"y": np.where(np.arange(10) == 7, np.nan, 1)}, "partition 1: y is missing.*row 2"),
    ],
)
def test_summarize_names_the_fault(changes, message):
    arguments = {"X": da.ones((10, 2), chunks=5), "y": np.ones(10), "cell_size": 1} | changes
    with pytest.raises(ValueError, match=message):
        sqlgp.dask.summarize(**arguments)


def test_predict_is_lazy_and_keeps_the_model_as_it_was(rows):
    X, seen = rows[AXES].to_numpy(), []
    lazy = da.from_array(X, chunks=(700, 1)).map_blocks(lambda x: seen.append(1) or x, meta=X[:0])
    gp = sqlgp.SummaryGP().fit(X[:40], rows.y[:40])
    expected, mean = gp.predict(X), sqlgp.dask.predict(gp, lazy)
    assert not seen
    assert mean.chunks == lazy.chunks[:1]
    gp.fit(X[:40], -rows.y[:40])
    assert_array_equal(mean.compute(), expected)


def test_predict_finds_mistakes_before_computing(rows, gp):
    with pytest.raises(ValueError, match="fitted on"):
        sqlgp.dask.predict(gp, dd.from_pandas(rows[AXES[::-1]], npartitions=2))
    with pytest.raises(ValueError, match="3 features"):
        sqlgp.dask.predict(gp, da.ones((5, 3)))
    with pytest.raises(ValueError, match="not fitted"):
        sqlgp.dask.predict(sqlgp.SummaryGP(), da.ones((5, 2)))
    with pytest.raises(TypeError, match="rows in memory"):
        sqlgp.dask.predict(gp, np.ones((5, 2)))


def test_cluster_is_two_processes_on_loopback(client):
    pids = set(client.run(os.getpid).values()) | {os.getpid()}
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    assert len(pids) == 3
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


def test_cluster_gives_the_single_machine_results(rows, gp, client):
    rows = rows.set_axis(rows.index * 3)
    frame = dd.from_pandas(rows, npartitions=9)
    assert_same_summary(sqlgp.dask.summarize(frame[AXES], frame.y, **GRID), gp.summary_)
    mean, std = dask.compute(*sqlgp.dask.predict(gp, frame[AXES], return_std=True))
    assert_array_equal([mean, std], gp.predict(rows[AXES], return_std=True))
    assert mean.index.equals(rows.index)


class Receipt:
    """Rides along with a model, and notes each process that unpickles it."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        self.path = state["path"]
        with self.path.open("a") as file:
            print(os.getpid(), file=file)


@pytest.mark.parametrize("kind", ["frame", "array"])
def test_each_worker_receives_the_model_once(rows, gp, client, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(gp, "receipt", Receipt(tmp_path / "pids"), raising=False)
    X = dd.from_pandas(rows[AXES], npartitions=40)
    X = (X if kind == "frame" else X.to_dask_array(lengths=True)).persist()
    wait(X)
    assert_array_equal(sqlgp.dask.predict(gp, X).compute(), gp.predict(rows[AXES]))
    receipts = Counter(map(int, gp.receipt.path.read_text().split()))
    assert [receipts[pid] for pid in client.run(os.getpid).values()] == [1, 1]


class DiesMidway(WorkerPlugin):
    """The first worker to finish three of the named tasks exits, and its nanny restarts it."""

    name = "dies-midway"

    def __init__(self, task, marker):
        self.task, self.marker, self.finished = task, marker, 0

    def transition(self, key, start, finish, **details):
        self.finished += self.task in str(key) and (start, finish) == ("executing", "memory")
        if self.finished == 3:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.parametrize("task", ["summarize", "predict"])
def test_results_survive_a_worker_restart_midway(rows, gp, client, tmp_path, task):
    frame, before = dd.from_pandas(rows, npartitions=30), set(client.run(os.getpid).values())
    client.register_plugin(DiesMidway(task, tmp_path / "died"))
    if task == "summarize":
        assert_same_summary(sqlgp.dask.summarize(frame[AXES], frame.y, **GRID), gp.summary_)
    else:
        X = da.from_array(rows[AXES].to_numpy(), chunks=100)
        found = dask.compute(*sqlgp.dask.predict(gp, X, return_std=True))
        assert_array_equal(found, gp.predict(rows[AXES], return_std=True))
    assert (tmp_path / "died").exists()
    client.wait_for_workers(2, timeout=300)
    assert len(set(client.run(os.getpid).values()) - before) == 1


def test_a_shuffle_among_workers_keeps_the_columns_of_a_frame_and_refuses_others(rows, gp, client):
    frame, names = dd.from_pandas(rows, 4), dd.from_pandas(rows[["district"]].drop_duplicates(), 4)
    for moved in frame.merge(names, on="district", broadcast=False), frame.shuffle("district"):
        assert_same_summary(sqlgp.dask.summarize(moved[AXES], moved.y, **GRID), gp.summary_)
        with pytest.raises(ValueError, match="no fixed order"):
            sqlgp.dask.summarize(moved[AXES].values, moved.y.values, **GRID)
