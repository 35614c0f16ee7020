"""The benchmark programs on tiny problems. Nothing here depends on how long anything takes."""

import json
import math
import sys

import numpy as np
import pytest

import sqlgp
from bench import covariates, harness, scaling, scoring
from bench.accuracy import predictors
from bench.job import __main__ as job
from bench.peers import __main__ as command
from bench.peers import libraries, measure, plan, present
from bench.peers.problems import Case
from bench.periods import __main__ as periods
from bench.report import MISSING, Target, duration, table
from bench.serving import __main__ as serving


class Absent(libraries.Reference):
    name, package = "GPy", "a_package_that_is_not_installed"


class Wrong(libraries.Reference):
    name = "scikit-learn"

    def make_predictor(self, parameters, with_std):
        return super().make_predictor(parameters * (1, 1.01, 1), with_std)


@pytest.fixture
def california(data_file):
    data_file("california_housing.csv")


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(harness, "isolated", lambda function, *args: function(*args))


@pytest.mark.usefixtures("california", "in_process")
def test_every_row_is_measured_and_written_as_table_json_and_chart(tmp_path):
    names = ["LAPACK", "reference", "scikit-learn", "pandas"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "KERNELS", ("laplacian",))
        command.main(["--quick", "--results", str(tmp_path), "--libraries", *names])
    timings = json.loads((tmp_path / "peers.json").read_text())["timings"]
    assert {timing["library"] for timing in timings} == {"sqlgp", *names}
    assert all(timing["status"] == "ok" and "seconds" in timing for timing in timings)
    text = (tmp_path / "peers.md").read_text(encoding="utf-8")
    assert all(f"| {check.work} |" in text for check in plan.checks(plan.ROWS, plan.QUICK))
    assert (tmp_path / "peers.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("california", "in_process")
def test_a_missing_peer_and_a_wrong_answer_are_reported_and_not_timed(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "LIBRARIES", (libraries.Sqlgp, Wrong, Absent))
    with pytest.raises(SystemExit, match="answers differ"):
        command.main(["--quick", "--only", "row", "--results", str(tmp_path)])
    timings = json.loads((tmp_path / "peers.json").read_text())["timings"]
    assert {(t["library"], t["status"], "seconds" in t) for t in timings} == {
        ("sqlgp", "ok", True),
        ("scikit-learn", measure.DIFFERS, False),
        ("GPy", MISSING, False),
    }
    text = (tmp_path / "peers.md").read_text(encoding="utf-8")
    assert f"| {MISSING} |" in text
    assert f"| {measure.DIFFERS} |  | at least 12x: not measured |" in text


@pytest.mark.usefixtures("california")
def test_ratios_are_against_the_fastest_peer_and_the_floor():
    _, peers, floor, *_ = plan.objective(plan.QUICK, "laplacian")
    seconds = {"sqlgp": 1.0, "scikit-learn": 9.0, "GPy": 4.0, "LAPACK": 0.5}
    timings = {(name, peers.baseline): measure.Timing(s) for name, s in seconds.items()}
    timings["GPyTorch", peers.baseline] = measure.Timing(status=MISSING)
    first, second = present.targets([peers, floor], timings).splitlines()[2:]
    assert "(GPy; GPyTorch missing) | 4 s | 4x as fast | at least 4x: met" in first
    assert "2x the time | at most 1.2x: **missed**" in second


@pytest.mark.usefixtures("california")
def test_libraries_are_timed_in_processes_of_their_own(monkeypatch):
    monkeypatch.setattr(libraries.Sqlgp, "mean", None, raising=False)  # would fail in this one
    case = Case("mean", cell_size=1.6, points=10)
    assert measure.measure({libraries.Sqlgp: [case]}, 0.001)["sqlgp", case].status == "ok"


@pytest.mark.parametrize("answer", [([1.0, 2.1],), ([1.0, math.nan],), ([1.0],), ()])
def test_answers_that_are_off_absent_or_misshapen_do_not_agree(answer):
    expected = (np.array([1.0, 2.0]),)
    assert measure.agree(expected, expected)
    assert not measure.agree(answer, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")
def test_peak_memory_counts_an_array_that_was_freed_but_no_earlier_one():
    np.ones(30_000_000)
    assert scaling.cost(lambda: np.ones(10_000_000).sum()).extra == pytest.approx(80e6, rel=0.1)


def test_scoring_tables_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(scoring, "isolated", lambda function, *args: function(*args))
    scoring.main(["--quick", "--only", "vecchia", "--results", str(tmp_path)])
    assert "| 289 | 3,000 |" in (tmp_path / "scoring" / "vecchia.md").read_text(encoding="utf-8")


def test_the_table_of_thin_classes_is_written(tmp_path):
    covariates.main(["--quick", "--only", "thin", "--results", str(tmp_path)])
    assert "| poisson |" in (tmp_path / "covariates" / "thin.md").read_text(encoding="utf-8")


def test_serving_tables_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(serving, "QUICK", serving.QUICK._replace(cells=()))
    serving.main(["--quick", "--only", "start", "far", "areas", "--results", str(tmp_path)])
    assert "| 144 cells, rates |" in (tmp_path / "serving" / "start.md").read_text(encoding="utf-8")
    assert "| 20 areas |" in (tmp_path / "serving" / "areas.md").read_text(encoding="utf-8")


def test_the_whole_job_names_the_peers_that_are_absent(tmp_path, monkeypatch, data_file):
    data_file("tables/index.csv")
    for peer in "mgcv", "gpboost":
        monkeypatch.setattr(f"bench.job.peers.has_{peer}", lambda: False)
    job.main(["--quick", "--only", "real", "large", "--results", str(tmp_path)])
    text = (tmp_path / "job" / "real.md").read_text(encoding="utf-8")
    assert "| scotland_lip | poisson | 56 |" in text
    assert "R with mgcv is not installed" in text
    assert "| A fit of rates |" in (tmp_path / "job" / "large.md").read_text(encoding="utf-8")


def test_the_tables_on_periods_are_written(tmp_path, monkeypatch, data_file):
    data_file("periods/ohio_lung.csv")
    monkeypatch.setattr("bench.periods.sections.isolated", lambda function, *args: function(*args))
    monkeypatch.setattr("bench.periods.peers.has_in_r", lambda package: False)
    monkeypatch.setattr("bench.periods.peers.has_gpboost", lambda: False)
    periods.main(["--quick", "--results", str(tmp_path)])
    expected = {
        "deviance": "| Michigan, ages summed | hold_last | 72 |",
        "peers": "| at least 30.0x | not measured |",
        "large": "| Spain, simulated | 72 |",
        "longer": "| 30 periods |",
        "scoring": "| vecchia | 12 | mean and std |",
        "coverage": "| Forecasts 5 ahead |",
    }
    for part, line in expected.items():
        assert line in (tmp_path / "periods" / f"{part}.md").read_text(encoding="utf-8")


def test_scaling_tables_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(scaling, "isolated", lambda function, *args: function(*args))
    scaling.main(["--quick", "--only", "groups", "million", "--results", str(tmp_path)])
    assert "m = 400" in (tmp_path / "scaling" / "groups.md").read_text(encoding="utf-8")
    assert "m = 3,025" in (tmp_path / "scaling" / "million.md").read_text(encoding="utf-8")


def test_lookup_gives_the_own_cell_by_the_rule_of_summarize_or_else_the_nearest():
    summary = sqlgp.summarize([32.6, 32.7, 33.0], [1, 1, 4], cell_size=0.4, origin=32.54)
    X = np.array([[32.54], [32.93], [32.94], [33.34]])
    np.testing.assert_allclose(predictors.lookup(summary, X), [1, 1, 4, 4])


def test_tables_show_figures_targets_and_verdicts():
    target = Target(0.93, 0.97, "{:.0%}")
    rows = [[1200, duration(0.0123), *target.judge(value)] for value in (0.95, 0.98, math.nan)]
    assert table("abcde", rows).splitlines()[2:] == [
        "| 1,200 | 12.3 ms | 95% | 93% to 97% | met |",
        "| 1,200 | 12.3 ms | 98% | 93% to 97% | **missed** |",
        "| 1,200 | 12.3 ms | missing | 93% to 97% | not measured |",
    ]
