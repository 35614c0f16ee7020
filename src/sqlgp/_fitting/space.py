"""The coordinates in which hyperparameters are searched, and their bounds."""

import math
from collections.abc import Sequence

import numpy as np

from sqlgp._fitting.turning import Named, searched_values, turned_values, turning_jacobian
from sqlgp._objective import Derivatives
from sqlgp._parameters import Parameter, Values, flatten, unflatten
from sqlgp._runtime.types import Floats

# A learned nugget is at least this share of the amplitude. That is 500 times the least pivot that
# a solver takes, so A factors without jitter.
_LEAST_NUGGET = 1e-10


class SearchSpace:
    """x has an entry for each one of the learned hyperparameters; see `Parameter`.

    The objective is nearly quadratic in the variances that add up, where their logarithms would
    make a curved valley, and nearly so in the logarithms of the rest.
    """

    def __init__(self, parameters: Sequence[Parameter], held: Named, least_nugget: bool) -> None:
        """With `least_nugget`, a nugget that is not held stays at its least."""
        self._floor = 0.0 if "nugget" in held else _LEAST_NUGGET
        held = {"nugget": 0.0, **held} if least_nugget else held
        self._values = {p.name: held.get(p.name, p.unit) for p in parameters}
        free = [p for p in parameters if p.name not in held]
        self._free = {p.name: p.unit for p in free}
        table = [
            (unit, low, p.high, p.negligible, p.kind == "factor", p.kind == "variance")
            for p in free
            for unit, low in np.broadcast(p.unit, p.low)
        ]
        self._unit, low, high, self._negligible, *kinds = np.array(table).reshape(-1, 6).T
        self._is_factor, self._is_variance = (kind > 0 for kind in kinds)
        self.low, self.high = self._encoded(low), self._encoded(high)
        names = [name for name, value in self._values.items() for _ in range(np.size(value))]
        self._is_free = np.array([name in self._free for name in names])
        self._nugget = names.index("nugget")
        searched = [name for name in names if name in self._free]
        self._dispersion = searched.index("dispersion") if self.learns("dispersion") else None

    def __len__(self) -> int:
        return len(self._unit)

    def learns(self, name: str) -> bool:
        return name in self._free

    def _encoded(self, in_units: Floats) -> Floats:
        return np.log(in_units, out=in_units.copy(), where=self._is_factor)

    def _entries(self, x: Floats) -> Floats:
        return self._unit * np.exp(x, out=x.copy(), where=self._is_factor)

    def values(self, x: Floats) -> Values:
        """All the hyperparameters at x, held ones included."""
        values = self._values | unflatten(self._entries(x), self._free)
        values["nugget"] += self._floor * values["amplitude"]
        if self.learns("skew"):
            values = turned_values(values)
        if "angle" in values:  # twice, since a tiny negative angle first rounds to pi itself
            values["angle"] = values["angle"] % math.pi % math.pi
        return Values(**values)

    def coordinates(self, values: Named) -> Floats:
        """The x within the bounds that is nearest to these values."""
        if self.learns("skew") and "skew" not in values:
            values = searched_values(values)
        entries = flatten({name: values[name] for name in self._free})
        return np.clip(self._encoded(entries / self._unit), self.low, self.high)

    def derivatives(
        self, x: Floats, values: Values, by_values: Derivatives
    ) -> tuple[Floats, Floats]:
        """The gradient and the information by x."""
        sizes = np.abs(flatten(values.by_name()))
        rows = np.eye(len(sizes))  # how the values move with each searched entry
        rows[0, self._nugget] = self._floor
        if self.learns("skew"):
            rows = rows[[0, 1, 3, 4, 5, *range(5, len(rows))]]
            rows[np.ix_([1, 4, 5], [1, 2, 5])] = turning_jacobian(values.by_name())
        rows = (
            rows[self._is_free] * np.where(self._is_factor, self._entries(x), self._unit)[:, None]
        )
        whole = rows @ by_values.jacobian
        relative = np.divide(rows, sizes, out=0 * rows, where=by_values.stiffness > 0)
        gradient = whole @ by_values.gradient + rows @ by_values.direct
        information = whole @ by_values.information @ whole.T
        if (at := self._dispersion) is not None:
            share = math.sqrt(min(by_values.most / (information[at, at] * x[at] ** 2 or 1), 1))
            information[at] *= share
            information[:, at] *= share
        return gradient, information + relative * by_values.stiffness @ relative.T

    def box(self, x: Floats, radius: float) -> tuple[Floats, Floats]:
        """The least and the greatest move within the bounds, by about this much in a logarithm."""
        size = x + self._negligible
        down = np.where(self._is_variance, size * math.expm1(-2 * radius), -radius)
        up = np.where(self._is_variance, size * math.expm1(3 * radius), radius)
        return np.maximum(down, self.low - x), np.minimum(up, self.high - x)

    def radius_of(self, x: Floats, move: Floats) -> float:
        """The least whose `box` holds this move."""
        shares = np.divide(move, x + self._negligible, out=0 * move, where=self._is_variance)
        growth = np.log(np.maximum(1 + shares, 1e-300))
        radii = np.where(self._is_variance, np.maximum(growth / 3, -growth / 2), np.abs(move))
        return float(radii.max())
