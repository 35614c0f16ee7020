"""The coordinates in which hyperparameters are optimised, and their bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sqlgp._fitting.turning import Named, searched_gradient, searched_values, turned_values
from sqlgp._parameters import Parameter, Values, flatten, unflatten
from sqlgp._runtime.types import Flags, Floats

# A learned nugget is at least this share of the amplitude. That is 500 times the least pivot that
# a solver takes, so A factors without jitter.
_LEAST_NUGGET = 1e-10
# The curvature along the ridge, for each group. Like those that the parameters declare, it is
# typical of fitted tables, and only sets the first steps.
_RIDGE_CURVATURE = 1 / 20
# A variance's curvature goes with its inverse, so it is off by half once x has moved by log 2.
_SAME_CURVATURE = 0.7
# A step that newly passes a soft bound stops this far beyond it, where the penalty already shows.
_OVERSHOOT = 0.03
# A shift never exceeds 1 / 30 of the unit, so that a variance that matters keeps its logarithm.
_LEAST_RATE = 30


class SearchSpace:
    """x = log(value / unit + shift) for each entry of the learned hyperparameters.

    Hard bounds are kept to. The others only begin a penalty, so the optimiser may mix those
    coordinates freely; they come first in x.
    """

    # Without priors, the optimum may lie far along the ridge, and the search must be free to go.
    has_priors = True

    def __init__(
        self, parameters: Sequence[Parameter], held: Named, m: int, least_nugget: bool
    ) -> None:
        """With `least_nugget`, a nugget that is not held stays at its least."""
        self.m, self._floor = m, 0.0 if "nugget" in held else _LEAST_NUGGET
        held = {"nugget": 0.0, **held} if least_nugget else held
        self._values = {p.name: held.get(p.name, p.unit) for p in parameters}
        free = sorted(
            (p for p in parameters if p.name not in held), key=lambda p: p.has_hard_bounds
        )
        self._free = {p.name: p.unit for p in free}

        def entries(field: str) -> Floats:
            return flatten({p.name: 0 * p.unit + getattr(p, field) for p in free})

        self._unit, self._shift = entries("unit"), entries("shift")
        self._signed = entries("is_signed") > 0
        self.low, self.high = (self._encoded(entries(end)) for end in ("low", "high"))
        self.hard = entries("has_hard_bounds") > 0
        self._names = np.array([p.name for p in free for _ in range(np.size(p.unit))], dtype=str)
        self.ridge = ridge = entries("ridge")
        # The 1 bounds the first step where there are few groups.
        self.rough_curvature = m * _RIDGE_CURVATURE * np.outer(ridge, ridge) + np.diag(
            1 + entries("curvature")
        )

    def learns(self, name: str) -> bool:
        return name in self._free

    def entries_of(self, name: str) -> Flags:
        """Which entries of x belong to a hyperparameter."""
        return self._names == name

    def _encoded(self, in_units: Floats) -> Floats:
        return np.where(self._signed, in_units, np.log(np.maximum(in_units + self._shift, 1e-300)))

    def _growth(self, x: Floats) -> Floats:
        """The slope of each entry by its coordinate, in units."""
        return np.exp(np.where(self._signed, 0, x))

    def _learned(self, x: Floats) -> dict[str, Any]:
        in_units = np.where(self._signed, x, np.maximum(self._growth(x) - self._shift, 0))
        return unflatten(self._unit * in_units, self._free)

    def values(self, x: Floats) -> Values:
        """All the hyperparameters at x, held ones included."""
        values = self._values | self._learned(x)
        values["nugget"] += self._floor * values["amplitude"]
        if self.learns("skew"):
            values = turned_values(values)
        if "angle" in values:  # twice, since a tiny negative angle first rounds to pi itself
            values["angle"] = values["angle"] % math.pi % math.pi
        return Values(**values)

    def coordinates(self, values: Named, is_start: bool = False) -> Floats:
        """The x within the bounds that is nearest to these values."""
        if self.learns("skew") and "skew" not in values:
            values = searched_values(values)
        entries = flatten({name: values[name] for name in self._free})
        return np.clip(self._encoded(entries / self._unit), self.low, self.high)

    def slope(self, x: Floats, gradient: Values) -> Floats:
        """A gradient by the hyperparameters, as one by x."""
        named = gradient.by_name()
        if self.learns("skew"):
            named = searched_gradient(self.values(x).by_name(), named)
        learned = {name: named[name] for name in self._free}
        if "amplitude" in learned:
            learned["amplitude"] += self._floor * gradient.nugget
        return self._by_entries(x, learned)

    def _by_entries(self, x: Floats, gradient: dict[str, Any]) -> Floats:
        return flatten(gradient) * self._unit * self._growth(x)

    def penalty(self, x: Floats) -> tuple[float, Floats]:
        """The cost of passing the soft bounds, and its slope."""
        excess = x - np.minimum(np.maximum(x, self.low), self.high)
        # m groups pull on a log variance with a slope of about m / 2, so they get no further than
        # half a unit. The 10 holds tiny tables as firmly.
        weight = 10.0 + self.m
        return weight * float(excess @ excess) / 2, weight * excess

    def _penalised(self, x: Floats) -> Flags:
        return ~self.hard & ((x < self.low) | (x > self.high))

    def curvature_differs(self, a: Floats, b: Floats) -> bool:
        """Whether a curvature measured at one point is no guide at the other."""
        far = np.abs(a - b).max() > _SAME_CURVATURE
        return bool(far or (self._penalised(a) != self._penalised(b)).any())

    def stop_at_bounds(self, start: Floats, end: Floats) -> Floats:
        """`end`, held to the hard bounds, and to just beyond any soft one that it newly passes."""
        margin = np.where(self.hard, 0, np.where(self._penalised(start), np.inf, _OVERSHOOT))
        return np.clip(end, self.low - margin, self.high + margin)

    def refit_shifts(self, x: Floats, slope_at: Callable[[Floats], Floats]) -> Floats:
        """Shift each hard-bounded variance by what changes the loss by 1 from zero, and restate x.

        With the dispersion unknown, nothing says beforehand how small a variance is negligible.
        """
        x = x.copy()
        for i in np.flatnonzero(self.hard):
            at_zero = np.where(np.arange(len(x)) == i, self.low, x)
            rate = abs(slope_at(at_zero)[i]) / math.exp(self.low[i])
            added = 1 / max(rate, _LEAST_RATE)
            self._shift[i] += added
            x[i], self.low[i] = np.log(np.exp([x[i], self.low[i]]) + added)
        return x


class SharedNoiseSpace(SearchSpace):
    """The space for a nugget and a dispersion that only the counts' differences tell apart.

    Their sum is then far better known than either, which makes a curved valley of their logarithms.
    Here the dispersion's coordinate stands for a typical group's sum, as a dispersion, and the
    nugget's for the ratio of the two.
    """

    def __init__(self, parameters: Sequence[Parameter], held: Named, v: Floats) -> None:
        """`v` is the variance of each site at unit dispersion."""
        self._typical = float(np.median(v))
        # The ratio shows only in how the nugget's share of their sum differs between groups.
        contrast = float(np.var(1 / (1 + v / self._typical)))
        negligible = 0.03 * max(float(np.quantile(v, 0.1)) / self._typical, 1e-9)
        ratio = Parameter("nugget", 1.0, 0, 1e12, [], 2 * len(v) * contrast, 0, negligible, True)
        self._most_ratio = 40 * contrast  # at the start: with equal counts, the prior's best is 0
        parameters = [ratio if p.name == "nugget" else p for p in parameters]
        parameters = [
            p._replace(curvature=len(v) / 5) if p.name == "dispersion" else p for p in parameters
        ]
        super().__init__(parameters, held, len(v), False)

    def _learned(self, x: Floats) -> dict[str, Any]:
        learned = super()._learned(x)
        ratio = learned["nugget"]
        dispersion = learned["dispersion"] / (1 + ratio)
        return learned | {"nugget": ratio * dispersion * self._typical, "dispersion": dispersion}

    def coordinates(self, values: Named, is_start: bool = False) -> Floats:
        ratio = values["nugget"] / (values["dispersion"] * self._typical)
        ratio = min(ratio, self._most_ratio) if is_start else ratio
        total = values["dispersion"] * (1 + ratio)
        return super().coordinates({**values, "nugget": ratio, "dispersion": total})

    def _by_entries(self, x: Floats, gradient: dict[str, Any]) -> Floats:
        learned = super()._learned(x)
        ratio, total = learned["nugget"], learned["dispersion"]
        by_nugget, by_dispersion = gradient["nugget"] * self._typical, gradient["dispersion"]
        gradient["nugget"] = (by_nugget - by_dispersion) * total / (1 + ratio) ** 2
        gradient["dispersion"] = (ratio * by_nugget + by_dispersion) / (1 + ratio)
        return super()._by_entries(x, gradient)

    def refit_shifts(self, x: Floats, slope_at: Callable[[Floats], Floats]) -> Floats:
        return x
