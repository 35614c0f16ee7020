"""The public data, read in place and split in the same way for every method."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import sqlgp

Array = NDArray[np.float64]

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "bench" / "results"
OUTPUTS = "MedInc", "HouseAge", "AveRooms", "AveBedrms", "Population", "AveOccup", "MedValue"
CALIFORNIA_ORIGIN = 32.54, -124.35  # the south-west corner of the paper's domain
TRAINING_ROWS = 10_000
_SATELLITE_PIXEL = 0.009274  # degrees


class Split(NamedTuple):
    """Training and held-out rows, and the corner from which cells are laid."""

    X: Array
    y: Array
    X_test: Array
    y_test: Array
    origin: tuple[float, float] = (0, 0)

    def summarize(self, cell_size: float) -> sqlgp.Summary:
        return sqlgp.summarize(self.X, self.y, cell_size=cell_size, origin=self.origin)

    def error(self, predicted: Array) -> float:
        """Held-out RMSE over the standard deviation."""
        return rmse(predicted, self.y_test) / float(self.y_test.std())


def rmse(a: Array, b: Array | float) -> float:
    return float(np.sqrt(np.mean((a - b) ** 2)))


def data_file(name: str) -> Path:
    return Path(os.environ.get("SQLGP_DATA", ROOT.parent / "shared" / "data")) / name


@functools.cache
def _read(path: Path, names: tuple[str, ...]) -> Array:
    if not path.is_file():
        raise SystemExit(f"{path} is missing; set SQLGP_DATA to the folder that holds it.")
    with path.open() as file:
        header = file.readline().strip().split(",")
        table = np.loadtxt(file, delimiter=",", usecols=[header.index(name) for name in names])
    table.flags.writeable = False
    return table


def columns(file: str, *names: str) -> Array:
    """Some numeric columns of one of the CSV files, as a matrix."""
    return _read(data_file(file), names)


def _shuffled(table: Array, seed: int, n: int, n_test: int | None = None) -> Split:
    """Train on n random rows of (x1, x2, y), and hold out `n_test` others or all the rest."""
    rows = table[np.random.default_rng(seed).permutation(len(table))]
    return _split(rows[:n], rows[n:][:n_test])


def _split(train: Array, test: Array) -> Split:
    return Split(train[:, :2].copy(), train[:, 2].copy(), test[:, :2].copy(), test[:, 2].copy())


def california(output: str, seed: int, n: int = TRAINING_ROWS) -> Split:
    """One output of the 20,640 census blocks, by latitude and longitude."""
    table = columns("california_housing.csv", "Latitude", "Longitude", output)
    return _shuffled(table, seed, n)._replace(origin=CALIFORNIA_ORIGIN)


def terrain(seed: int) -> Split:
    """Elevations from matplotlib's sample, in pixel coordinates."""
    from matplotlib.cbook import get_sample_data

    with get_sample_data("jacksboro_fault_dem.npz") as sample:
        elevation = sample["elevation"]
    pixels = np.indices(elevation.shape).reshape(2, -1).T + 0.5
    return _shuffled(np.column_stack([pixels, elevation.ravel()]), seed, *[TRAINING_ROWS] * 2)


def _satellite() -> tuple[Array, NDArray[np.bool_]]:
    table = columns("heaton_satellite.csv", "lon", "lat", "temp", "train")
    pixels = (table[:, :2] - table[:, :2].min(axis=0)) / _SATELLITE_PIXEL + 0.5
    return np.column_stack([pixels, table[:, 2]]), table[:, 3] == 1


def satellite(seed: int) -> Split:
    """Land temperatures in pixel coordinates, split at random."""
    return _shuffled(_satellite()[0], seed, *[TRAINING_ROWS] * 2)


def satellite_clouds(seed: int, n: int | None = TRAINING_ROWS) -> Split:
    """The study's split, which holds out what clouds would hide; n rows of each side, or all."""
    table, train = _satellite()
    sides = table[train], table[~train]
    if n is not None:
        rng = np.random.default_rng(seed)
        sides = tuple(rng.permutation(side)[:n] for side in sides)
    return _split(*sides)


def hemlock(seed: int) -> Split:
    """Whether a forest stand has hemlock, by position in km; half is held out."""
    table = columns("michigan_hemlock.csv", "x_km", "y_km", "present")
    return _shuffled(table, seed, len(table) // 2)
