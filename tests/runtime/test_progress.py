import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sqlgp
from sqlgp._runtime import progress as _progress


@pytest.fixture
def summary(rng):
    x = rng.uniform(0, 6, 2000)
    return sqlgp.summarize(x, np.sin(x) + rng.normal(0, 0.3, len(x)), cell_size=0.2)


@pytest.fixture
def without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)


def test_nothing_is_printed_by_default(summary, capfd):
    sqlgp.SummaryGP().fit(summary).predict(np.ones((50_000, 1)), return_std=True)
    assert capfd.readouterr() == ("", "")


def test_verbose_draws_tqdm_bars_on_standard_error(summary, capsys):
    sqlgp.SummaryGP(verbose=True, n_threads=2).fit(summary).predict(np.ones((50_000, 1)))
    out, err = capsys.readouterr()
    assert not out
    assert re.search(r"fit: [1-9]\d* evaluations \[", err)
    assert re.search(r"predict: 100%.*50000/50000", err)


def test_verbose_prints_lines_without_tqdm(summary, capsys, without_tqdm):
    sqlgp.SummaryGP(verbose=True, n_threads=2).fit(summary).predict(np.ones((50_000, 1)))
    out, err = capsys.readouterr()
    assert not out
    assert re.search(r"^fit: [1-9]\d* evaluations$", err, re.MULTILINE)
    assert err.endswith("predict: 50,000 of 50,000 rows\n")


def test_lines_come_at_most_once_a_second(capsys, monkeypatch, without_tqdm):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with _progress.progress(True, "work", "steps", 10) as advance:
        for _ in range(10):
            clock.now += 0.25
            advance(1)
    assert capsys.readouterr().err.splitlines() == [f"work: {n} of 10 steps" for n in (4, 8, 10)]


def test_verbose_changes_no_result(summary):
    X = np.linspace(0, 6, 3000)[:, None]
    quiet, loud = (sqlgp.SummaryGP(verbose=v).fit(summary).predict(X, True) for v in (False, True))
    np.testing.assert_array_equal(loud, quiet)


def test_warning_has_its_own_class_and_points_at_the_caller():
    with pytest.warns(sqlgp.BoundaryWarning) as caught:
        sqlgp.SummaryGP(family="poisson", method="sql").fit([[0], [1], [2]], [0, 2, 3], count=9)
    assert [warning.filename for warning in caught] == [__file__]
