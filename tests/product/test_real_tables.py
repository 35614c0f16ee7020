"""A slice of the benchmark on real tables: one of each kind, and those that easily go wrong."""

import pytest

from bench.accuracy import real
from bench.accuracy.real_tables import tables

HARD = "dolphins", "colombia_malaria", "sic2004_joker", "rongelap", "scotland_lip", "mackerel_eggs"
OTHERS = "gambia_malaria", "meuse_zinc", "sole_eggs", "swiss_rain", "coal_ash"


@pytest.fixture(autouse=True)
def _needs_the_data(data_file):
    data_file("tables/index.csv")


@pytest.mark.parametrize("name", [*HARD, *OTHERS])
def test_held_out_places_are_near_the_best_peer_and_keep_their_total(name):
    found = real.held_out(tables()[name])
    assert real.OVER_PEER.holds(found.score / tables()[name].best_peer)
    assert real.TOTAL.holds(found.excess)
    assert not found.warned


@pytest.mark.parametrize("name", ["meuse_zinc", "scotland_lip", "mackerel_eggs"])
def test_covariates_do_no_harm(name):
    found = real.held_out(tables()[name], with_covariates=True)
    assert found.score < 1.05 * tables()[name].best_peer
    assert found.total_is_sound


@pytest.mark.parametrize("with_scatter", [False, True])
@pytest.mark.parametrize("name", ["dolphins", "colombia_malaria", "sic2004_joker", "fulmar"])
def test_cells_keep_up_with_lookup(name, with_scatter):
    ours, lookup = real.from_cells(tables()[name], with_scatter)
    if (name, with_scatter) == ("dolphins", False):
        assert real.OVER_LOOKUP.high < ours / lookup < 1.4
        pytest.xfail("totals alone cannot tell events that come in groups from places that differ")
    assert real.OVER_LOOKUP.holds(ours / lookup)


@pytest.mark.parametrize("name", ["scotland_lip", "germany_oral", "gorilla_nests"])
def test_smoothed_counts_beat_empirical_bayes(name):
    ours, theirs = real.thinned(tables()[name], [0])
    assert ours < theirs < 1


def test_the_chart_is_drawn(tmp_path):
    real.chart({"dolphins": 1.1, "fulmar": 0.9}, tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
