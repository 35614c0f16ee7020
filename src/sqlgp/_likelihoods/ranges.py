"""Groups whose value is known only to lie in a range. Their likelihood is its probability.

That is log-concave, with a cliff at each closed end which may be far steeper than a cavity. So the
integral over the cavity is taken in panels, some of which follow the cliffs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.sites import Normal, Tilted
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.lazy import special
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats, Integers

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CLIFF = np.array([-6, -2.5, 0, 2.5, 6])  # where panels end, in widths from a cliff
_DROP = 24.0  # integrate until the log density has fallen by this much
_BLOCK = 150
_NARROWEST = 1e-5  # widths; a narrower range is integrated as its density
_LEAST = 1e-280  # probability that the special functions are trusted with
_STEP = 1e-4  # in the log dispersion, or in widths
_CUTS = 12  # of a panel, for quantiles


class Bounds(NamedTuple):
    """Which groups are bounded, and how."""

    rows: Integers
    low: Floats
    high: Floats
    are_alone: Flags | bool = False  # at their places


def events_are_whole(values: Floats, count: Floats) -> bool:
    """Whether these rates or proportions came from whole numbers of events."""
    events = values * count
    return bool(np.allclose(events, np.round(events), rtol=1e-12, atol=1e-6))


def check_bounds(family: BaseFamily, data: Pooled, bounds: Bounds) -> None:
    """Raise for the first row of a table whose bounds hold no possible value."""
    seen = ~np.isnan(data.values) & (data.count > 0)
    are_whole = events_are_whole(data.values[seen], data.count[seen])
    rows, low, high, _ = bounds
    for faulty, fault in family.check_ranges(low, high, data.count[rows], are_whole):
        for at in np.flatnonzero(faulty)[:1]:
            raise ValueError(f"The bounds ({low[at]:g}, {high[at]:g}) in row {rows[at]} {fault}.")


class _Edges(NamedTuple):
    """The thresholds of some ranges at one dispersion, and how steep the likelihood is there."""

    ends: Floats  # (2, n)
    widths: Floats  # (2, n)
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    dispersion: float
    log_factor: Floats  # undoes the widening of a very narrow range


class Ranges:
    """The bounded groups of a table. In `data`, each has a stand-in value within its range."""

    def __init__(self, family: BaseFamily, data: Pooled, bounds: Bounds, are_whole: bool) -> None:
        self.rows, self._family = bounds.rows, family
        # A range has the law that the fit gives a value: the exact one, or the plug-in's normal.
        self._sampling = family.sampling() if isinstance(family, ExactFamily) else None
        self._bounds, self._count = bounds, data.count[bounds.rows]
        self._stand_ins = data.values[bounds.rows]
        self._are_whole = are_whole

    def nearest(self, f: Floats) -> Floats:
        """The values within the bounds that these latent values fit best."""
        expected = self._family.inverse_link(f if self._family.is_linear else f.clip(-300, 300))
        return np.clip(expected, self._bounds.low, self._bounds.high)

    def _edges(self, some: slice | Integers, dispersion: float) -> _Edges:
        (_, low, high, _), n = self._bounds, self._count[some]
        ends = self._family.thresholds(low[some], high[some], n, dispersion, self._are_whole)
        if self._sampling is None:
            variance = dispersion * self._family.variance(self._stand_ins[some]) / n
            widths = np.sqrt([variance, variance])
        else:
            widths = self._sampling.width(
                np.nan_to_num(ends, posinf=0, neginf=0), n, np.full(len(n), dispersion)
            )
            widths = np.broadcast_to(widths, ends.shape)
        gap, least = ends[1] - ends[0], _NARROWEST * widths[0] + 1e-13 * np.abs(ends).min(axis=0)
        narrow, log_factor = gap < least, np.zeros(len(n))
        ends[1, narrow] = ends[0, narrow] + least[narrow]
        log_factor[narrow] = np.log(np.where(gap > 0, gap, 1)[narrow] / least[narrow])
        return _Edges(ends, widths, n, dispersion, log_factor)

    def _log_probability(self, edges: _Edges, at: Integers, f: Floats) -> Floats:
        """Of the ranges `at`, each at its own f, as a difference of the two smaller tails."""
        (low, high), widths = edges.ends[:, at], edges.widths[:, at]
        under, over = (low - f) / widths[0], (f - high) / widths[1]
        if self._sampling is None:
            larger = special.log_ndtr(-np.maximum(under, over))
            ratio = special.log_ndtr(np.minimum(under, over)) - larger
            return larger + np.log(-np.expm1(np.minimum(ratio, -1e-16))) + edges.log_factor[at]
        probability, is_above = np.zeros(len(f)), over > under
        for side, tail, ends in (
            (is_above, self._sampling.cdf, (high, low)),
            (~is_above, self._sampling.survival, (low, high)),
        ):
            for sign, end, if_open in zip((1, -1), ends, (1, 0), strict=True):
                probability[side & np.isinf(end)] += if_open
                rows = np.flatnonzero(side & np.isfinite(end))
                n, latent = edges.count[at[rows]], f[rows].clip(-600, 600)
                probability[rows] += sign * tail(
                    end[rows], latent, n, np.full(len(n), edges.dispersion)
                )
        beyond = np.minimum(-(np.maximum(under, over) ** 2) / 2, np.log(_LEAST))
        logs = np.where(probability > _LEAST, np.log(np.maximum(probability, _LEAST)), beyond)
        return logs + edges.log_factor[at]

    def _panels(self, edges: _Edges, cavity: Normal) -> Floats:
        """(n, k) sorted ends of panels, which cover all but a negligible part of the product."""
        mean, std = cavity.mean, np.sqrt(cavity.variance)
        nearest, reach = np.clip(mean, *edges.ends), np.sqrt(2 * _DROP) * std
        limits = np.array([np.minimum(mean, nearest) - reach, np.maximum(mean, nearest) + reach]).T
        cliffs = np.hstack(list(edges.ends[:, :, None] + edges.widths[:, :, None] * _CLIFF))

        def points(at: Integers, n_even: int) -> Floats:
            low, high = limits[at, :1], limits[at, 1:]
            even = low + (high - low) * np.linspace(0, 1, n_even)
            return np.sort(np.hstack([even, np.clip(cliffs[at], low, high)]), axis=1)

        at = every = np.arange(len(mean))
        for _ in range(30):
            f = points(at, 13)
            density = self._log_probability(edges, at.repeat(f.shape[1]), f.ravel())
            density = density.reshape(f.shape) - ((f - mean[at, None]) / std[at, None]) ** 2 / 2
            high: Flags = density > density.max(axis=1, keepdims=True) - _DROP
            inner = np.where(high, f, np.inf).min(axis=1), np.where(high, f, -np.inf).max(axis=1)
            before = np.ptp(limits[at], axis=1)
            limits[at, 0] = np.where(f < inner[0][:, None], f, f[:, :1]).max(axis=1)
            limits[at, 1] = np.where(f > inner[1][:, None], f, f[:, -1:]).min(axis=1)
            if not len(at := at[np.ptp(limits[at], axis=1) < before / 2]):
                break
        return points(every, 6)

    def density(self, some: Integers, cavity: Normal, dispersion: float) -> tuple[Floats, Floats]:
        """(n, k) sorted nodes for some ranges, and the log of cavity times likelihood there."""
        edges = self._edges(some, dispersion)
        ends = self._panels(edges, cavity)
        f = ends[:, :-1, None] + np.diff(ends, axis=1)[..., None] * np.arange(_CUTS) / _CUTS
        f = np.column_stack([f.reshape(len(some), -1), ends[:, -1]])
        logs = self._log_probability(edges, np.arange(len(f)).repeat(f.shape[1]), f.ravel())
        squares = (f - cavity.mean[:, None]) ** 2 / cavity.variance[:, None]
        return f, logs.reshape(f.shape) - squares / 2

    def _rule(self, edges: _Edges, cavity: Normal) -> tuple[Floats, Floats, Runs, Floats]:
        """Nodes and their masses, a run of them for each range, and the log of the masses' unit."""
        ends = self._panels(edges, cavity)
        group, panel = np.nonzero(np.diff(ends, axis=1) > 0)
        start, half = ends[group, panel, None], np.diff(ends, axis=1)[group, panel, None] / 2
        f, runs = (start + half * (1 + _NODES)).ravel(), Runs(group.repeat(len(_NODES)))
        at, mean, variance = runs.number, *map(runs.spread, cavity)
        density = self._log_probability(edges, at, f) - (f - mean) ** 2 / (2 * variance)
        peak = np.maximum.reduceat(density, runs.starts)
        mass = (half * _WEIGHTS).ravel() * np.exp(np.maximum(density - runs.spread(peak), -200))
        return f, mass, runs, peak

    def _expect(self, some: slice, cavity: Normal, dispersion: float) -> Floats:
        family, edges = self._family, self._edges(some, dispersion)
        if self._sampling is None:  # the value's link is normal, and cut off sharply at the ends
            wider = Normal(cavity.mean, cavity.variance + edges.widths[0] ** 2)
            sharp = _NARROWEST * np.minimum(edges.widths, edges.ends[1] - edges.ends[0])
            f, mass, runs, _ = self._rule(edges._replace(widths=sharp), wider)
            values = family.inverse_link(f)
        else:
            # In an exponential family, a range moves the value's mean given f by its variance
            # times the slope of the range's log probability by that mean.
            f, mass, runs, _ = self._rule(edges, cavity)
            step = _STEP * np.minimum(runs.spread(edges.widths.min(axis=0)), 1)
            up, down = (self._log_probability(edges, runs.number, f + x) for x in (step, -step))
            mean = family.inverse_link(f := f.clip(-200, 200))
            variance = dispersion * family.variance_function(mean) / runs.spread(edges.count)
            values = mean + variance * (up - down) / (2 * step) / family.steepness(f)
        low, high = (end[some] for end in self._bounds[1:3])
        low = np.maximum(low, min(family.least, 0))
        values = np.clip(values, runs.spread(low), runs.spread(high))
        return runs.means(values, mass).clip(low, high)

    def _integrate(
        self, some: slice, cavity: Normal, dispersion: float, on_data_scale: bool, with_slope: bool
    ) -> Floats:
        f, mass, runs, peak = self._rule(self._edges(some, dispersion), cavity)
        at = runs.number
        x = self._family.inverse_link(f) if on_data_scale else f
        first, slope = runs.means(x, mass), np.zeros(len(peak))
        if with_slope:
            up, down = (
                self._log_probability(self._edges(some, dispersion * np.exp(step)), at, f)
                for step in (_STEP, -_STEP)
            )
            slope = runs.means(up - down, mass) / (2 * _STEP)
        log_mass = peak + np.log(runs.sums(mass) / np.sqrt(2 * np.pi * cavity.variance))
        return np.array([log_mass, first, runs.means((x - runs.spread(first)) ** 2, mass), slope])

    def _in_blocks(self, cavity: Normal, of_block: Callable[[slice, Normal], Floats]) -> Floats:
        def work(begin: int, end: int) -> Floats:
            some = slice(begin, end)
            mean, variance = cavity.mean[some], cavity.variance[some]
            return of_block(some, Normal(mean, np.maximum(variance, (1e-13 * mean) ** 2)))

        with allow_underflow():
            return np.hstack(run_blocks(work, len(self.rows), _BLOCK))

    def tilted(
        self, cavity: Normal, dispersion: float, on_data_scale: bool, with_slope: bool
    ) -> Tilted:
        """For the cavities of these groups. What is expected is the slope by log dispersion."""
        rest = dispersion, on_data_scale, with_slope
        return Tilted(*self._in_blocks(cavity, lambda at, own: self._integrate(at, own, *rest)))

    def expected_values(self, cavity: Normal, dispersion: float) -> Floats:
        """The mean of each hidden value, given its bounds and its cavity."""
        return self._in_blocks(cavity, lambda at, own: self._expect(at, own, dispersion))
