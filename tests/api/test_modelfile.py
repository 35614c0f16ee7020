import copy
import datetime
import hashlib
import itertools
import json
import math
import os
import pickle
import stat
import struct
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit, ndtr, ndtri

import sqlgp
from sqlgp._runtime import limits
from tests.models.generate import FAMILIES, LOGIT, cases, intervals, results

SAMPLES = Path(__file__).parents[1] / "models" / "format1"
CASES = cases()
FIRST_CASES = sorted(path.stem for path in SAMPLES.glob("*.sqlgp"))
BUILT_IN = [name for name in CASES if name not in FAMILIES]
posix_only = pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")


@pytest.fixture(scope="module")
def fitted():
    return {name: gp.fit(summary) for name, (gp, summary) in CASES.items()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.sqlgp"


def reloaded(gp, path, **options):
    gp.save(path)
    return sqlgp.load(path, **options)


def assert_same_model(copied, gp):
    X = gp.summary_.locations[:7] + 0.1
    ours, theirs = results(copied), results(gp)
    # Expectation propagation iterates here, and the file does not keep its step length.
    assert_allclose(
        ours.pop("log_marginal_likelihood"), theirs.pop("log_marginal_likelihood"), rtol=1e-9
    )
    np.testing.assert_equal(ours, theirs)
    more = {} if gp.summary_.covariates is None else {"covariates": gp.summary_.covariates[:7]}
    assert_array_equal(*(model.predict_interval(X, count=9, **more) for model in (copied, gp)))
    assert_array_equal(*(model.sample(X, 2, random_state=0, **more) for model in (copied, gp)))
    assert vars(copied).keys() == vars(gp).keys()
    assert (copied.solver_, copied.converged_) == (gp.solver_, gp.converged_)
    np.testing.assert_equal(*(fields(model.summary_) for model in (copied, gp)))


def fields(summary):
    if summary.areas is None:
        return vars(summary)
    area_set = summary.areas._area_set.__getstate__()
    return vars(summary) | {"areas": (summary.areas.labels, area_set)}


def unpack(data):
    """The header and the columns, read as docs/production.md describes them."""
    magic, version, n_header, n_table = struct.unpack_from("<8sQQQ", data)
    assert (magic, len(data)) == (b"\x89SQLGP\r\n", 64 + n_header + n_table)
    assert data[-32:] == hashlib.sha256(data[:-32]).digest()
    header = json.loads(data[32 : 32 + n_header])
    assert version == 1 + ("level" in header["fitted"]) + ("tilt" in header["fitted"])
    table = np.frombuffer(data[32 + n_header : -32], "<f8")
    return header, table.reshape(-1, header["summary"]["rows"]).copy()


def pack(header, columns, version=1):
    """A file with a right checksum, whatever it holds."""
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    data = struct.pack("<8sQQQ", b"\x89SQLGP\r\n", version, len(text), columns.nbytes)
    data += text + columns.tobytes()
    return data + hashlib.sha256(data).digest()


def sample(name="gaussian_cells", version=1):
    return (SAMPLES.with_name(f"format{version}") / f"{name}.sqlgp").read_bytes()


@pytest.mark.parametrize("name", CASES)
def test_loaded_model_does_all_that_the_fitted_one_does(fitted, path, name):
    gp = fitted[name]
    loaded = reloaded(gp, path, family=FAMILIES.get(name))
    assert_same_model(loaded, gp)
    first = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == first
    assert loaded.get_params() == gp.get_params()
    assert_array_equal(loaded.fit(loaded.summary_).theta_, gp.theta_)


def test_fresh_process_predicts_the_same_values(fitted, tmp_path):
    for name in BUILT_IN:
        fitted[name].save(tmp_path / name)
    script = (
        "import json, sys, sqlgp\n"
        "models = map(sqlgp.load, sys.argv[1:])\n"
        "print(json.dumps([gp.predict(gp.summary_.locations + 0.1,"
        " covariates=gp.summary_.covariates).tolist() for gp in models]))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, *map(tmp_path.joinpath, BUILT_IN)]
    )
    for name, values in zip(BUILT_IN, json.loads(output), strict=True):
        gp, table = fitted[name], fitted[name].summary_
        assert_array_equal(values, gp.predict(table.locations + 0.1, covariates=table.covariates))


@pytest.mark.parametrize(
    "file",
    sorted(SAMPLES.parent.glob("*/*.sqlgp")),
    ids=lambda file: f"{file.parent.name}-{file.stem}",
)
def test_files_of_every_format_give_their_recorded_results(file, instruction_set):
    gp = sqlgp.load(file, FAMILIES.get(file.stem))
    found, expected = results(gp), json.loads(file.with_suffix(".json").read_text())
    found |= intervals(gp) if "interval" in expected else {}
    assert found.keys() == expected.keys()
    if file.parent == SAMPLES and gp.family == "poisson":
        # Points in cells are now made to add up to their cell, which moves them a little.
        for key in "predict", "predict_latent":
            (mean, std), (old_mean, old_std) = found.pop(key), expected.pop(key)
            assert (np.abs(mean - old_mean) < 0.2 * std).all()
            assert_allclose(std, old_std, rtol=0.1)
        # Each count is now weighed by the small chance that its group is wild.
        for key in "predict_groups", "log_marginal_likelihood":
            assert_allclose(found.pop(key), expected.pop(key), rtol=1e-4)
    elif file.parent == SAMPLES and gp.summary_.cell_size is not None:
        for key in "predict", "predict_latent":  # recorded with a series for the far cells
            assert_allclose(found.pop(key), expected.pop(key), rtol=1e-5, err_msg=key)
    elif file.stem == "gaussian_rotated":
        # Its deviations rest on the local noise, whose rough search ends where rounding takes it.
        for key in "predict", "predict_latent":
            assert_allclose(found[key][1], expected[key][1], rtol=1e-3)
            found[key][1] = expected[key][1]
    for key, value in expected.items():
        assert_allclose(found[key], value, rtol=1e-7, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", FIRST_CASES)
def test_a_model_of_format_1_stays_itself_when_saved_again(path, name):
    gp = sqlgp.load(SAMPLES / f"{name}.sqlgp", FAMILIES.get(name))
    assert_same_model(reloaded(gp, path, family=FAMILIES.get(name)), gp)


def test_rows_at_one_point_stay_apart_in_a_model_of_format_1(path, rng):
    X, y = rng.uniform(0, 3, (6, 2)).repeat(2, axis=0), rng.normal(size=12)
    header, _ = unpack(sample())
    header["summary"].update(rows=12, has_variance=False, cell_size=None)
    header["fitted"].update(amplitude=1, length_scale=[2], nugget=0.3, dispersion=0.5, prior_mean=0)
    path.write_bytes(pack(header, np.array([*X.T, y, np.ones(12), y, np.ones(12)])))
    K = sqlgp.reference.gram(X, X, "laplacian", 2) + 0.3 * np.eye(12)
    expected = sqlgp.reference.posterior(K, np.full(12, 0.5), y, K, K)[0]
    assert_allclose(sqlgp.load(path).predict_groups(), expected, atol=1e-12)


def test_file_holds_the_documented_columns_in_row_order(fitted, path):
    gp = fitted["gamma_sql_labels"]
    gp.save(path)
    header, columns = unpack(path.read_bytes())
    table = gp.summary_
    s, v = np.log(table.values), 1 / table.count
    *found, group, calm = columns
    assert not calm.any()
    assert_allclose(
        found, [*table.locations.T, table.values, table.count, table.variance, s, v, 0 * s]
    )
    assert sorted(group) == list(range(len(s)))
    assert header["fitted"]["amplitude"] == gp.amplitude_


def test_rows_of_one_cell_and_empty_cells_survive(path):
    summary = sqlgp.Summary(
        [0, 1, 1, 2, 3, 3], [1, 0, 2, np.nan, 4, np.inf], [3, 2, 5, 0, 4, 0], None, 1
    )
    gp = sqlgp.SummaryGP(family="poisson").fit(summary)
    assert_same_model(reloaded(gp, path), gp)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_extreme_units_survive(path, unit):
    table = CASES["gaussian_cells"][1]
    gp = sqlgp.SummaryGP().fit(table.locations / unit, table.values * unit, count=table.count)
    assert_same_model(reloaded(gp, path), gp)


def test_arguments_are_those_of_the_fit_apart_from_threads_and_verbosity(fitted, path):
    gp = copy.copy(fitted["gaussian_cells"]).set_params(kernel="gaussian", n_threads=3)
    loaded = reloaded(gp, path)
    assert (loaded.kernel, loaded.n_threads) == ("laplacian", 3)
    assert_same_model(loaded, gp)


@pytest.mark.parametrize("lengths", [np.float32([1.1, 2]), (1, 2), pd.Series([1.5, 2]), np.int8(2)])
def test_arguments_may_be_numpy_scalars_and_arrays(path, lengths):
    gp = sqlgp.SummaryGP(
        np.str_("matern32"),
        amplitude=np.float32(0.7),
        length_scale=lengths,
        nugget=Fraction(1, 30),
        anisotropic=np.True_,
        n_neighbors=np.int64(5),
        n_threads=np.uint8(1),
    ).fit(CASES["gaussian_cells"][1])
    loaded = reloaded(gp, path)
    assert_same_model(loaded, gp)
    assert_array_equal(loaded.length_scale, lengths)


def test_saved_solver_stands_when_auto_changes_its_mind(monkeypatch):
    monkeypatch.setattr(limits, "AUTO_EXACT_PLACES", 2)
    gp = sqlgp.load(SAMPLES / "gaussian_cells.sqlgp")
    assert (gp.solver, gp.solver_) == ("auto", "exact")


@pytest.mark.parametrize(
    "labels",
    [
        np.array([2**63 + 1, 5, 7], dtype=np.uint64),
        np.float32([0.1, 0.2, 0.3]),
        np.array(["Zürich", "b", ""]),
        np.array(["2020-01-01", "2021-05-06", "1960-01-01"], dtype="datetime64[ns]"),
        pd.Series([1, "1", 2.5]),
        pd.Series([("a", np.int64(1)), ("a", 2), ("b", 1)]),
    ],
)
def test_loaded_summary_still_merges_by_label(path, labels):
    summary = sqlgp.summarize([0, 1, 2], [1, 2, 4], groups=labels)
    loaded = reloaded(sqlgp.SummaryGP(dispersion=1).fit(summary), path).summary_
    later = sqlgp.summarize([5, 6, 7], [3, 3, 3], groups=labels)
    np.testing.assert_equal(vars(loaded.merge(later)), vars(summary.merge(later)))


def test_labels_that_are_other_objects_are_left_out_with_a_warning(path):
    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    gp = sqlgp.SummaryGP(dispersion=1).fit(sqlgp.summarize([0, 1, 2], [1, 2, 4], groups=days))
    with pytest.warns(sqlgp.SqlgpWarning, match="without its labels"):
        gp.save(path)
    assert_array_equal(sqlgp.load(path).predict_groups(), gp.predict_groups())


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (None, "custom Family"),
        (sqlgp.Family(ndtri, ndtr, LOGIT.variance), "not the one.*link gives another"),
        (sqlgp.Family(logit, expit, lambda p: 4), "not the one.*variance gives another"),
        (sqlgp.Family(logit, ndtr, LOGIT.variance), "not the one.*inverse_link"),
    ],
)
def test_custom_family_must_be_given_again_and_be_the_same(family, message):
    with pytest.raises(ValueError, match=message):
        sqlgp.load(SAMPLES / "custom_logit.sqlgp", family=family)


def test_built_in_family_cannot_be_replaced():
    with pytest.raises(ValueError, match="family='poisson'"):
        sqlgp.load(SAMPLES / "poisson_cells.sqlgp", family=LOGIT)
    with pytest.raises(TypeError, match=r"sqlgp\.Family"):
        sqlgp.load(SAMPLES / "poisson_cells.sqlgp", family="poisson")


def through_joblib(gp, path, **options):
    joblib.dump(gp, path)
    return joblib.load(path, **options)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize(
    "duplicate",
    [
        pytest.param(lambda gp, path: pickle.loads(pickle.dumps(gp)), id="pickle"),
        pytest.param(lambda gp, path: copy.deepcopy(gp), id="deepcopy"),
        pytest.param(through_joblib, id="joblib"),
        pytest.param(lambda gp, path: through_joblib(gp, path, mmap_mode="r"), id="memory map"),
    ],
)
def test_copies_give_identical_results(fitted, path, name, duplicate):
    assert_same_model(duplicate(fitted[name], path), fitted[name])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "cut short"),
        (lambda data: data[:20], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"\n", "damaged"),
        (lambda data: data.replace(b"laplacian", b"gaussian "), "checksum"),
        (lambda data: data.replace(b"\r\n", b"\n"), "not a model file"),
        (lambda data: pickle.dumps({"kernel": "laplacian"}), "not a model file"),
        (lambda data: data[:8] + struct.pack("<Q", 4) + data[16:], "newer format 4"),
        (lambda data: data[:24] + struct.pack("<Q", 2**62) + data[32:], "claims 4,611,686"),
        (lambda data: pack(b"[" * 100_000, np.empty(0)), "not a valid model"),
        (lambda data: pack({}, np.empty(0)), "'arguments' is missing"),
    ],
)
def test_bad_file_gives_an_error_that_names_the_cause(path, damage, message):
    path.write_bytes(damage(sample()))
    with pytest.raises(ValueError, match=message):
        sqlgp.load(path)


@pytest.mark.parametrize(
    ("section", "entry", "value", "message"),
    [
        ("summary", "rows", 10**12, "claims 1,000,000,000,000 rows"),
        ("summary", "axes", 10**9, "1,000,000,000 axes"),
        ("summary", "labels", {"dtype": "U99999999", "values": ["a"] * 36}, "plain dtype"),
        ("summary", "names", ["east"], "each axis"),
        ("fitted", "length_scale", [1, 2], "number of length scales"),
        ("fitted", "amplitude", -1, "positive"),
        ("fitted", "nugget", float("nan"), "finite"),
        ("arguments", "kernel", "cubic", "kernel must be one of"),
    ],
)
def test_false_header_is_refused_without_allocating(path, section, entry, value, message):
    header, columns = unpack(sample())
    header[section][entry] = value
    path.write_bytes(pack(header, columns))
    assert peak_while_refusing(path, message) < 1e6


def peak_while_refusing(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            sqlgp.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("m", "solver", "message"),
    [
        (12_000, "exact", "12,000 groups.*allow_large"),
        (3_000, "vecchia", "1,500 neighbours.*allow_large"),
        (30_000, "exact", "the limit is 25,000"),
    ],
)
def test_small_file_cannot_start_a_huge_factorisation(path, rng, m, solver, message):
    header, _ = unpack(sample())
    header["summary"].update(rows=m, has_variance=False, cell_size=None)
    header["arguments"]["n_neighbors"], header["fitted"]["solver"] = 1500, solver
    path.write_bytes(pack(header, rng.uniform(1, 2, (6, m))))
    assert peak_while_refusing(path, message) < 20e6


def test_large_model_loads_when_allowed(fitted, path, monkeypatch):
    monkeypatch.setattr(limits, "LOADED_PLACES", 10)
    gp = fitted["gaussian_cells"]
    with pytest.raises(ValueError, match="allow_large=True"):
        reloaded(gp, path)
    assert_same_model(sqlgp.load(path, allow_large=True), gp)


def test_every_random_corruption_is_caught(path, rng):
    whole = sample()
    for trial in range(1500):
        data = bytearray(whole)
        at = int(rng.integers(40 if trial % 5 == 0 else len(data)))
        match trial % 4:
            case 0:
                data[at] ^= 1 << int(rng.integers(8))
            case 1:
                del data[at:]
            case 2:
                del data[at : at + int(rng.integers(1, 9))]
            case 3:
                data[at:at] = rng.bytes(int(rng.integers(1, 9)))
        path.unlink(missing_ok=True)  # some file systems sync a file that is overwritten
        path.write_bytes(data)
        with pytest.raises(ValueError, match="Cannot load"):
            sqlgp.load(path)


ODD_NUMBERS = [0, -1, 0.5, 3, 1e-320, 1e-200, 1e-30, 1e30, 1e200, 1e308, float("inf"), float("nan")]
ODD_ENTRIES = [None, True, "", "vecchia", "lonlat", "poisson", [], [[1]], [1, 2], {}, 10**400]


@pytest.mark.filterwarnings("ignore::sqlgp.ConvergenceWarning")
@pytest.mark.parametrize("name", FIRST_CASES)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_corruption_under_a_right_checksum_gives_an_error_or_a_working_model(
    path, rng, name, version
):
    refusals, odd = [], ODD_NUMBERS + ODD_ENTRIES
    for trial in range(100):
        header, columns = unpack(sample(name, version))
        entries = header[rng.choice(["arguments", "summary", "fitted"])]
        number = ODD_NUMBERS[rng.integers(len(ODD_NUMBERS))]
        if trial % 3 == 0:
            columns.flat[rng.integers(columns.size)] = number
        elif trial % 10 == 1:
            header["fitted"]["length_scale"][0] = number
        elif trial % 10 == 2:
            del entries[rng.choice(list(entries))]
        else:
            entries[rng.choice(list(entries))] = odd[rng.integers(len(odd))]
        path.unlink(missing_ok=True)
        path.write_bytes(pack(header, columns, version))
        try:
            gp = sqlgp.load(path, FAMILIES.get(name))
        except ValueError as error:
            refusals.append(str(error))
            continue
        assert np.isfinite(gp.predict_latent(gp.summary_.locations[:3], return_std=True)).all()
    assert 30 < len(refusals) < 100
    assert all(str(path) in message for message in refusals)


def with_array(data, name, change):
    """A file with one of its arrays changed, and a right checksum."""
    version, n_header = struct.unpack_from("<QQ", data, 8)
    header, numbers = json.loads(data[32 : 32 + n_header]), np.frombuffer(data[32 + n_header : -32])
    shapes = header["arrays"]
    sizes = [math.prod(shape) for shape in shapes.values()][list(shapes).index(name) :]
    before, old, after = np.split(numbers, len(numbers) - np.array([sum(sizes), sum(sizes[1:])]))
    new = np.asarray(change(old.reshape(shapes[name]).copy()), dtype=float)
    shapes[name] = new.shape
    return pack(header, np.concatenate([before, new.ravel(), after]), version)


@pytest.mark.parametrize(
    ("name", "array", "change", "message"),
    [
        ("poisson_members", "nodes.weights", lambda x: 1, "nodes do not fit"),
        ("poisson_members", "start", lambda x: x + 1e9, "prior mean of every slope"),
        ("gaussian_polygons", "areas.vertices", lambda x: x * [2e8, 1], "takes degrees"),
    ],
)
def test_a_false_array_is_refused_without_allocating(path, name, array, change, message):
    path.write_bytes(with_array(sample(name, 3), array, change))
    assert peak_while_refusing(path, message) < 5e6


@pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning")
@pytest.mark.parametrize("name", ["poisson_members", "gaussian_polygons", "gaussian_bounds"])
def test_a_corrupt_array_under_a_right_checksum_gives_an_error_or_a_working_model(path, rng, name):
    def one_entry(x):
        x.flat[rng.integers(x.size)] = rng.choice(ODD_NUMBERS)
        return x

    def scaled(x):
        with np.errstate(all="ignore"):
            return x * rng.choice(ODD_NUMBERS)

    changes = one_entry, one_entry, scaled, scaled, np.ravel, np.sum, np.transpose, np.flip
    changes += (lambda x: x[1:], lambda x: x[..., :0], lambda x: x[None])
    data, refusals = sample(name, 3), []
    arrays = list(json.loads(data[32 : 32 + struct.unpack_from("<Q", data, 16)[0]])["arrays"])
    for array, change in itertools.product(arrays * int(os.environ.get("FUZZ", 1)), changes):
        path.unlink(missing_ok=True)
        path.write_bytes(with_array(data, array, change))
        try:
            gp = sqlgp.load(path)
        except ValueError as error:
            refusals.append(str(error))
            continue
        X, known = gp.summary_.locations, gp.summary_.covariates
        assert np.isfinite(gp.predict_latent(X, True, covariates=known)).all(), array
    assert len(refusals) > 4 * len(arrays)
    assert all(str(path) in message for message in refusals)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_failed_save_leaves_the_earlier_file_whole(fitted, path, monkeypatch, step, failure):
    def fail(*args):
        raise failure

    path.write_bytes(sample())
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(failure):
        fitted["poisson_cells"].save(path)
    assert path.read_bytes() == sample()
    assert list(path.parent.iterdir()) == [path]


@posix_only
def test_save_that_runs_out_of_room_midway_leaves_the_earlier_file_whole(path):
    path.write_bytes(sample())
    script = (
        "import resource, sys, sqlgp\n"
        "gp = sqlgp.load(sys.argv[1])\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        "gp.save(sys.argv[2])"
    )
    command = [sys.executable, "-c", script, SAMPLES / "poisson_cells.sqlgp", path]
    assert b"File too large" in subprocess.run(command, capture_output=True).stderr
    assert path.read_bytes() == sample()
    assert list(path.parent.iterdir()) == [path]


@posix_only
def test_save_follows_the_umask_then_keeps_permissions_and_links(fitted, path):
    before = os.umask(0o027)
    try:
        fitted["gaussian_cells"].save(path)
    finally:
        os.umask(before)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    path.chmod(0o604)
    link = path.with_name("current")
    link.symlink_to(path)
    fitted["poisson_cells"].save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o604
    assert sqlgp.load(path).family == "poisson"


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only a superuser gives files away")
def test_save_keeps_the_owner_and_the_group_or_says_that_it_cannot(fitted, path, monkeypatch):
    path.write_bytes(sample())
    os.chown(path, 1234, 5678)
    fitted["poisson_cells"].save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)

    def as_a_member_of_the_group(name, user, group, chown=os.chown):
        if user != -1:
            raise PermissionError
        chown(name, user, group)

    monkeypatch.setattr(os, "chown", as_a_member_of_the_group)
    with pytest.warns(sqlgp.SqlgpWarning, match=r"owner and group \(1234, 5678\)"):
        fitted["gaussian_cells"].save(path)
    assert (path.stat().st_uid, path.stat().st_gid) == (0, 5678)


def test_save_waits_for_a_reader_as_it_must_on_windows(fitted, path, monkeypatch):
    refusals, replace = [PermissionError(), PermissionError()], os.replace

    def while_open(*paths):
        if refusals:
            refusals[-1].winerror = 5
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", while_open)
    fitted["poisson_cells"].save(path)
    assert not refusals
    assert sqlgp.load(path).family == "poisson"


@pytest.mark.parametrize("ending", ["new/", "new/."])
def test_save_refuses_the_name_of_a_folder(fitted, tmp_path, ending):
    with pytest.raises(ValueError, match="names a folder"):
        fitted["gaussian_cells"].save(f"{tmp_path}/{ending}")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning")
@pytest.mark.parametrize(
    "name", ["poisson_members", "gaussian_polygons", "poisson_covariates", "gaussian_bounds"]
)
def test_corruption_of_the_arrays_gives_an_error_or_a_working_model(path, rng, name):
    data, refusals = sample(name, 2), 0
    size = struct.unpack_from("<Q", data, 16)[0]
    header, whole = json.loads(data[32 : 32 + size]), np.frombuffer(data[32 + size : -32], "<f8")
    ends = len(whole) - np.cumsum(
        [0, *(np.prod(x, dtype=int) for x in reversed(header["arrays"].values()))]
    )
    for end, begin in itertools.pairwise(ends):
        for number in rng.choice(ODD_NUMBERS, 4, replace=False):
            numbers = whole.copy()
            numbers[rng.integers(begin, end)] = number
            path.unlink(missing_ok=True)
            path.write_bytes(pack(header, numbers, 2))
            try:
                gp = sqlgp.load(path)
            except ValueError:
                refusals += 1
                continue
            table = gp.summary_
            assert np.isfinite(
                gp.predict_latent(table.locations, covariates=table.covariates)
            ).all()
    assert refusals or name == "gaussian_bounds"  # most of which are never read


def test_save_says_what_is_wrong_with_its_target_or_its_model(fitted, tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fitted["gaussian_cells"].save(tmp_path / "absent" / "model")
    with pytest.raises(ValueError, match="not a regular file"):
        fitted["gaussian_cells"].save(tmp_path)
    with pytest.raises(ValueError, match="not fitted"):
        sqlgp.SummaryGP().save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
