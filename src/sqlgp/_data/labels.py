"""Reading a label for each row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks, frames
from sqlgp._data.pooling import number_labels
from sqlgp._runtime.types import Integers


def read_labels(groups: Any, name: str, n: int | None = None) -> tuple[NDArray[Any], Integers]:
    """The distinct labels in sorted order, and the place of each row's among them."""
    groups = frames.computed(groups, name)
    if isinstance(groups, list | tuple):
        # numpy would turn a NaN among texts into "nan", and tuples into a matrix.
        labels = np.fromiter(groups, dtype=object, count=len(groups))
    else:
        labels = frames.as_array(groups)
    n = len(np.atleast_1d(labels)) if n is None else n
    if labels.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} must have one label for each of the {n} rows, but its shape is {labels.shape}."
        )
    try:
        distinct, number = number_labels(labels.reshape(n))
    except TypeError as error:
        raise ValueError(f"{name} must hold numbers, texts or tuples ({error}).") from error
    if distinct.dtype == object:
        parts = (label if isinstance(label, tuple) else (label,) for label in distinct)
        absent = np.array([any(map(checks.is_missing, label)) for label in parts])
    else:
        absent = distinct != distinct
    missing = absent[number]
    if np.ma.isMaskedArray(groups):
        missing |= np.ma.getmaskarray(groups).reshape(n)
    if missing.any():
        raise ValueError(f"{name} is missing in row {np.argmax(missing)}. {checks.DROP_ROW}")
    return distinct, number
