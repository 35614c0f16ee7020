"""Covariates that lie far outside the range on which their slopes were fitted."""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._core import rows
from sqlgp._data.classes import Names
from sqlgp._runtime.types import Floats

_FAR = 2.0  # widths of that range


class Reach(NamedTuple):
    fitted: Floats  # (2, p) the least and the greatest of each column
    limits: Floats  # (2, p) beyond which a value is far
    names: Names

    @classmethod
    def of(cls, fitted: Floats, names: Names) -> Self:
        low, high = fitted
        room = np.where(high > low, _FAR * (high - low), np.inf)  # a constant column has no slope
        return cls(fitted, np.array([low - room, high + room]), names)

    def doubt(self, covariates: Floats) -> str | None:
        """A warning for the first entry that is far. NaN is not."""
        row, column = rows.first_outside(covariates, self.limits)
        if row < 0:
            return None
        name, (low, high) = self.names[column] if self.names else column, self.fitted[:, column]
        return (
            f"Column {name!r} of covariates reaches {covariates[row, column]:.4g}, but was fitted "
            f"only from {low:.4g} to {high:.4g}, so nothing supports the answers there. Check for "
            "other units or a code for no data; or clip the column, or fit on its logarithm."
        )
