"""The terms that a mean adds up. Each is a known part plus some columns times coefficients."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sqlgp._data.classes import NO_CLASS, Factor, Legend
from sqlgp._runtime.types import Floats

_BLOCK = 1 << 15


class Term(Protocol):
    """Its methods are asked about n groups, which have these covariates if the table has any."""

    @property
    def variance(self) -> float:
        """That of each coefficient, whose prior is normal about 0."""

    @property
    def width(self) -> int:
        """The number of columns."""

    def known(self, covariates: Floats | None) -> Floats | float: ...

    def spanned(self, n: int, covariates: Floats | None) -> Sequence[Floats]: ...


class Level(NamedTuple):
    """A constant with the prior N(`mean`, `variance`). At a variance of 0 it is held."""

    mean: float
    variance: float = 0.0

    @property
    def width(self) -> int:
        return int(self.variance > 0)

    def known(self, covariates: Floats | None) -> float:
        return self.mean

    def spanned(self, n: int, covariates: Floats | None) -> Sequence[Floats]:
        return [np.ones(n)] * self.width


class Slopes(NamedTuple):
    """The slopes are `start` + `basis` @ g, for independent g ~ N(0, `variance`).

    They multiply the covariates less `centre`. Directions in which the table does not vary are left
    out of the basis, and `unseen` is the prior variance that each slope has in those.
    """

    centre: Floats  # (p,)
    start: Floats  # (p,)
    basis: Floats  # (p, q)
    variance: float
    unseen: Floats  # (p,)

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    def spanned(self, n: int, covariates: Floats | None) -> Sequence[Floats]:
        assert covariates is not None
        return list(self.columns(covariates))

    def among(self, legend: Legend, p: int) -> "Slopes":
        """These slopes on the columns of numbers among p, with none on those of classes."""
        at, (centre, start, unseen) = legend.are_numbers(p), np.zeros((3, p))
        centre[~at], basis = 0 if legend.is_spread else NO_CLASS, np.zeros((p, self.width))
        centre[at], start[at], basis[at], unseen[at] = (
            self.centre,
            self.start,
            self.basis,
            self.unseen,
        )
        return Slopes(centre, start, basis, self.variance, unseen)

    def columns(self, covariates: Floats) -> Floats:
        """(q, n) what g multiplies."""
        out = np.empty((self.basis.shape[1], len(covariates)))
        for rows in in_blocks(len(covariates)):
            out[:, rows] = self.basis.T @ (covariates[rows] - self.centre).T
        return out

    def known(self, covariates: Floats | None) -> Floats:
        """(n,) what the prior's mean adds."""
        assert covariates is not None
        parts = [
            (covariates[rows] - self.centre) @ self.start for rows in in_blocks(len(covariates))
        ]
        return np.concatenate(parts)


class Classes(NamedTuple):
    """An effect for each class. Their variance is learned, and `variance` is its typical size."""

    factor: Factor
    variance: float

    @property
    def width(self) -> int:
        return len(self.factor.labels)

    def known(self, covariates: Floats | None) -> float:
        return 0.0

    def spanned(self, n: int, covariates: Floats | None) -> Sequence[Floats]:
        """None if the classes are numbered, since `Indicators` then stand for their columns."""
        assert covariates is not None
        return list(covariates[:, self.factor.columns].T.copy()) if self.factor.is_spread else []


def in_blocks(n: int) -> list[slice]:
    return [slice(begin, begin + _BLOCK) for begin in range(0, n, _BLOCK)]
