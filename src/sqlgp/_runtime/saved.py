"""Named arrays on their way to and from a model file, where all of them are float64."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from sqlgp._runtime.types import Floats, Indices, Integers

Arrays: TypeAlias = dict[str, Any]


def under(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    """The arrays as `Saved.part` finds them. Any that is None is left out."""
    return {f"{prefix}.{name}": array for name, array in arrays.items() if array is not None}


class Saved:
    """Arrays from a file. Each is checked as it is taken; in a shape, None is any size."""

    def __init__(self, arrays: Mapping[str, Floats], prefix: str = "") -> None:
        self._arrays, self._prefix = arrays, prefix

    def __contains__(self, name: str) -> bool:
        """Whether there is an array or a part of this name."""
        return any(f"{key}.".startswith(f"{self._prefix}{name}.") for key in self._arrays)

    def part(self, name: str) -> "Saved":
        return Saved(self._arrays, f"{self._prefix}{name}.")

    def require(self, holds: Any, name: str, rule: str) -> None:
        if not holds:
            raise ValueError(f"The array {self._prefix + name!r} {rule}.")

    def unchecked(self, name: str, *shape: int | None) -> Floats:
        """Of this shape, whatever its entries."""
        array = self._arrays[self._prefix + name]
        fits = array.ndim == len(shape) and all(
            n in (None, size) for n, size in zip(shape, array.shape, strict=True)
        )
        self.require(fits, name, f"has the shape {array.shape}, which does not fit the model")
        return array

    def floats(self, name: str, *shape: int | None, least: float = -math.inf) -> Floats:
        array = self.unchecked(name, *shape)
        with np.errstate(all="ignore"):
            self.require(np.isfinite(array.sum()), name, "is not finite")
        if least > -math.inf:
            self.require(array.min(initial=least) >= least, name, f"has an entry under {least:g}")
        return array

    def number(self, name: str, least: float = -math.inf) -> float:
        return float(self.floats(name, least=least))

    def integers(self, name: str, end: int, *shape: int | None, least: int = 0) -> Integers:
        """Whole numbers in [least, end)."""
        array, rule = self.unchecked(name, *shape), f"must hold whole numbers under {end:,}"
        self.require(array.min(initial=least) >= least and (array < end).all(), name, rule)
        whole = array.astype(np.int64)
        self.require((whole == array).all(), name, rule)
        return whole

    def indices(self, name: str, end: int, *shape: int | None, least: int = 0) -> Indices:
        return self.integers(name, min(end, 1 << 31), *shape, least=least).astype(np.int32)


def part_of(saved: Saved | None, name: str) -> Saved | None:
    return None if saved is None else saved.part(name)
