import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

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
    _, variables = run_example("disease_map.py")
    areas = pd.read_csv("disease_map.csv")
    worst = areas.rate.argmax()
    assert variables["polygons"][worst].distance(shapely.Point(9, 50.5)) < 1
    assert areas.low[worst] < 3e-3 < areas.high[worst]
    assert areas.chance_above[worst] > 0.99 > 0.01 > areas.chance_above.min()
    assert areas.raw.isna().sum() > 50
    assert plt.imread("disease_map.png").std() > 0.1


def test_disease_map_gives_areas_without_events_a_positive_interval(run_example, data_file):
    table = pd.read_csv(data_file("us_county_covid_deaths.csv")).query("state == 'Alaska'")
    table.to_csv("alaska.csv")
    printed, _ = run_example("disease_map.py", "alaska.csv", data_file("us_counties.geojson"))
    areas = pd.read_csv("disease_map.csv")
    assert "no boundary: ['02158']" in printed
    assert len(areas) == len(table) - 1
    assert areas.raw.min() == 0
    assert np.all((areas.low > 0) & (areas.low < areas.rate) & (areas.rate < areas.high))


def test_trends_finds_the_simulated_rise_and_forecasts_it(run_example):
    _, variables = run_example("trends.py")
    areas = pd.read_csv("trends.csv")
    assert variables["polygons"][areas.ratio.argmax()].centroid.x > 10
    assert areas.chance_rose.max() > 0.99
    assert np.all((areas.low < areas.forecast) & (areas.forecast < areas.high))
    assert plt.imread("trends.png").std() > 0.1


def test_trends_shows_lung_cancer_rising_in_ohio(run_example, data_file):
    table = pd.read_csv(data_file("periods/ohio_lung.csv"))
    table["count"] = table["count"].astype(str).mask(table["count"].between(1, 9), "<10")
    table[table.year % 5 == 3].to_csv("ohio.csv")
    printed, variables = run_example(
        "trends.py", "ohio.csv", data_file("periods/ohio_counties.geojson")
    )
    areas = pd.read_csv("trends.csv")
    assert "forecast for 1989" in printed
    hidden = variables["events"].isna()
    assert hidden.any()
    assert np.allclose((variables["hidden"][1] * variables["exposure"])[hidden], 9)
    assert len(areas) == 88
    assert 1.5 < areas.ratio.median() < 2.5


def test_insurance_prices_cover_the_claims_and_follow_the_risk(run_example):
    run_example("insurance.py")
    policies = pd.read_csv("insurance.csv")
    for price in policies.price, policies.tweedie_price:
        assert price.sum() == pytest.approx(policies.amount.sum(), rel=0.02)
        young, old = price.groupby(policies.age > 25).mean()
        assert young / old == pytest.approx(np.exp(0.5), rel=0.1)
    assert plt.imread("insurance.png").std() > 0.1
