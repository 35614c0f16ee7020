"""What numpy does about overflow and the like, which each thread sets for itself.

No state is set that is in force already. Under numpy 1, restating the default in one thread can
undo the `errstate` of another.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np


def allow_underflow() -> AbstractContextManager[None]:
    return nullcontext() if np.geterr()["under"] == "ignore" else np.errstate(under="ignore")


def _in_force() -> dict[str, Any]:
    return {**np.geterr(), "call": np.geterrcall()}


def with_callers_errstate(work: Callable[[], None]) -> Callable[[], None]:
    """The work, under this thread's present state whichever thread does it."""
    state = _in_force()

    def run() -> None:
        with nullcontext() if _in_force() == state else np.errstate(**state):
            work()

    return run
