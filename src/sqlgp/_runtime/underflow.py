"""Underflow is harmless here, whatever the caller has asked of numpy."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np


def allow_underflow() -> AbstractContextManager[None]:
    # Under numpy 1, restating the default state in one thread can undo the errstate of another.
    return nullcontext() if np.geterr()["under"] == "ignore" else np.errstate(under="ignore")
