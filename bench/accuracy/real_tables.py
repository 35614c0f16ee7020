"""The real tables of every kind, and how a prediction for one is scored."""

import csv
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from bench import data
from bench.data import Array

FAMILIES = {
    "counts": "poisson",
    "areal_counts": "poisson",
    "proportions": "bernoulli",
    "positive": "gamma",
    "amounts_with_zeros": "tweedie",
    "continuous": "gaussian",
}
PEERS = {"idw": "Inverse distance", "mgcv": "mgcv", "gpboost": "GPBoost"}


class Table(NamedTuple):
    name: str
    family: str
    cell_size: float | None
    peers: dict[str, float]  # the held-out score of each that ran
    X: Array
    values: Array
    count: Array
    covariates: Array | None
    fold: Array

    @property
    def best_peer(self) -> float:
        return min(self.peers.values())

    def folds(self) -> list[NDArray[np.bool_]]:
        """The rows that each holds out."""
        return [self.fold == k for k in np.unique(self.fold)]

    def mean(self, rows: Any = slice(None)) -> float:
        return float(np.average(self.values[rows], weights=self.count[rows]))

    def deviance(self, predicted: Array) -> float:
        """Summed over the rows, each times its count."""
        y = self.values
        if self.family == "gaussian":
            return float(self.count @ (y - predicted) ** 2)
        if self.family == "bernoulli":
            p = np.clip(predicted, 1e-4, 1 - 1e-4)
            return float(2 * self.count @ (xlogy(y, y / p) + xlogy(1 - y, (1 - y) / (1 - p))))
        mu = np.maximum(predicted, self.mean() / 1000)
        if self.family == "poisson":
            return float(2 * self.count @ (xlogy(y, y / mu) - y + mu))
        if self.family == "gamma":
            return float(2 * self.count @ (y / mu - 1 - np.log(y / mu)))
        return float(4 * self.count @ ((np.sqrt(y) - np.sqrt(mu)) ** 2 / np.sqrt(mu)))

    def score(self, held_out: Array) -> float:
        """The deviance, over that of the training folds' means. 1 is no skill."""
        constant = np.empty(len(held_out))
        for out in self.folds():
            constant[out] = self.mean(~out)
        return self.deviance(held_out) / self.deviance(constant)

    def excess(self, predicted: Array) -> float:
        """The error in the total, as a share of the total size of the values."""
        return float(self.count @ (predicted - self.values) / (self.count @ np.abs(self.values)))


@functools.cache
def tables() -> dict[str, Table]:
    index = data.data_file("tables/index.csv")
    if not index.is_file():
        raise SystemExit(f"{index} is missing; set SQLGP_DATA to the folder that holds tables/.")
    with index.open(encoding="utf-8") as file:
        return {entry["name"]: _read(entry) for entry in csv.DictReader(file)}


def _read(entry: dict[str, str]) -> Table:
    rows = np.genfromtxt(data.data_file(f"tables/{entry['name']}.csv"), delimiter=",", names=True)
    covariates = [rows[name] for name in rows.dtype.names if name.startswith("z_")]
    return Table(
        entry["name"],
        FAMILIES[entry["kind"]],
        float(entry["cell_size"]) if entry["cell_size"] else None,
        {name: float(entry[key]) for key, name in PEERS.items() if entry[key]},
        np.column_stack([rows["x"], rows["y"]]),
        rows["value"],
        rows["count"],
        np.column_stack(covariates) if covariates else None,
        rows["fold"],
    )
