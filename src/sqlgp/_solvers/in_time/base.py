"""What either solver says of a table by period, given the mean's trend."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sqlgp._covariance import Occasions, Panel, Sums
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers.base import LeftOut, Trend
from sqlgp._solvers.joint import Joint
from sqlgp._support import Support


class Targets(NamedTuple):
    """Sums, each in one period, with an entry for each pair of a sum and an effect that it has."""

    sums: Sums
    time: Floats
    of_sum: Integers
    effect: Integers  # a number for it
    place: Indices  # the fitted place whose effect it is, or -1
    share: Floats

    def panel(self, covariance: Occasions) -> Panel:
        return covariance.calendar.panel(np.zeros(len(self.time), np.int32), self.time)

    def prior(self, covariance: Occasions) -> tuple[Floats, Floats]:
        """Their covariance without the trend, and each one's correlation in space with itself."""
        shared, order = np.zeros((self.sums.n,) * 2), np.argsort(self.effect, kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(self.effect[order])) + 1):
            shared[np.ix_(self.of_sum[some], self.of_sum[some])] += np.outer(
                *[self.share[some]] * 2
            )
        in_space, panel = covariance.space.among_sums(self.sums), self.panel(covariance)
        return covariance.cross(panel, in_space, shared, panel), in_space.diagonal()

    def cross(self, covariance: Occasions, occasions: Panel) -> Floats:
        """The same with some occasions."""
        places, number = np.unique(occasions.place, return_inverse=True)
        at = np.searchsorted(places, self.place).clip(0, len(places) - 1)
        shared, has = np.zeros((self.sums.n, len(places))), places[at] == self.place
        np.add.at(shared, (self.of_sum[has], at[has]), self.share[has])
        parts = (
            x.take(number, axis=1)
            for x in (covariance.space.cross_of_sums(self.sums, places), shared)
        )
        return covariance.cross(self.panel(covariance), next(parts), next(parts), occasions)


class PeriodPosterior(ABC):
    """As a `Posterior` for the occasions themselves. Targets have a period, and other methods."""

    converged, error = True, 1e-4

    def __init__(
        self, covariance: Occasions, trend: Trend, solution: Floats, jitter: float
    ) -> None:
        self.covariance, self.trend, self.solution, self.jitter = (
            covariance,
            trend,
            solution,
            jitter,
        )

    def in_period(self, time: float) -> tuple[Floats, Floats, Floats]:
        """The means in one period: (c, places) weights on C and effects, and (c, 1) trend."""
        covariance, when = self.covariance, np.array([time])
        shares, panel, runs = covariance.shares, covariance.panel, covariance.series
        R = shares.memory.between(when, panel.time)
        of_place = shares.of_place(R) + shares.passing * (panel.time == time)
        trend = covariance.trend_between(panel, covariance.calendar.in_period(time))
        sums = (runs.sums(self.solution * x) for x in (shares.of_field(R), of_place))
        return next(sums), next(sums), self.solution @ trend

    @abstractmethod
    def in_space(self, weights: Floats) -> Floats:
        """(c, places) C times these."""

    @abstractmethod
    def left_out(self, roughly: bool = False) -> LeftOut: ...

    @abstractmethod
    def at_places(self, targets: Panel, is_apart: bool = False) -> tuple[Floats, Floats]:
        """(c, n) the means and (n,) the variances of fitted places in any periods.

        If they are apart, the variances leave out the places' effects.
        """

    @abstractmethod
    def trend_variance(self, time: float) -> float:
        """In one period."""

    @abstractmethod
    def jointly(self, targets: Targets) -> tuple[Floats, Floats, Floats]:
        """(c, n) their means, their covariance, and each one's correlation in space with itself."""

    @abstractmethod
    def joint_with(self, others: Panel, places: Support) -> Joint:
        """Of the occasions and then others, which may lie at some further places."""
