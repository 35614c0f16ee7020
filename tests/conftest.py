import os
from pathlib import Path

import numpy as np
import pytest

from sqlgp._core import kernels

ROOT = Path(__file__).resolve().parents[1]


def pytest_configure(config):
    # Workers that each have BLAS threads spin on one another's cores, and take twice as long.
    # The tests of threads raise the limit for themselves.
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data_file():
    """Finds a file of the public data. Without it a test skips, except in CI, where it fails."""

    def find(name):
        path = Path(os.environ.get("SQLGP_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.is_file():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"{name} not found; set SQLGP_DATA to the folder that holds it")
        return path

    return find


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def without_tiles(monkeypatch):
    """Makes the exact solver take the direct sum, whatever the number of groups."""
    monkeypatch.setattr("sqlgp._solvers.tiles.Tiles.prepare", lambda *_: False)


@pytest.fixture
def without_ceiling(monkeypatch):
    """Leaves a rate log-normal, whatever its table supports."""
    monkeypatch.setattr("sqlgp._likelihoods.log_link.LogLink.with_ceiling", lambda self, *_: self)


@pytest.fixture(params=kernels.available())
def instruction_set(request):
    """Runs a test once on each instruction set of this CPU."""
    before = kernels.selected()
    kernels.select(request.param)
    yield request.param
    kernels.select(before)
