"""Files that are damaged or forged. FUZZ=n repeats the random ones n times, with other seeds."""

import contextlib
import itertools
import os
import pickle
import struct
import tracemalloc

import numpy as np
import pytest

import sqlgp
from sqlgp._api import migration  # noqa: F401  # so that no peak of memory counts its import
from sqlgp._runtime import limits
from tests.model_files import SAMPLES, pack, sample, unpack
from tests.models.generate import FAMILIES, periods

FIRST_CASES = sorted(path.stem for path in (SAMPLES / "format1").glob("*.sqlgp"))
SECOND_CASES = "poisson_members", "gaussian_polygons", "poisson_covariates", "gaussian_bounds"
ODD_NUMBERS = [0, -1, 0.5, 3, 1e-320, 1e-200, 1e-30, 1e30, 1e200, 1e308, float("inf"), float("nan")]
ODD_ENTRIES = [None, True, "", "vecchia", "lonlat", "poisson", [], [[1]], [1, 2], {}, 10**400]
every_seed = pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ", 1))))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.sqlgp"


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
    header, columns, _ = unpack(sample())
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
        (12_000, "exact", "12,000 places.*allow_large"),
        (3_000, "vecchia", "1,500 neighbours.*allow_large"),
        (30_000, "exact", "the limit is 25,000"),
    ],
)
def test_small_file_cannot_start_a_huge_factorisation(path, rng, m, solver, message):
    header = unpack(sample())[0]
    header["summary"].update(rows=m, has_variance=False, cell_size=None)
    header["arguments"]["n_neighbors"], header["fitted"]["solver"] = 1500, solver
    path.write_bytes(pack(header, rng.uniform(1, 2, (6, m))))
    assert peak_while_refusing(path, message) < 20e6


def test_a_whole_file_cannot_make_every_call_huge(path, rng):
    held = {"amplitude": 1, "length_scale": 0.1, "nugget": 0.1, "dispersion": 1}
    sqlgp.SummaryGP(solver="vecchia", **held).fit(rng.random((1500, 1)), rng.random(1500)).save(
        path
    )
    header, columns, arrays = unpack(path.read_bytes())
    header["arguments"]["n_neighbors"] = 1000
    path.write_bytes(pack(header, columns, arrays, 3))
    assert peak_while_refusing(path, "1,000 neighbours.*allow_large") < 5e6


def test_a_large_model_loads_when_allowed_or_when_its_file_is_whole(path, monkeypatch):
    gp = sqlgp.load(SAMPLES / "format3" / "gaussian_cells.sqlgp")
    monkeypatch.setattr(limits, "LOADED_PLACES", 10)
    gp.save(path, compact=True)
    with pytest.raises(ValueError, match="allow_large=True"):
        sqlgp.load(path)
    assert sqlgp.load(path, allow_large=True).solver_ == "exact"
    gp.save(path)
    assert sqlgp.load(path).solver_ == "exact"


def test_the_limit_on_loading_counts_pairs_of_a_place_and_a_period(path, rng, monkeypatch):
    X, period = rng.uniform(size=(6, 2)).repeat(4, axis=0), np.tile(np.arange(4), 6)
    sqlgp.SummaryGP().fit(X, rng.normal(size=24), period=period).save(path)
    monkeypatch.setattr(limits, "LOADED_PLACES", 10)
    with pytest.raises(ValueError, match="allow_large=True"):
        sqlgp.load(path)
    assert sqlgp.load(path, allow_large=True).time_scale_ > 0


@pytest.mark.parametrize(
    ("entry", "value", "message"),
    [
        ("roughness", 2.5, "roughness must be at most 1"),
        ("length_scale", [1e-200], "out of all proportion"),
    ],
)
def test_a_value_that_no_fit_gives_is_refused(path, entry, value, message):
    header, columns, arrays = unpack(sample("periods", 3))
    header["fitted"][entry] = value
    path.write_bytes(pack(header, columns, arrays, 3))
    with pytest.raises(ValueError, match=message):
        sqlgp.load(path)


@pytest.mark.parametrize("has_appendix", [False, True])
def test_every_random_corruption_is_caught(path, rng, monkeypatch, has_appendix):
    whole = sample()
    if has_appendix:
        monkeypatch.setattr("sqlgp._api.container.LARGE", 30)
        sqlgp.load(SAMPLES / "format3" / "gaussian_cells.sqlgp").save(path)
        whole = path.read_bytes()
        assert len(whole) > 2 * struct.unpack_from("<Q", whole, 24)[0]
        assert sqlgp.load(path).converged_
    for trial in range(1000):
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


def forged(path, data, family=None):
    """The model in these bytes, or None if they are refused by name."""
    path.unlink(missing_ok=True)  # some file systems sync a file that is overwritten
    path.write_bytes(data)
    try:
        return sqlgp.load(path, family)
    except ValueError as error:
        if str(path) not in str(error):
            raise
    return None


def assert_finite(gp, name=""):
    X, known = gp.summary_.locations[:4], gp.summary_.covariates
    known = None if known is None else known[:4]
    assert np.isfinite(gp.predict_latent(X, True, covariates=known, **periods(gp, 4))).all(), name


def sections(entries):
    yield entries
    for entry in entries.values():
        if isinstance(entry, dict) and entry:
            yield from sections(entry)


@pytest.mark.filterwarnings("ignore::sqlgp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "version"), [*itertools.product(FIRST_CASES, [1, 2, 3]), ("periods", 3)]
)
@every_seed
def test_a_false_header_or_column_gives_an_error_or_a_working_model(path, seed, name, version):
    rng, refusals, odd = np.random.default_rng(seed), 0, ODD_NUMBERS + ODD_ENTRIES
    for trial in range(100):
        header, columns, arrays = unpack(sample(name, version))
        arrays = {key: x for key, x in arrays.items() if not key.startswith("predictor.")}
        entries = rng.choice(list(sections(header[rng.choice(["arguments", "summary", "fitted"])])))
        number = ODD_NUMBERS[rng.integers(len(ODD_NUMBERS))]
        if trial % 3 == 0:
            columns.flat[rng.integers(columns.size)] = number
        elif trial % 10 == 1:
            header["fitted"]["length_scale"][0] = number
        elif trial % 10 == 2:
            del entries[rng.choice(list(entries))]
        else:
            entries[rng.choice(list(entries))] = odd[rng.integers(len(odd))]
        gp = forged(path, pack(header, columns, arrays, version), FAMILIES.get(name))
        if gp is None:
            refusals += 1
        else:
            assert_finite(gp)
    assert 30 < refusals < 100


@pytest.mark.parametrize(
    ("name", "array", "change", "message"),
    [
        ("poisson_members", "nodes.weights", lambda x: 1, "nodes.weights.*shape"),
        ("poisson_members", "start", lambda x: x + 1e9, "prior mean of every slope"),
        ("gaussian_polygons", "areas.vertices", lambda x: x * [2e8, 1], "takes degrees"),
        ("gaussian_polygons", "predictor.places.listed", lambda x: x + 20, "out of range"),
        ("poisson_members", "predictor.places.order", lambda x: x + 1, "whole numbers under 200"),
        ("periods", "period", np.negative, "periods of a place are not in order"),
        ("periods", "period", lambda x: x + np.arange(60) / 60, "differ in their period"),
        ("periods", "period", lambda x: x * 1e9, "no date is so many days off"),
        ("poisson_cells", "group_of_row", lambda x: x // 2, "leaves out a group"),
        ("poisson_covariates", "place_of_group", np.flip, "does not number the places"),
        ("poisson_tiles", "predictor.posterior.tiles.near", lambda x: x + 1, "out of range"),
        ("poisson_tiles", "predictor.posterior.tiles.tiles", np.flipud, "out of range"),
        ("poisson_tiles", "predictor.posterior.tiles.mean.blocks", lambda x: x[:-1], "cut short"),
        (
            "poisson_tiles",
            "predictor.posterior.tiles.rest.terms",
            lambda x: x + 999,
            "out of range",
        ),
        (
            "poisson_tiles",
            "predictor.shifts.far.orders",
            lambda x: x + 25,
            "whole numbers under 25",
        ),
        ("gaussian_vecchia", "predictor.posterior.near.ranks", np.negative, "whole numbers"),
        ("gaussian_cells", "predictor.posterior.factor", lambda x: x * np.nan, "not finite"),
    ],
)
def test_a_false_array_is_refused_without_allocating(path, name, array, change, message):
    header, columns, arrays = unpack(sample(name, 3))
    path.write_bytes(pack(header, columns, arrays | {array: change(arrays[array])}, 3))
    assert peak_while_refusing(path, message) < 5e6


def changes_of(rng):
    def one_entry(x, numbers=ODD_NUMBERS):
        x = x.copy()
        x.flat[rng.integers(max(x.size, 1), size=min(x.size, 1))] = rng.choice(numbers)
        return x

    def scaled(x):
        with np.errstate(all="ignore"):
            return x * rng.choice(ODD_NUMBERS)

    def one_index(x):
        return one_entry(x, [x.size, x.max(initial=0) + 1, x.max(initial=0), 2**31 - 1, 1, 0])

    def shuffled(x):
        return rng.permutation(x) if x.ndim else x

    of_entries = [one_entry, scaled, one_index, shuffled]
    return of_entries, [np.ravel, np.sum, np.transpose, lambda x: x.ravel()[1:], lambda x: x[None]]


@pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning")
@pytest.mark.parametrize(
    ("name", "version"), [*itertools.product(SECOND_CASES, [2, 3]), ("periods", 3)]
)
@every_seed
def test_a_false_array_of_a_fit_gives_an_error_or_a_working_model(path, seed, name, version):
    (header, columns, arrays), refusals = unpack(sample(name, version)), 0
    arrays = {key: x for key, x in arrays.items() if not key.startswith("predictor.")}
    for key, array in arrays.items():
        for change in itertools.chain(*changes_of(np.random.default_rng([seed, refusals]))):
            gp = forged(path, pack(header, columns, arrays | {key: change(array)}, version))
            if gp is None:
                refusals += 1
            else:
                assert_finite(gp, key)
    assert refusals >= 3 * len(arrays)


def use(gp):
    """Every way into the compiled core. Numbers that are false but finite may give any answer."""
    table = gp.summary_
    low, span = table.locations.min(axis=0), np.ptp(table.locations, axis=0)
    X = np.vstack([table.locations[::3] + 0.1, low + np.outer([-0.3, -0.7, 1.4, 3], span)])
    X = np.clip(X, -90, None) if gp.metric == "lonlat" else np.vstack([X, low + 1e6])
    more = {} if table.covariates is None else {"covariates": table.covariates[[0] * len(X)]}
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        gp.predict(X, True, **more)
        gp.predict_groups(True)
        gp.predict_latent(X, return_cov=True, **more)
        if table.areas is not None:
            gp.predict(table.areas, True)
        gp.predict_interval(X[:1], count=9, **{key: x[:1] for key, x in more.items()})


@pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        "gaussian_tiles",
        "poisson_tiles",
        "gaussian_vecchia",
        "poisson_covariates",
        "poisson_members",
        "gaussian_polygons",
    ],
)
@every_seed
def test_a_false_array_of_a_predictor_is_refused_or_stays_within_bounds(path, seed, name):
    (header, columns, arrays), rng = unpack(sample(name, 3)), np.random.default_rng(seed)
    of_entries, of_shapes = changes_of(rng)
    keys, outcomes = [key for key in arrays if key.startswith("predictor.")], []
    for key in keys:
        for change in (*rng.choice(of_entries, 2, replace=False), rng.choice(of_shapes)):
            gp = forged(path, pack(header, columns, arrays | {key: change(arrays[key])}, 3))
            outcomes.append(gp is None)
            if gp is not None:
                use(gp)
    assert 0.15 < np.mean(outcomes) < 0.85


@pytest.mark.filterwarnings("ignore::sqlgp.SqlgpWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["poisson_tiles", "gaussian_vecchia", "poisson_members"])
@every_seed
def test_a_predictor_under_another_fit_is_refused_or_stays_within_bounds(path, seed, name):
    rng, refusals = np.random.default_rng(seed), 0
    for trial in range(60):
        header, columns, arrays = unpack(sample(name, 3))
        if trial % 3 == 0:
            del arrays[rng.choice(list(arrays))]
        elif trial % 3 == 1:
            columns.flat[rng.integers(columns.size)] = rng.choice(ODD_NUMBERS)
        else:
            entries = rng.choice(list(sections(header))[1:])
            entries[rng.choice(list(entries))] = (ODD_NUMBERS + ODD_ENTRIES)[rng.integers(23)]
        if (gp := forged(path, pack(header, columns, arrays, 3))) is None:
            refusals += 1
        else:
            use(gp)
    assert 25 < refusals < 60
