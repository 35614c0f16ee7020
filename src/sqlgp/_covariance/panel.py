"""Occasions: places in periods."""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._data.pooling import Runs
from sqlgp._runtime.types import Floats, Indices, Integers

_MOST_KNOTS = 1000  # of the trend, whose work is cubic in them


class Panel(NamedTuple):
    place: Indices
    time: Floats
    trend_time: Floats  # the same, unless the periods are so many that the trend pools them

    def take(self, rows: Indices | Integers | slice) -> "Panel":
        return Panel._make(part[rows] for part in self)

    def joined(self, others: "Panel") -> "Panel":
        return Panel._make(np.append(self[at], others[at]) for at in range(3))


class Calendar(NamedTuple):
    """The fitted periods, and the knots at which the trend has its values."""

    times: Floats
    knots: Floats

    @classmethod
    def of(cls, time: Floats) -> Self:
        times = np.unique(time)
        some = np.linspace(0, len(times) - 1, min(len(times), _MOST_KNOTS)).round().astype(int)
        return cls(times, times[some])

    def panel(self, place: Indices, time: Floats) -> Panel:
        knots, trend_time = self.knots, time
        if len(knots) < len(self.times):
            nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, time)]
            trend_time = np.where((knots[0] < time) & (time < knots[-1]), nearest, time)
        return Panel(np.asarray(place, np.int32), np.ascontiguousarray(time), trend_time)

    def in_period(self, time: float, m: int = 1) -> Panel:
        """The first m places at one time. One is enough to ask about the trend."""
        return self.panel(np.arange(m, dtype=np.int32), np.full(m, time))


def series_of(keys: Floats, time: Floats) -> Runs:
    """A run of occasions for each place, from the keys of their places."""
    is_new = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
    if not (is_new[1:] | (np.diff(time) > 0)).all():
        raise ValueError("The periods of a place are not in order.")
    return Runs(np.cumsum(is_new) - 1)
