"""Roots of many increasing functions at once."""

from collections.abc import Callable

import numpy as np

from sqlgp._runtime.loops import steps
from sqlgp._runtime.types import Floats, Integers


def find_roots(
    miss_at: Callable[[Floats, Integers], Floats],
    start: Floats,
    slope: Floats,
    tolerance: float,
    limits: tuple[Floats, Floats] | None = None,
) -> Floats:
    """The x at which `miss_at(x[rows], rows)` is 0, by secants that a bracket keeps in line.

    `slope` is a first guess, and `tolerance` is on the miss. A root beyond `limits` is left at the
    limit. Each row stops on its own, so its result does not depend on the others.
    """
    x, slope, n = start.copy(), slope.copy(), len(start)
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    last_x, last_miss, at = np.full(n, np.nan), np.full(n, np.nan), np.arange(n)
    for _ in steps(100):
        here = x[at]
        miss = miss_at(here, at)
        low[at], high[at] = np.where(miss < 0, here, low[at]), np.where(miss < 0, high[at], here)
        with np.errstate(all="ignore"):
            secant = (miss - last_miss[at]) / (here - last_x[at])
            slope[at] = np.where(secant > 0, np.maximum(secant, slope[at] / 4), slope[at])
            guess = here - miss / slope[at]
            guess = np.where((low[at] <= guess) & (guess <= high[at]), guess, (low + high)[at] / 2)
        last_x[at], last_miss[at] = here, miss
        x[at] = guess if limits is None else np.clip(guess, limits[0][at], limits[1][at])
        at = at[np.abs(x[at] - here) * slope[at] > tolerance]
        if not len(at):
            break
    return x
