"""The coordinates in which hyperparameters are optimised, their bounds, and the starts.

Everything is scaled to the data, so a fit takes the same steps in any units.
"""

import math
from collections.abc import Callable

import numpy as np

from sqlgp._families import Sites
from sqlgp._problem import AMPLITUDE, DISPERSION, LENGTHS, NUGGET, Problem
from sqlgp._types import Flags, Floats

# A learned nugget is at least this share of the amplitude, which keeps A factorable.
_LEAST_NUGGET = 1e-10
_LEAST_DISPERSION = 1e-12  # relative to its natural size
_AMPLITUDE_RANGE = 1e-8, 1e8  # relative to the spread of the values
_LONGEST = 1e3  # length scale, relative to the extent of the data


class SearchSpace:
    """x = log(parameter / unit + shift) for each learned hyperparameter.

    The shift lets the nugget reach 0 in finitely many steps, and keeps its slope from vanishing
    there, which is how a plain logarithm stalls. The bounds on the nugget and the dispersion are
    `hard`. The others only begin a penalty, so the optimiser may mix those coordinates freely.
    """

    def __init__(self, problem: Problem, sites: Sites) -> None:
        self._problem, layout, settings = problem, problem.layout, problem.settings
        held = settings.held.copy()
        if np.isnan(held[DISPERSION]):
            default = settings.family.default_dispersion(problem.groups.data, settings.refined)
            held[DISPERSION] = np.nan if default is None else default
        self._known_dispersion = sites.within_variance
        if not np.isnan(held[DISPERSION]):
            self._known_dispersion = float(held[DISPERSION])
        self.free = np.isnan(held)
        self._learned_nugget = bool(self.free[NUGGET])
        # Equal counts and no variances cannot tell a nugget from noise: call it all noise.
        like_noise = self._known_dispersion is None and np.ptp(sites.v) == 0
        hidden = settings.refined and settings.family.hides_nugget(problem.groups.data)
        if self.free[NUGGET] and (like_noise or (hidden and self.free[AMPLITUDE])):
            self.free[NUGGET], held[NUGGET] = False, 0
        self._held = held

        typical_v = float(np.median(sites.v))
        noise = (self._known_dispersion or 0) * typical_v
        spread = float(np.mean((sites.s - problem.prior_mean) ** 2))
        self._spread = spread or noise or (problem.prior_mean**2 or 1.0) * 1e-6
        least_noise = (self._known_dispersion or 0) * float(np.quantile(sites.v, 0.1))
        dispersion_unit = self._known_dispersion or self._spread / typical_v

        size = len(held)
        unit, shift, low, high = np.empty(size), np.zeros(size), np.empty(size), np.empty(size)
        unit[AMPLITUDE], unit[LENGTHS] = self._spread, layout.extent
        unit[NUGGET], unit[DISPERSION] = self._spread, dispersion_unit
        shift[NUGGET] = np.clip(0.3 * least_noise / self._spread, 1e-9, 0.03)
        low[AMPLITUDE], high[AMPLITUDE] = _AMPLITUDE_RANGE
        low[LENGTHS], high[LENGTHS] = layout.shortest_scale / layout.extent, _LONGEST
        low[NUGGET], high[NUGGET] = 0, 1e8
        if settings.refined:
            bound = sites.variance_bound(problem.prior_mean) / self._spread
            high[[AMPLITUDE, NUGGET]] = np.minimum(high[[AMPLITUDE, NUGGET]], bound)
        low[DISPERSION], high[DISPERSION] = _LEAST_DISPERSION, 1e12
        self._unit, self._shift = unit[self.free], shift[self.free]
        self.low, self.high = np.log(low + shift)[self.free], np.log(high + shift)[self.free]
        place = np.flatnonzero(self.free)
        self.hard = place >= size - 2
        self._is_length = (place > AMPLITUDE) & ~self.hard

        # The data fix a ratio of the amplitude to a power of the length scale far better than
        # either one. These sizes are typical, and only set the optimiser's first steps.
        ridge = np.zeros(size)
        ridge[AMPLITUDE] = 1 if layout.kernel == "laplacian" else 0.4
        ridge[LENGTHS] = -1 / layout.n_scales
        diagonal = np.full(size, 1 + layout.m / 60)
        diagonal[NUGGET], diagonal[DISPERSION] = (
            1 + layout.m / 15,
            1 + layout.m / 30 + sites.dof / 2,
        )
        curvature = layout.m / 20 * np.outer(ridge, ridge) + np.diag(diagonal)
        self.rough_curvature = curvature[self.free][:, self.free]

    def parameters(self, x: Floats) -> Floats:
        """The whole vector of hyperparameters at x."""
        parameters = self._held.copy()
        parameters[self.free] = self._unit * np.maximum(np.exp(x) - self._shift, 0)
        if self._learned_nugget:
            parameters[NUGGET] += _LEAST_NUGGET * parameters[AMPLITUDE]
        return parameters

    def slope(self, x: Floats, gradient: Floats) -> Floats:
        """A gradient by the hyperparameters, as one by x."""
        if self._learned_nugget:
            gradient = gradient.copy()
            gradient[AMPLITUDE] += _LEAST_NUGGET * gradient[NUGGET]
        return gradient[self.free] * self._unit * np.exp(x)

    def penalty(self, x: Floats) -> tuple[float, Floats]:
        """The cost of passing the soft bounds, and its slope."""
        excess = x - np.minimum(np.maximum(x, self.low), self.high)
        weight = 10.0 + self._problem.layout.m
        return weight * float(excess @ excess) / 2, weight * excess

    def _penalised(self, x: Floats) -> Flags:
        return ~self.hard & ((x < self.low) | (x > self.high))

    def curvature_differs(self, a: Floats, b: Floats) -> bool:
        """Whether a curvature measured at one point is no guide at the other."""
        return bool(np.abs(a - b).max() > 0.7 or (self._penalised(a) != self._penalised(b)).any())

    def stop_at_bounds(self, start: Floats, end: Floats) -> Floats:
        """`end`, held to the hard bounds, and to just beyond any soft one that it newly passes."""
        margin = np.where(self.hard, 0, np.where(self._penalised(start), np.inf, 0.03))
        return np.clip(end, self.low - margin, self.high + margin)

    def refit_shifts(self, x: Floats, slope_at: Callable[[Floats], Floats]) -> Floats:
        """Shift each variance by what changes the loss by 1 from zero, and restate x.

        With the dispersion unknown, nothing says beforehand how small a variance is negligible.
        """
        if self._known_dispersion is not None:
            return x
        x = x.copy()
        for i in np.flatnonzero(self.hard):
            at_zero = np.where(np.arange(len(x)) == i, self.low, x)
            rate = abs(slope_at(at_zero)[i]) / math.exp(self.low[i])
            added = 1 / max(rate, 30)
            self._shift[i] += added
            x[i], self.low[i] = np.log(np.exp([x[i], self.low[i]]) + added)
        return x

    def length_ratio(self, a: Floats, b: Floats) -> float:
        """The largest log ratio of length scales, which is what tells one optimum from another."""
        return float(max((a - b)[self._is_length], key=abs, default=0))

    def same_basin(self, a: Floats, b: Floats, excess_loss: float) -> bool:
        close = abs(self.length_ratio(a, b)) < 0.5
        return close and 0 <= excess_loss < 5 + self._problem.layout.m / 50

    def rival_starts(self, found: Floats, ranked: list[Floats]) -> list[Floats]:
        """Starts for the two other readings of the data, which descent seldom reaches.

        What `found` leaves to the nugget or the noise may be a field only a few groups wide, and
        a rough field may be outliers over a smoother one. `ranked` has the best starts first.
        """
        longer = [x for x in ranked if self.length_ratio(x, found) > 0.7]
        shortest = sorted(ranked, key=lambda x: self.length_ratio(x, found))[:2]
        shorter = [x for x in reversed(shortest) if self.length_ratio(x, found) < -0.7]
        rivals = []
        for beyond, nugget_share in ((longer, 0.6), (shorter, 0.05)):
            if not beyond:
                continue
            parameters = self.parameters(np.where(self._is_length, beyond[0], found))
            parameters[AMPLITUDE] = min(parameters[AMPLITUDE], self._spread)
            if self.free[AMPLITUDE] and self.free[NUGGET]:
                total = min(parameters[AMPLITUDE] + parameters[NUGGET], self._spread)
                parameters[[AMPLITUDE, NUGGET]] = total * np.array([1 - nugget_share, nugget_share])
            rivals.append(self._coordinates(parameters))
        return rivals

    def _coordinates(self, parameters: Floats) -> Floats:
        x = np.log(np.maximum(parameters[self.free] / self._unit + self._shift, 1e-300))
        return np.clip(x, self.low, self.high)

    def starts(self, sites: Sites) -> list[Floats]:
        """Starts from a length scale of the groups' spacing up to one of the data's extent."""
        layout, start = self._problem.layout, np.empty(len(self._held))
        squares = (sites.s - self._problem.prior_mean) ** 2
        if self._known_dispersion is None:
            signal = self._spread
            start[DISPERSION] = 0.1 * signal / np.median(sites.v)
        else:
            # A moment estimate of the variance beyond the noise, in which noisy groups count less.
            start[DISPERSION] = self._known_dispersion
            noise = self._known_dispersion * sites.v
            weights = (np.median(squares) + 1e-3 * self._spread + noise) ** -1.0
            weights = (weights / weights.max()) ** 2
            total = np.average(squares, weights=weights)
            signal = max(total - np.average(noise, weights=weights), 0.1 * total)
            signal = signal or self._spread
        start[AMPLITUDE], start[NUGGET] = 0.8 * signal, 0.2 * signal

        ratio = float(np.max(layout.extent / layout.spacing))
        n_starts = min(2 + int(math.log(max(ratio, 1), 2.5)), 7) if self.free[1] else 1
        starts = []
        for fraction in np.geomspace(1 / max(ratio, 4), 0.5, n_starts):
            start[LENGTHS] = fraction * layout.extent
            starts.append(self._coordinates(start))
        return starts
