"""The Gaussian posterior of a table by period: at its occasions, and in any one period."""

import os
import threading
from collections import OrderedDict
from functools import partial
from typing import Any, cast

import numpy as np

from sqlgp._covariance import PeriodModel, Sums
from sqlgp._data.periods import by_period
from sqlgp._data.pooling import Runs
from sqlgp._mean import Mean
from sqlgp._parameters import Values
from sqlgp._predictor.latent import Field, Latent, Shares
from sqlgp._runtime import limits
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats, Integers
from sqlgp._settings import Form
from sqlgp._solvers import SOLVERS, Joint, PeriodPosterior, PeriodView, Posterior, Targets, resolve
from sqlgp._support import Support


class Period:
    """All that is kept for one period. Each part is made when it is first needed."""

    def __init__(self, whole: "PeriodLatent", time: float) -> None:
        self._whole, self.time = whole, time
        self.predictor = Once[Any]()

    @cached_property
    def _at_places(self) -> tuple[Floats, Floats]:
        panel = self._whole.model.calendar.in_period(self.time, self._whole.model.m)
        with blas_threads(1):
            return self._whole.in_time.at_places(panel)

    @cached_property
    def field(self) -> Field:
        """Of every fitted place, with its effects, for the whole posterior's `with_trend`."""
        return self._whole.as_field(*self._at_places)

    @cached_property
    def latent(self) -> Latent:
        whole, model = self._whole, self._whole.model.in_space
        name = resolve("auto", model.m, whole.form.n_neighbors)
        solver = partial(
            SOLVERS[name], model, whole.in_time.covariance.axes, whole.form.n_neighbors
        )
        view = PeriodView(whole.in_time, self.time, self._at_places, model, solver)
        return Latent(cast(Posterior, view), whole.mean_terms, whole.values.in_one_period.amplitude)


class _Kept:
    """The periods that were asked about last. A copy starts with none."""

    def __init__(self, most: int) -> None:
        self._most, self._periods = most, OrderedDict[float, Period]()
        self._locks: dict[int, threading.Lock] = {}  # by process: a fork may copy one held

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, (self._most,)

    def get(self, whole: "PeriodLatent", time: float) -> Period:
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            period = self._periods.get(time) or self._periods.setdefault(time, Period(whole, time))
            self._periods.move_to_end(time)
            while len(self._periods) > self._most:
                self._periods.popitem(last=False)
        return period


def _bytes_of_a_period(m: int, c: int) -> int:
    """At most: the factor and the tiles, or Vecchia's arrays, and the records of the cells."""
    of_places = 4 * m * m + 32_000 * m if m <= limits.AUTO_EXACT_PLACES else 2_000 * m
    return of_places + 200 * c * m + 2_000_000


class PeriodLatent(Latent):
    """Its `places` are those of the occasions. Targets are answered by a `period`, or as sums."""

    def __init__(
        self, posterior: Posterior, mean: Mean, values: Values, model: PeriodModel, form: Form
    ) -> None:
        super().__init__(posterior, mean, values.amplitude)
        self.in_time, self.model = cast(PeriodPosterior, posterior), model
        self.mean_terms, self.values, self.form = mean, values, form
        self._kept = _Kept(
            max(limits.PERIOD_BYTES // _bytes_of_a_period(model.m, mean.n_columns), 1)
        )
        self.unit = values.in_one_period.amplitude / values.amplitude

    def period(self, time: float) -> Period:
        return self._kept.get(self, float(time))

    def as_field(self, means: Floats, variance: Floats) -> Field:
        return Field(self._level + self._root * means[0], variance, means[1:])

    def at_occasions(self, every: Support, place: Integers, time: Floats) -> Field:
        """At some of these places, of which the first are the fitted ones, with their effects."""
        n, is_fitted = len(place), place < self.model.m
        found = Field(np.empty(n), np.empty(n), np.empty((self.n_directions, n)))

        def put(rows: Integers, field: Field) -> None:
            for whole, part in zip(found, field, strict=True):
                whole[..., rows] = part

        if (rows := np.flatnonzero(is_fitted)).size:
            panel = self.model.calendar.panel(place[rows].astype(np.int32), time[rows])
            with blas_threads(1):
                put(rows, self.as_field(*self.in_time.at_places(panel)))
        others = np.flatnonzero(~is_fitted)
        for when, some in by_period(time[others]):
            mean, variance, kriged = self.period(when).latent.fields(
                every.take(place[others[some]])
            )
            own = self.unit * (variance + kriged[-1] ** 2), self.unit**0.5 * kriged[:-1]
            put(others[some], Field(mean, *own))
        return found

    def joint_with(self, others: Support, time: Floats | None, place: Integers) -> Joint:
        assert time is not None
        return self.in_time.joint_with(
            self.model.calendar.panel(place.astype(np.int32), time), others
        )

    def _inner_of(self, correlations: Floats) -> Floats:
        return self.unit * super()._inner_of(correlations)

    def _jointly(self, sums: Sums, shares: Shares) -> tuple[Floats, Floats, Floats]:
        """A sum of several periods has an entry of `shares` for each of its pieces."""
        assert shares.time is not None
        time = np.empty(sums.n)
        time[shares.of_sum] = shares.time
        if np.array_equal(time[shares.of_sum], shares.time):
            return self.in_time.jointly(Targets(sums, time, *shares[:4]))
        each, add = np.arange(len(shares.time)), sums.runs.sums
        pieces = Targets(sums.of_pieces(each, Runs(each)), shares.time, each, *shares[1:4])
        means, matrix, own = self.in_time.jointly(pieces)
        return add(means), add(add(matrix).T), add(own)

    def field_of_sums(self, sums: Sums, shares: Shares) -> tuple[Floats, Floats, Floats]:
        def work(begin: int, end: int) -> Floats:
            some = np.arange(begin, end)
            means, matrix, own = self._jointly(sums.take(some), shares.take(some))
            return np.vstack([np.maximum(matrix.diagonal(), 0), own, means[1:]])

        with blas_threads(1):  # Vecchia's answer for a sum would depend on those beside it
            found = np.hstack(run_blocks(work, sums.n, 32 if self.form.solver == "exact" else 1))
        return found[0], found[2:], found[1]

    def covariance_of_sums(
        self, sums: Sums, shares: Shares, covariates: Floats | None
    ) -> tuple[Floats, Floats]:
        with blas_threads():
            means, matrix, own = self._jointly(sums, shares)
        return self._with_loadings(matrix, means, covariates), self._inner_of(own)
