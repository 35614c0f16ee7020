"""Reading the bounds of values that are hidden."""

from typing import Any

import numpy as np

from sqlgp._data import checks
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Flags, Floats


def own_bounds(bounds: Any, hidden: Flags) -> tuple[Floats, Floats]:
    """Private copies of both ends, which are checked in the `hidden` rows alone."""
    m = len(hidden)
    if getattr(bounds, "shape", None) == (m, 2):
        if m == 2 and isinstance(bounds, np.ndarray):
            bounds = _either_way(checks.numeric(bounds, "bounds"), hidden)
        else:
            bounds = checks.numeric(bounds, "bounds", ~hidden).T
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (low, high) of numbers or arrays, or two columns with a row for "
            f"each of the {m} rows."
        )
    low, high = (_end(end, hidden) for end in bounds)
    for row in np.flatnonzero(hidden & ~(low <= high) | hidden & (low == high) & np.isinf(low))[:1]:
        if np.isnan([low[row], high[row]]).any():
            fault = "are missing there too. Give both ends, with inf or -inf for an open one"
        else:
            fault = "are reversed" if low[row] > high[row] else "hold no number"
            fault = f"({low[row]:g}, {high[row]:g}) {fault}. Pass (low, high)"
        raise ValueError(f"The value in row {row} is missing, and its bounds {fault}.")
    for end in low, high:
        usable = ~hidden | np.isinf(end) | (np.abs(end) <= LARGEST_NUMBER)
        checks.require(usable, end, "bounds", "that is too large. Use inf for an open end.")
    return low, high


def _either_way(square: Floats, hidden: Flags) -> Floats:
    """(low, high) from an array for two rows, which may hold that pair or two columns."""
    readings = [
        ends
        for ends in (square.T, square)
        if (ends[0] <= ends[1])[hidden].all() and (ends[0] != ends[1]).any()
    ]
    if len(readings) == 2 and (square != square.T)[hidden].any():
        raise ValueError(
            "bounds has shape (2, 2), so its rows may be those of the table, or low and high. Pass "
            "a tuple (low, high), or a data frame of two columns, which cross-validation can split."
        )
    return readings[0] if readings else square.T


def _end(data: Any, hidden: Flags) -> Floats:
    array = checks.numeric(data, "bounds", ~hidden)
    array = array if array.ndim else np.broadcast_to(array, len(hidden))
    if array.ndim == 1 and len(array) != len(hidden):
        raise ValueError(
            f"bounds must have one entry for each of the {len(hidden)} rows, but an end has "
            f"{len(array)}. For cross-validation to split them, pass them as two columns."
        )
    return checks.vector(array, "bounds", len(hidden)).copy()
