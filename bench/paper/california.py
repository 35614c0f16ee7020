"""The California housing data, split and gridded in the same way for every method."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._grid import Grid
from sqlgp._types import Floats

OUTPUTS = ("MedInc", "HouseAge", "AveRooms", "AveBedrms", "Population", "AveOccup", "MedValue")
# The south-west corner of the paper's domain. The paper does not say where its grid starts.
ORIGIN = (32.54, -124.35)


class Split(NamedTuple):
    """Training and test rows of one output."""

    X: Floats
    y: Floats
    X_test: Floats
    y_test: Floats


def data_file() -> Path:
    """Return where the table is expected."""
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    return Path(os.environ.get("SQLGP_DATA", default)) / "california_housing.csv"


@cache
def _table(path: Path) -> NDArray[np.void]:
    return np.genfromtxt(path, delimiter=",", names=True)


def split(output: str, n: int, trial: int) -> Split:
    """Shuffle the rows with the trial's number as the seed, and train on the first `n`."""
    table = _table(data_file())
    table = table[np.random.default_rng(trial).permutation(len(table))]
    X = np.column_stack([table["Latitude"], table["Longitude"]])
    y = np.array(table[output])
    return Split(X[:n], y[:n], X[n:], y[n:])


def cell_centres(X: Floats, cell_size: float) -> Floats:
    """Move each row to the centre of its cell."""
    grid = Grid(np.array(ORIGIN), np.full(2, cell_size))
    return grid.centres(grid.cells(X))


def rmse(a: Floats, b: Floats | float) -> float:
    """Return the root mean squared difference."""
    return float(np.sqrt(np.mean((a - b) ** 2)))
