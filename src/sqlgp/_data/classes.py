"""What the columns of a table of covariates mean: numbers, or classes."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqlgp._data.pooling import Runs, sums_by
from sqlgp._runtime.types import Flags, Floats, Integers

Names: TypeAlias = tuple[str, ...] | None
NO_CLASS = -1  # the number of a class whose effect is 0


class Factor(NamedTuple):
    """A set of classes. One column holds their numbers or, if it is spread, each has a column."""

    name: str
    labels: tuple[Any, ...]
    column: int
    is_spread: bool

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + (len(self.labels) if self.is_spread else 1))


class Legend(NamedTuple):
    """Of the user's columns. Members have their classes spread, so that areas can average them."""

    names: Names = None
    classes: tuple[tuple[Any, ...] | None, ...] = ()  # of each column, if any has some; sorted
    is_spread: bool = False

    def name_of(self, at: int) -> str:
        return self.names[at] if self.names else str(at)

    @property
    def factors(self) -> list[Factor]:
        factors, column = [], 0
        for at, labels in enumerate(self.classes):
            if labels is not None:
                factors.append(Factor(self.name_of(at), labels, column, self.is_spread))
            column += len(labels) if labels and self.is_spread else 1
        return factors

    @property
    def coefficient_names(self) -> Names:
        """With an entry for each class."""
        if not self.classes:
            return self.names
        return tuple(
            name
            for at, labels in enumerate(self.classes)
            for name in (
                [self.name_of(at)]
                if labels is None
                else (f"{self.name_of(at)}={x}" for x in labels)
            )
        )

    @property
    def column_names(self) -> Names:
        """Of the table's columns."""
        return self.coefficient_names if self.is_spread else self.names

    def n_given(self, p: int) -> int:
        """How many columns the user has, if the table has p."""
        return len(self.classes) or p

    def are_numbers(self, p: int) -> Flags:
        """For each of the table's p columns."""
        flags = np.ones(p, dtype=bool)
        for factor in self.factors:
            flags[factor.columns] = False
        return flags

    def are_mixed(self, table: Floats | None, weights: Floats, runs: Runs) -> Flags:
        """Whether each run differs in a numbered class, so that its mean names none of them."""
        if table is None or self.is_spread or not self.classes:
            return np.zeros(len(runs.starts), dtype=bool)
        numbers = np.where(weights > 0, table[:, ~self.are_numbers(table.shape[1])].T, np.nan)
        low, high = (x.reduceat(numbers, runs.starts, axis=1) for x in (np.fmin, np.fmax))
        return np.asarray((low < high).any(axis=0))


class Indicators:
    """The (k, n) matrix with a 1 for each class that each of n rows has, which is never formed."""

    def __init__(self, covariates: Floats, factors: list[Factor]) -> None:
        sizes = [len(factor.labels) for factor in factors]
        self.k, firsts = sum(sizes), np.cumsum(sizes) - sizes
        self.numbers: list[Integers] = [
            covariates[:, factor.column].astype(np.int64) + first
            for factor, first in zip(factors, firsts, strict=True)
        ]

    def added(self, entries: Floats, rows: slice = slice(None)) -> Floats:
        """For some rows, the sum of the entries of their classes."""
        first, *others = (entries.take(number[rows], axis=0) for number in self.numbers)
        return sum(others, first)

    def _counted(self, others: list[Integers], width: int, weights: Floats) -> Floats:
        keys = np.concatenate([own * width + other for own in self.numbers for other in others])
        total = sums_by(keys, np.tile(weights, len(keys) // len(weights)), self.k * width)
        return total.reshape(self.k, width)

    def sums(self, weights: Floats) -> Floats:
        """(k,) over each class."""
        return sum((sums_by(x, weights, self.k) for x in self.numbers), np.zeros(self.k))

    def by_run(self, weights: Floats, runs: Runs) -> Floats:
        """(k, runs) over each class in each run."""
        return self._counted([runs.number], len(runs.starts), weights)

    def gram(self, weights: Floats) -> Floats:
        """(k, k) over each pair of classes."""
        return self._counted(self.numbers, self.k, weights)
