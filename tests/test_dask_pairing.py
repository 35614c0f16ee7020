"""Whatever Dask did to the rows, each column reaches its own row of X, or the call is refused."""

import dask
import dask.array as da
import dask.dataframe as dd
import dask_geopandas
import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import sqlgp
from sqlgp._data import partitions

N = 120
KEYS = pd.DataFrame({"key": range(7), "extra": 1.0})
STEPS = {
    "filter": lambda f: f[f.x % 1 > 0.2],
    "reset": lambda f: f.reset_index(drop=True),
    "assign": lambda f: f.assign(z=f.z + 0 * f.x),
    "repartition": lambda f: f.repartition(npartitions=2),
    "sample": lambda f: f.sample(frac=1.0, random_state=1),
    "reverse": lambda f: f.map_partitions(lambda part: part.iloc[::-1]),
    "shuffle": lambda f: f.shuffle("key"),
    "sort": lambda f: f.sort_values("key"),
    "set_index": lambda f: f.assign(label=f.key).set_index("label").rename_axis(None),
    "merge": lambda f: f.merge(dd.from_pandas(KEYS, 3), on="key").drop(columns="extra"),
}
SHUFFLES = ["shuffle", "sort", "set_index", "merge"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def rows():
    """z is a function of x, so a wrong pair shows."""
    rng = np.random.default_rng(0)
    x = rng.permutation(N) / 32  # exact in a CSV file
    return pd.DataFrame({"x": x, "z": x * 37 % 1, "key": rng.integers(0, 7, N), "idle": 0.0})


@pytest.fixture(scope="module")
def sources(rows, tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("rows"), dd.from_pandas(rows, 4)
    frame.to_csv(folder / "*.csv", index=False)
    frame.to_parquet(folder / "parquet", write_index=False)
    csv = dd.read_csv(folder / "*.csv")
    return {"pandas": frame, "csv": csv, "parquet": dd.read_parquet(folder / "parquet")}


@pytest.fixture(scope="module")
def gp(rows):
    y = rows.x + 3 * rows.z + np.random.default_rng(1).normal(0, 0.1, N)
    return sqlgp.SummaryGP().fit(rows[["x"]][:30], y[:30], covariates=rows.z[:30])


def chain(sources, seed):
    rng = np.random.default_rng(seed)
    frame, steps = list(sources.values())[seed % 3], rng.choice(list(STEPS), 2, replace=False)
    for step in steps:
        frame = STEPS[step](frame)
    return frame, set(steps)


def assert_paired(X, y, n):
    table = sqlgp.dask.summarize(X, y, groups=getattr(X, "x", X))
    assert table.count.sum() == n
    assert_allclose(table.values, table.locations[:, 0] * 37 % 1, atol=1e-12)


def assert_scored(gp, rows, found):
    assert_allclose(found, gp.predict(rows[["x"]], covariates=rows.z), rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_columns_of_one_frame_are_always_paired(sources, gp, seed):
    frame, steps = chain(sources, seed)
    assert_paired(frame[["x"]], np.negative(-frame.z) + 0 * frame.z.mean(), len(frame.compute()))
    mean = sqlgp.dask.predict(gp, frame[["x"]], covariates=frame.z)
    # Dask computes a sorted frame by another sort, of one partition, which breaks ties otherwise.
    for beside in [] if "sort" in steps else [frame, frame[["x", "z"]]]:
        assert_scored(gp, *dask.compute(beside, mean))
    scored = frame.assign(mean=mean)[["x", "z", "mean"]].compute()
    assert_scored(gp, scored, scored["mean"])


@pytest.mark.parametrize("step", ["shuffle", "set_index", "merge"])
def test_a_prediction_shares_the_shuffle_of_what_is_computed_with_it(rows, sources, step):
    gp, frame = sqlgp.SummaryGP().fit(rows[["x"]][:9], rows.x[:9]), STEPS[step](sources["csv"])
    for beside in frame, frame[["x", "key"]], frame[["x"]]:
        known, mean = dask.compute(beside, sqlgp.dask.predict(gp, frame[["x"]]))
        assert_array_equal(mean, gp.predict(known[["x"]]))


@pytest.mark.parametrize("seed", range(12, 24))
def test_other_columns_are_paired_unless_a_shuffle_leaves_the_order_open(sources, gp, seed):
    frame, steps = chain(sources, seed)
    known = frame.compute()
    z = [frame.z.values, known.z.to_numpy(), frame.z.repartition(npartitions=1)][seed // 3 % 3]
    try:
        mean = sqlgp.dask.predict(gp, frame[["x"]], covariates=z)
    except partitions.UnpairedError:
        assert steps & {*SHUFFLES, "sample"}
        return
    assert_paired(frame[["x"]], z, len(known))
    scored = frame.assign(mean=mean).compute()
    assert len(scored) == len(known)
    assert_scored(gp, scored, scored["mean"])


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("source", ["pandas", "csv"])
def test_a_step_on_x_alone_is_refused_or_leaves_the_pairs(sources, source, step):
    frame = sources[source]
    try:
        assert_paired(STEPS[step](frame)[["x"]], frame.z, N)
    except ValueError as error:
        message = str(error)
    else:
        assert step != "filter"
        return
    assert "one Dask frame" in message or "one entry for each" in message


def test_a_renumbered_index_is_not_taken_for_labels(rows):
    frame = dd.from_pandas(rows.sample(frac=1, random_state=0), 1, sort=False)
    with pytest.raises(ValueError, match="indexes differ"):
        sqlgp.dask.summarize(frame.reset_index(drop=True)[["x"]], frame.z, cell_size=1)


def test_a_named_index_pairs_frames_that_were_shuffled_apart(rows):
    a, b = (dd.from_pandas(rows.assign(id=rows.index)[::k], 3, sort=False) for k in (1, -1))
    assert_paired(a.set_index("id")[["x"]], b.set_index("id").z, N)
    with pytest.raises(ValueError, match="differ or repeat"):
        assert_paired(a.set_index("key")[["x"]], b.set_index("key").z, N)


@pytest.mark.parametrize("method", ["disk", "tasks"])
@pytest.mark.parametrize("step", SHUFFLES)
def test_arrays_from_a_shuffle_need_one_evaluation(sources, step, method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = STEPS[step](sources["pandas"])
        with pytest.raises(ValueError, match="no fixed order"):
            assert_paired(frame.x.values, frame.z.values, N)
        with pytest.raises(ValueError, match=r"no fixed order.*compute\(\)"):
            sqlgp.summarize(frame.x, frame.z, cell_size=1)
        both, kept = frame[["x", "z"]].values, frame.persist()
        assert_paired(both[:, 0], both[:, 1], N)
        assert_paired(kept[["x"]], kept.z.values, N)


def test_arrays_may_be_reordered(rows):
    order = np.random.default_rng(0).permutation(N)
    assert_paired(da.from_array(rows.x.to_numpy(), 50)[order], rows.z.to_numpy()[order], N)


def test_some_partitions_of_a_prediction_keep_their_rows(rows, sources, gp):
    mean = sqlgp.dask.predict(gp, sources["csv"][["x"]], covariates=rows.z)
    assert_scored(gp, rows[60:90], mean.partitions[2].compute())
    assert_scored(gp, rows[:3], mean.head(3))
    assert_scored(gp, rows[-3:], mean.tail(3))


def test_only_the_columns_in_use_are_read(sources):
    frame = sources["parquet"]
    paired = partitions.of_one_frame({"X": frame[["x"]], "y": frame.z}, dict, meta=frame._meta)
    reads = [x for x in paired.simplify().expr.walk() if not x.dependencies()]
    assert [read.columns for read in reads] == [["x", "z"]]


@pytest.mark.parametrize("apart", [False, True])
def test_names_and_dtypes_reach_each_block(rows, apart):
    kinds = rows.assign(kind=pd.Categorical(rows.key), text=rows.key.astype("string"))
    frame = dd.from_pandas(kinds, 3)
    other = dd.from_pandas(kinds, 7) if apart else frame
    columns = {"X": frame[["x"]], "covariates": other[["kind", "text"]], "period": other.key}
    if apart:
        blocks = partitions.by_position(columns)[0]
    else:
        blocks = partitions.of_one_frame(columns, dict, meta=frame._meta).to_delayed()
    for block in dask.compute(*blocks):
        assert block["period"].name == "key"
        assert block["covariates"].dtypes.equals(frame[["kind", "text"]].dtypes)


def test_the_name_of_a_series_is_checked(rows, sources, gp):
    frame = sources["csv"]
    for wrong in frame.idle, frame.idle.persist(), xarray.DataArray(rows.idle).chunk(50):
        with pytest.raises(ValueError, match="fitted on"):
            sqlgp.dask.predict(gp, frame[["x"]], covariates=wrong).compute()
    table = sqlgp.dask.summarize(frame.x, frame.z, cell_size=1, covariates=frame.key)
    assert table._provenance.legend.names == ("key",)


def test_one_row_of_covariates_goes_whole_to_each_partition(rows, sources, gp, monkeypatch):
    def predict(self, X, covariates, return_std):
        return np.full(len(X), covariates.z.sum())

    monkeypatch.setattr(sqlgp.SummaryGP, "predict", predict)
    shuffled = sources["csv"].shuffle("key")[["x"]]
    for X in shuffled, shuffled.values:
        found = sqlgp.dask.predict(gp, X, covariates=rows[["z"]][:1]).compute()
        assert_array_equal(found, np.full(N, rows.z[0]))


@pytest.mark.parametrize("name", ["X", "y", "groups", "covariates", "count"])
@pytest.mark.parametrize("summarize", [sqlgp.summarize, sqlgp.dask.summarize])
def test_a_masked_entry_is_missing(summarize, name):
    columns = dict.fromkeys(["y", "groups", "covariates", "count"], np.arange(1.0, 7))
    columns |= {"X": da.arange(6.0, chunks=3), name: da.ma.masked_equal(da.arange(6, chunks=4), 2)}
    with pytest.raises(ValueError, match=f"{name} is missing.* row 2"):
        summarize(**columns)


def test_a_masked_entry_is_missing_to_the_model(rows, gp):
    masked = da.ma.masked_equal(da.arange(4.0, chunks=2), 2)
    with pytest.raises(ValueError, match=r"missing.* row 2"):
        sqlgp.Summary(np.arange(4), masked, 1)
    with pytest.raises(ValueError, match=r"missing.* row 2"):
        gp.predict(masked[:, None], covariates=rows.z[:4])


def test_chunked_data_arrays_serve_as_arrays(rows, gp):
    x, z = (xarray.DataArray(rows[name]).chunk(size) for name, size in [("x", 50), ("z", 35)])
    assert_paired(x.data, z, N)
    X = xarray.DataArray(rows[["x"]]).chunk(50)
    assert_scored(gp, rows, sqlgp.dask.predict(gp, X, covariates=z).compute())
    with pytest.raises(TypeError, match="this Dataset is not"):
        sqlgp.dask.summarize(x, z.to_dataset(), cell_size=1)


def test_points_of_dask_geopandas_serve_as_those_of_geopandas(rows):
    points = geopandas.points_from_xy(rows.x, rows.key, crs=3035)
    table = geopandas.GeoDataFrame(rows, geometry=points)
    lazy = dask_geopandas.from_geopandas(table, 3)
    expected = sqlgp.summarize(table, table.z, cell_size=[1, 2])
    gp = sqlgp.SummaryGP().fit(expected)
    for X, y in (lazy, lazy.z), (lazy.geometry, lazy.z), (lazy.centroid, rows.z):
        found = sqlgp.dask.summarize(X, y, cell_size=[1, 2])
        assert_allclose(found.values, expected.values, rtol=1e-12)
        assert found._provenance == expected._provenance
        assert_array_equal(sqlgp.dask.predict(gp, X).compute(), gp.predict(table))
    with pytest.raises(ValueError, match="CRS"):
        sqlgp.dask.predict(gp, lazy.to_crs(3857)).compute()


@pytest.mark.parametrize("kind", ["column", "in memory", "number", "ones at first"])
def test_counts_merge_as_in_memory(rows, kind):
    count = np.where(rows.index < 30, float(kind == "ones at first"), rows.x / 90 + 0.001)
    rows = rows.assign(n=count, z=rows.z.where((count > 0) | (kind == "number")))
    frame = dd.from_pandas(rows, 4)
    lazy, count = {"in memory": (count, count), "number": (0.01, 0.01)}.get(kind, (frame.n, count))
    found = sqlgp.dask.summarize(frame.x, frame.z, groups=frame.key, covariates=frame.z, count=lazy)
    expected = sqlgp.summarize(rows.x, rows.z, groups=rows.key, covariates=rows.z, count=count)
    for field in "locations", "values", "count", "covariates":
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-12)
    assert (len(found), found.variance) == (7, None)
    with pytest.raises(ValueError, match="count is above 0"):
        sqlgp.dask.summarize(frame.x, frame.z, cell_size=1, count=0)
