"""The problems that every library is given: California house values, summarized by cells."""

import functools
from typing import NamedTuple

import numpy as np

import sqlgp
from bench import data
from bench.data import Array

ALL_ROWS = 20_640


class Case(NamedTuple):
    """One piece of work on one problem."""

    work: str  # the method of a library that sets it up
    kernel: str = "laplacian"
    cell_size: float = 0.4
    points: int = 0  # to predict at, or to summarize
    length_scale: float = 1.0  # in degrees, where it is not learned
    rows: int = ALL_ROWS
    # Only sqlgp is asked to vary the rest.
    threads: int | None = None
    method: str = "sql"
    family: str = "gaussian"


@functools.cache
def _split(rows: int) -> data.Split:
    return data.california("MedValue", 0, rows)


class Problem:
    """The model ``amplitude * k + nugget * I + diag(noise)``, with the noise known."""

    def __init__(self, case: Case) -> None:
        self.case, self.split = case, _split(case.rows)
        self.summary = summary = self.split.summarize(case.cell_size)
        self.m, self.locations, self.count = len(summary), summary.locations, summary.count
        self.prior_mean = float(np.average(summary.values, weights=self.count))
        self.centred = summary.values - self.prior_mean
        squares = np.nansum((self.count - 1) * summary.variance)
        self.dispersion = float(squares / (self.count.sum() - self.m))
        self.noise = self.dispersion / self.count
        # Amplitude, length scale and nugget: scaled to the data, and so also the peers' start.
        spread = float(self.centred.var())
        self.parameters = np.array([spread, case.length_scale, 0.1 * spread])
        self.theta = np.log(self.parameters)
        self.bounds = self.theta[:, None] + np.log([1e-6, 1e4])

    def queries(self) -> Array:
        """Points around the census blocks."""
        rng, X = np.random.default_rng(0), self.split.X
        return rng.normal(X[rng.integers(len(X), size=self.case.points)], 0.05)

    def raw_rows(self) -> tuple[Array, Array]:
        """Rows to summarize, spread over a square the size of California."""
        rng = np.random.default_rng(0)
        return rng.uniform(0, 10, (self.case.points, 2)), rng.normal(size=self.case.points)

    def covariance(self, amplitude: float, length_scale: float, nugget: float) -> Array:
        K = sqlgp.reference.gram(self.locations, self.locations, self.case.kernel, length_scale)
        return amplitude * K + nugget * np.eye(self.m)

    def log_likelihood(self, parameters: Array) -> float:
        """Q by the reference formula, at an amplitude, length scale, nugget and dispersion."""
        K = self.covariance(*parameters[:3])
        return sqlgp.reference.Q(K, parameters[3] / self.count, self.centred)
