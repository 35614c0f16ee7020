import copy
import datetime
import json
import os
import pickle
import stat
import struct
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit, ndtr, ndtri

import sqlgp
from sqlgp._api.container import FORMAT
from sqlgp._runtime import limits
from tests.model_files import pack, sample, unpack
from tests.models.generate import FAMILIES, LOGIT, cases, intervals, periods, results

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


def reloaded(gp, path, compact=False, **options):
    gp.save(path, compact=compact)
    return sqlgp.load(path, **options)


def assert_same_model(copied, gp):
    X = gp.summary_.locations[:7] + 0.1
    ours, theirs = results(copied), results(gp)
    np.testing.assert_equal(ours | intervals(copied), theirs | intervals(gp))
    more = {} if gp.summary_.covariates is None else {"covariates": gp.summary_.covariates[:7]}
    more |= periods(gp, len(X))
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


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("compact", [False, True], ids=["whole", "compact"])
def test_loaded_model_does_all_that_the_fitted_one_does(fitted, path, name, compact):
    gp = fitted[name]
    loaded = reloaded(gp, path, compact, family=FAMILIES.get(name))
    assert_same_model(loaded, gp)
    first = path.read_bytes()
    loaded.save(path, compact=compact)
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
        " covariates=gp.summary_.covariates, period=gp.summary_.period).tolist()"
        " for gp in models]))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, *map(tmp_path.joinpath, BUILT_IN)]
    )
    for name, values in zip(BUILT_IN, json.loads(output), strict=True):
        gp, table = fitted[name], fitted[name].summary_
        more = {"covariates": table.covariates, "period": table.period}
        assert_array_equal(values, gp.predict(table.locations + 0.1, **more))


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
        # Its deviations rest on the local noise, which its release did not search to the end.
        for key in "predict", "predict_latent":
            assert_allclose(found[key][1], expected[key][1], rtol=3e-3)
            found[key][1] = expected[key][1]
    for key, value in expected.items():
        assert_allclose(found[key], value, rtol=1e-7, atol=1e-9, err_msg=key)


# How far the ends may move, as a share of the width, for the reasons in docs/format.md.
CORRECTED = {
    (1, "poisson_cells"): (0.1, 0.15),
    (1, "poisson_lonlat"): (0.15, 0.15),
    (1, "gaussian_anisotropic"): (1e-5, 0.02),
    (1, "gaussian_cells"): (1e-5, 0.005),
    (1, "gaussian_vecchia"): (1e-5, 0.005),
    (2, "bernoulli_vecchia_empty_rows"): (1e-3, 1e-6),
    (2, "gaussian_rotated"): (2e-3, 2e-3),
    (2, "gaussian_vecchia"): (1e-3, 1e-3),
    (2, "poisson_covariates"): (1e-6, 0.55),
}


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_files_give_the_intervals_of_their_release(version):
    recorded = json.loads((SAMPLES.parent / f"intervals{version}.json").read_text())
    for file in SAMPLES.with_name(f"format{version}").glob("*.sqlgp"):
        found = intervals(gp := sqlgp.load(file, FAMILIES.get(file.stem)))
        of_rows = 1e-5 if gp._model.fit.noise is None else 1e-3
        allowed = CORRECTED.get((version, file.stem), (1e-6, of_rows))
        for (key, ends), share in zip(recorded[file.stem].items(), allowed, strict=True):
            assert (np.abs(found[key] - ends) <= share * np.ptp(ends, axis=0)).all(), file


@pytest.mark.parametrize("name", CASES)
def test_a_fresh_fit_gives_its_golden_results(fitted, name):
    """They are those of the newest samples, within what the optimiser leaves open."""
    gp, file = fitted[name], SAMPLES.with_name(f"format{FORMAT}") / f"{name}.json"
    found, golden = results(gp) | intervals(gp), json.loads(file.read_text())
    assert abs(found["log_marginal_likelihood"] - golden["log_marginal_likelihood"]) < 0.01
    for key in "predict", "predict_latent", "predict_groups", "leave_one_out":
        (mean, std), (its_mean, its_std) = found[key], np.array(golden[key])
        assert (np.abs(mean - its_mean) < 0.02 * its_std).all(), key
        assert_allclose(std, its_std, rtol=0.01, err_msg=key)
    ends = golden["interval"]
    assert (np.abs(found["interval"] - ends) < 0.02 * np.ptp(ends, axis=0)).all()


@pytest.mark.parametrize("name", FIRST_CASES)
def test_a_model_of_format_1_stays_itself_when_saved_again(path, name):
    gp = sqlgp.load(SAMPLES / f"{name}.sqlgp", FAMILIES.get(name))
    for compact in False, True:
        assert_same_model(reloaded(gp, path, compact, family=FAMILIES.get(name)), gp)


def test_rows_at_one_point_stay_apart_in_a_model_of_format_1(path, rng):
    X, y = rng.uniform(0, 3, (6, 2)).repeat(2, axis=0), rng.normal(size=12)
    header = unpack(sample())[0]
    header["summary"].update(rows=12, has_variance=False, cell_size=None)
    header["fitted"].update(amplitude=1, length_scale=[2], nugget=0.3, dispersion=0.5, prior_mean=0)
    path.write_bytes(pack(header, np.array([*X.T, y, np.ones(12), y, np.ones(12)])))
    K = sqlgp.reference.gram(X, X, "laplacian", 2) + 0.3 * np.eye(12)
    expected = sqlgp.reference.posterior(K, np.full(12, 0.5), y, K, K)[0]
    assert_allclose(sqlgp.load(path).predict_groups(), expected, atol=1e-12)


def test_file_holds_the_documented_columns_and_arrays(fitted, path):
    gp = fitted["gamma_sql_labels"]
    gp.save(path, compact=True)
    (header, columns, arrays), table = unpack(path.read_bytes()), gp.summary_
    assert_array_equal(columns, [*table.locations.T, table.values, table.count, table.variance])
    assert arrays.keys() == {"group_of_row", "s", "v"}
    group = arrays["group_of_row"].astype(int)
    assert_allclose(
        [arrays["s"][group], arrays["v"][group]], [np.log(table.values), 1 / table.count]
    )
    assert header["fitted"]["amplitude"] == gp.amplitude_


def test_large_arrays_go_to_the_appendix(path, rng):
    gp = sqlgp.SummaryGP(amplitude=1, length_scale=9, nugget=0.1, dispersion=1)
    X = rng.uniform(0, 99, (800, 3))
    loaded = reloaded(gp.fit(X, rng.normal(size=800)), path)
    data = path.read_bytes()
    assert (
        unpack(data)[2]["predictor.posterior.factor"].nbytes
        > 2**21
        > struct.unpack_from("<Q", data, 24)[0]
    )
    assert_array_equal(loaded.predict(X + 1, True), gp.predict(X + 1, True))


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


def test_save_says_what_is_wrong_with_its_target_or_its_model(fitted, tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fitted["gaussian_cells"].save(tmp_path / "absent" / "model")
    with pytest.raises(ValueError, match="not a regular file"):
        fitted["gaussian_cells"].save(tmp_path)
    with pytest.raises(ValueError, match="not fitted"):
        sqlgp.SummaryGP().save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
