import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sqlgp._core import kernels

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Runs an example in an empty folder, and returns what it printed and its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args)])
        variables = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out, variables

    yield run
    plt.close("all")


def test_quickstart_rebuilds_the_terrain_and_is_least_sure_in_the_gap(run_example):
    printed, variables = run_example("quickstart.py")
    error = float(re.search(r"held-out RMSE: ([\d.]+)", printed)[1])
    assert error < 0.3 * variables["terrain"].std()
    assert variables["gap"][variables["std"].argmax()]
    assert f"instruction set: {kernels.selected()}" in printed
    assert plt.imread("quickstart.png").std() > 0.1


def test_california_beats_the_figures_in_the_paper(run_example, data_file):
    printed, _ = run_example("california.py", data_file("california_housing.csv"))
    errors = dict(line.split() for line in printed.splitlines()[1:])
    assert float(errors["MedValue"]) <= 0.84
    assert float(errors["HouseAge"]) <= 0.90


def test_disease_map_finds_the_simulated_hot_spot(run_example):
    run_example("disease_map.py")
    areas = np.genfromtxt("disease_map.csv", delimiter=",", names=True)
    worst = areas[areas["rate"].argmax()]
    assert np.hypot(worst["lon"] - 9, worst["lat"] - 50.5) < 1
    assert worst["low"] < 3e-3 < worst["high"]
    assert plt.imread("disease_map.png").std() > 0.1


def test_disease_map_gives_areas_without_events_a_positive_interval(run_example, data_file):
    columns = "--events", "deaths74", "--exposure", "births74"
    printed, _ = run_example("disease_map.py", data_file("nc_sids.csv"), *columns)
    areas = np.genfromtxt("disease_map.csv", delimiter=",", names=True)
    assert "667 observed" in printed
    assert len(areas) == 100
    assert areas["raw"].min() == 0
    assert np.all((areas["low"] > 0) & (areas["low"] < areas["rate"]))
    assert np.all(areas["rate"] < areas["high"])
