"""A saved model decides nothing again, and a whole file leaves nothing to make."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

import sqlgp
from sqlgp._predictor.shifts import Shifts
from sqlgp._solvers import SOLVERS, Sketch
from tests.model_files import SAMPLES
from tests.models.generate import COMPACT, FAMILIES, intervals, results

FILES = sorted((SAMPLES / "format3").glob("*.sqlgp"))
WHOLE = [file for file in FILES if file.stem not in COMPACT]

EVERY_CALL = """
import sys, sqlgp
for path in sys.argv[1:]:
    gp = sqlgp.load(path)
    table = gp.summary_
    X = table.locations[:3] + [[0.1], [-2], [-20]]
    more = {} if table.covariates is None else {"covariates": table.covariates[:3]}
    more |= {} if table.period is None else {"period": table.period[:3]}
    gp.predict(X, True, **more), gp.predict_groups(True), gp.leave_one_out()
    gp.predict_interval(X, count=30, **more), gp.sample(X, **more)
    if table.areas is not None:
        gp.predict_interval(table.areas, count=30), gp.sample(table.areas)
print(*sys.modules)
"""


def modules_after(files):
    command = [sys.executable, "-c", EVERY_CALL, *files]
    return subprocess.check_output(command, text=True).split()


def test_scoring_a_whole_file_imports_neither_scipy_nor_the_fit(tmp_path, rng):
    four_axes = sqlgp.Summary(
        np.indices([2] * 4).reshape(4, -1).T, rng.gamma(3, size=16), 9, None, 1
    )
    sqlgp.SummaryGP(family="tweedie").fit(four_axes).save(tmp_path / "model")
    loaded = modules_after([*WHOLE, tmp_path / "model"])
    assert "sqlgp._predictor" in loaded
    assert not [
        name for name in loaded if name.startswith(("scipy", "sqlgp._fitting", "sqlgp._problem"))
    ]


def test_a_compact_file_neither_decides_nor_optimises():
    loaded = modules_after([file for file in FILES if file.stem in set(COMPACT) - set(FAMILIES)])
    assert "sqlgp._core.linalg" in loaded
    assert not {"scipy.optimize", "sqlgp._fitting", "sqlgp._problem"} & set(loaded)


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize("file", WHOLE, ids=lambda file: file.stem)
def test_a_whole_file_leaves_nothing_to_make(monkeypatch, file):
    for solver in SOLVERS.values():
        forbid(monkeypatch, solver, "condition")
    forbid(monkeypatch, sqlgp._solvers.tiles, "_grow")
    forbid(monkeypatch, sqlgp._solvers.mosaic, "_divide")
    forbid(monkeypatch, sqlgp._model.fit, "pool_groups")
    forbid(monkeypatch, Sketch, "_make")
    forbid(monkeypatch, Shifts, "_solve")
    gp = sqlgp.load(file)
    assert np.isfinite(intervals(gp)["interval_of_rows"]).all()
    assert np.isfinite([*gp.predict_groups(True), *gp.leave_one_out()]).all()


def test_a_first_call_for_one_row_makes_what_later_ones_need(monkeypatch, rng):
    cells = np.indices((11, 11)).reshape(2, -1).T + 0.5
    gp = sqlgp.SummaryGP(family="poisson").fit(cells, rng.poisson(5, 121), cell_size=1)
    gp.predict(cells[:1], True)
    forbid(monkeypatch, Sketch, "_make")
    forbid(monkeypatch, Shifts, "_solve")
    X = np.vstack([rng.uniform(-wide, 11 + wide, (300, 2)) for wide in (0, 11, 100, 1e5)])
    assert np.isfinite(gp.predict(X, True)).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["means", "rates", "slopes", "sphere", "three axes", "areas"])
def test_both_forms_give_the_fitted_answers_to_the_last_bit(tmp_path, rng, solver, kind):
    shape = (5, 5, 5) if kind == "three axes" else (11, 11)
    cells = np.indices(shape).reshape(len(shape), -1).T + 0.5
    rows = cells.repeat(6, axis=0) + rng.uniform(-0.5, 0.5, (6 * len(cells), len(shape)))
    y, known = rng.poisson(np.exp(1 + np.sin(rows[:, 0] / 2))), rng.normal(size=(len(rows), 1))
    table = sqlgp.summarize(rows, y, cell_size=1, covariates=known if kind == "slopes" else None)
    if kind == "areas":
        areas = sqlgp.Areas.from_points(rows, np.arange(len(rows)) // 6)
        table = sqlgp.Summary(areas, table.values, 6 * (np.arange(121) % 9 > 0), table.variance)
    family, metric = (
        "gaussian" if kind == "means" else "poisson",
        "lonlat" if kind == "sphere" else "euclidean",
    )
    gp = sqlgp.SummaryGP(family=family, solver=solver, metric=metric, n_neighbors=10).fit(table)
    X = np.vstack([rng.uniform(-wide, 11 + wide, (40, len(shape))) for wide in (0, 11, 70)])

    def answers(model, order):
        more = {"covariates": known[order]} if kind == "slopes" else {}
        found = (
            *model.predict(X[order], True, **more),
            *model.predict_interval(X[order], count=9, **more),
        )
        return np.array(found)[:, np.argsort(order)]

    expected = answers(gp, np.arange(len(X)))
    for compact in False, True:
        gp.save(tmp_path / "model", compact=compact)
        loaded = sqlgp.load(tmp_path / "model")
        assert_array_equal(answers(loaded, np.array([77]))[:, 0], expected[:, 77])
        assert_array_equal(answers(loaded, rng.permutation(len(X))), expected)
        np.testing.assert_equal(results(loaded), results(gp))


@pytest.mark.parametrize("solver", SOLVERS)
def test_saving_changes_no_answer_around_the_globe(tmp_path, rng, solver):
    cells = 4 * np.indices((10, 10)).reshape(2, -1).T + 2.0
    gp = sqlgp.SummaryGP(family="poisson", metric="lonlat", solver=solver)
    gp.fit(cells, rng.poisson(30 * np.exp(np.sin(cells[:, 0] / 9))), cell_size=4)
    X, unsaved = 4 * np.indices((90, 44)).reshape(2, -1).T + [1.0, -87], copy.deepcopy(gp)
    gp.save(tmp_path / "model")
    for model in gp, sqlgp.load(tmp_path / "model"):
        assert_array_equal(model.predict(X), unsaved.predict(X))


def test_one_cell_and_vast_polygons_survive(tmp_path):
    boxes = sqlgp.Areas.from_polygons(
        shapely.box(np.arange(4) * 1e30, 0, np.arange(1, 5) * 1e30, 1e30)
    )
    for gp, X in (
        (sqlgp.SummaryGP(solver="vecchia").fit([[2.5]], [1.0], count=5, cell_size=1), [[7.5]]),
        (sqlgp.SummaryGP().fit(boxes, [1, 2, 4, 3], count=5), [[1e29, 1e29]]),
    ):
        for compact in False, True:
            gp.save(tmp_path / "model", compact=compact)
            assert_array_equal(sqlgp.load(tmp_path / "model").predict(X, True), gp.predict(X, True))
