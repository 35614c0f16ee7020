"""Modules that are imported on first use, since SciPy's take longer than all else at start-up."""

import importlib
import os
import threading
from typing import Any

import numpy.ma  # noqa: F401  # or numpy would import it within some first call, outside the lock

importing = threading.RLock()  # to be held by whatever may import, since a fork waits for it


def imported(name: str) -> Any:
    with importing:
        return importlib.import_module(name)


class Lazy:
    """Stands for a module until one of its names is read."""

    def __init__(self, name: str) -> None:
        self.__name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # as copying and inspection ask for
            raise AttributeError(attribute)
        value = vars(self)[attribute] = getattr(imported(self.__name), attribute)
        return value


special, lapack = Lazy("scipy.special"), Lazy("scipy.linalg.lapack")

if hasattr(os, "register_at_fork"):  # a child would wait for ever on a half-imported module
    os.register_at_fork(
        before=importing.acquire,
        after_in_parent=importing.release,
        after_in_child=importing.release,
    )
