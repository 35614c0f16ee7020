"""What is too large is refused, with its size and an alternative, before memory is taken."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from sqlgp import Summary, SummaryGP
from sqlgp._runtime import limits
from tests.tables import HELD, QUERIES, every_method, every_setup, make_table


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


def repeated(n):
    return np.broadcast_to(QUERIES[0], (n, 2))


@pytest.fixture(scope="module", params=[None, 1], ids=["points", "cells"])
def million(request):
    locations = np.indices((1000, 1000)).reshape(2, -1).T
    return Summary(locations, np.ones(len(locations)), 3, cell_size=request.param)


@every_method
def test_the_exact_solver_refuses_a_million_groups_before_ordering_them(
    million, method, monkeypatch
):
    monkeypatch.delattr("sqlgp._grouping.sorting.spatial_order")
    message = r"solver='exact' on 1,000,000 places would need [\d,.]+ GB.*solver='vecchia'"
    with allocating_under(200), pytest.raises(ValueError, match=message):
        SummaryGP(method=method, solver="exact").fit(million)


@pytest.mark.parametrize(
    ("n_neighbors", "size"), [(5000, "5,000 neighbours"), (1000, "1,000,000,000 neighbours")]
)
def test_vecchia_refuses_too_many_neighbours(million, n_neighbors, size):
    with allocating_under(200), pytest.raises(ValueError, match=f"{size}.* GB.*Lower n_neighbors"):
        SummaryGP(n_neighbors=n_neighbors).fit(million)


def test_the_limit_counts_groups_after_pooling_and_without_empty_rows(monkeypatch):
    monkeypatch.setattr(limits, "EXACT_PLACES", 10)
    X, gp = (np.arange(22_000) % 11)[:, None], SummaryGP(solver="exact", **HELD)
    assert gp.fit(X, X, count=X > 0, cell_size=1).solver_ == "exact"
    with pytest.raises(ValueError, match="on 11 places"):
        gp.fit(X, X, cell_size=1)


@pytest.mark.parametrize(("limit", "solver"), [(28, "exact"), (27, "vecchia")])
def test_auto_is_exact_up_to_its_limit(monkeypatch, limit, solver):
    monkeypatch.setattr(limits, "AUTO_EXACT_PLACES", limit)
    assert SummaryGP(**HELD).fit(**make_table()).solver_ == solver


@every_setup
def test_joint_results_for_a_million_rows_are_refused(setup):
    gp = setup.fit(make_table(), **HELD)
    message = "1,000,000 rows would need 8,000.0 GB.*limit is 10,000.*return_std=True"
    with allocating_under(1):
        with pytest.raises(ValueError, match=message):
            gp.predict_latent(repeated(10**6), return_cov=True)
        with pytest.raises(ValueError, match=message):
            gp.sample(repeated(10**6))
        with pytest.raises(ValueError, match=r"6,000,000,000 values.* GB.*Draw in turns"):
            gp.sample(QUERIES, 10**9)


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_prediction_takes_little_memory_beyond_its_results(dtype):
    gp = SummaryGP(n_threads=2, **HELD).fit(**make_table())
    X = np.asfortranarray(repeated(10**6), dtype)
    with allocating_under(16 + 6):
        mean, std = gp.predict(X, return_std=True)
    assert mean.nbytes + std.nbytes == 16e6
