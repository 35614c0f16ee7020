"""Covariates and periods that lie far outside the fitted range."""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._core import rows
from sqlgp._data.classes import Names
from sqlgp._data.periods import Periods
from sqlgp._runtime.types import Floats

_FAR = 2.0  # widths of that range
_AHEAD = 20  # periods, which are never far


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


def far_period(given: Periods, fitted: Floats) -> str | None:
    """A warning for the first period that is far from these two or more rising times."""
    first, last = fitted[0], fitted[-1]
    room = (last - first) * max(_FAR, _AHEAD / (len(fitted) - 1))
    row, _ = rows.first_outside(given.time[:, None], np.array([[first - room], [last + room]]))
    if row < 0:
        return None
    far, begin, end = given._replace(time=np.array([given.time[row], first, last])).titles()
    return (
        f"period reaches {far}, but the model was fitted only from {begin} to {end}, so the "
        "answers there are just the long-run level. Check for other units."
    )
