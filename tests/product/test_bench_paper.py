"""`python -m bench.paper` on a small synthetic table."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("matplotlib")
pytest.importorskip("tqdm")
pytest.importorskip("threadpoolctl")

from bench.data import CALIFORNIA_ORIGIN, california
from bench.paper import approximation, baselines, comparison, prediction, published, toy
from bench.paper.__main__ import main


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """Run the command on 600 made-up rows, with its results in `tmp_path`."""
    rng = np.random.default_rng(0)
    X = (CALIFORNIA_ORIGIN + rng.uniform(0, 3.1, (600, 2))).round(2)
    y = 3 + np.sin(2 * X[:, 0]) + np.cos(2 * X[:, 1]) + rng.uniform(-0.3, 0.3, len(X))
    table = tmp_path / "california_housing.csv"
    np.savetxt(table, np.c_[X, y], delimiter=",", header="Latitude,Longitude,MedInc", comments="")
    monkeypatch.setenv("SQLGP_DATA", str(tmp_path))
    monkeypatch.setattr(prediction, "N_TRAIN", 400)
    monkeypatch.setattr(approximation, "N_TRAIN", 80)
    common = f"--outputs MedInc --baseline-trials 0 --results {tmp_path}".split(maxsplit=5)
    return lambda options: main(common + options.split())


def saved(directory):
    return [json.loads(path.read_text()) for path in sorted(directory.glob("*.json"))]


def test_prediction_tables_report_the_saved_errors_beside_the_papers(bench, tmp_path, capsys):
    bench("--only prediction --trials 1")
    printed, records = capsys.readouterr().out, saved(tmp_path / "prediction")
    assert len(records) == 4
    for r in records:
        theirs = published.PREDICTION[r["cell_size"], r["output"], r["family"]][2][0]
        assert r["error"] < 0.5
        assert f"{r['error']:.3f} ({theirs:.3f} ± " in printed
    assert (tmp_path / "prediction.md").read_text(encoding="utf-8") in printed


def test_an_interrupted_run_resumes_without_repeating_work(bench, tmp_path, monkeypatch):
    measure, calls = prediction.measure, []

    def interrupted_once(**job):
        calls.append(job)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return measure(**job)

    monkeypatch.setattr(prediction, "measure", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        bench("--only prediction --trials 1")
    assert len(saved(tmp_path / "prediction")) == 2
    bench("--only prediction --trials 1")
    assert len(calls) == 5
    assert calls[3] == calls[2]
    bench("--only prediction --trials 2")
    assert [job["trial"] for job in calls[5:]] == [1] * 4


def test_approximation_improves_with_finer_cells(bench, tmp_path):
    bench("--only approximation --trials 1")
    errors = np.array([record["errors"] for record in saved(tmp_path / "approximation")])
    assert errors.shape == (2, 6)
    assert np.all(errors[:, -1] < errors[:, 0] / 5)


def test_toy_model_draws_both_figures_and_improves_with_more_groups(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(toy, "X", toy.X[::9])
    monkeypatch.setattr(toy, "GROUPS", (5, 50))
    bench("--only toy --trials 1")
    for name in ("toy-eta.png", "toy-errors.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    assert [r["mean"][1] < r["mean"][0] for r in saved(tmp_path / "toy-errors")] == [True] * 6
    for r in saved(tmp_path / "toy-eta"):
        assert np.all(np.less(r["eta_at_start"], r["eta"]))


def test_baselines_see_the_same_cells_as_sqlgp(bench):
    data = california("MedInc", 0, 400)
    centres, count = np.unique(baselines.cell_centres(data, 0.4), axis=0, return_counts=True)
    summary = data.summarize(0.4)
    order = np.lexsort(summary.locations.T[::-1])
    assert_allclose(summary.locations[order], centres, rtol=1e-12)
    assert_allclose(summary.count[order], count)


def test_only_clearly_worse_figures_are_bold():
    assert comparison.beside([0.9, 1.0], (0.9, 0.03), 2) == "0.95 ± 0.07 (0.90 ± 0.03)"
    assert comparison.beside([0.97], (0.9, 0.03), 2) == "**0.97** (0.90 ± 0.03)"


def test_missing_data_is_reported_before_any_work(bench, tmp_path, capsys):
    (tmp_path / "california_housing.csv").unlink()
    with pytest.raises(SystemExit):
        bench("--trials 1")
    assert "set SQLGP_DATA" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
