"""Attributes that are worked out on first use, by one thread, and safely across a fork.

Python 3.11's `functools.cached_property` has one lock for all instances of a class. A child that is
forked while any thread holds it would wait for ever.
"""

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_making: dict[tuple[int, int, str], threading.Lock] = {}  # by process, instance and name


class cached_property(Generic[T]):
    """The value goes into the instance's `__dict__`, where it hides this descriptor."""

    def __init__(self, make: Callable[[Any], T]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        key, known = (os.getpid(), id(instance), self._name), vars(instance)
        try:
            with _making.setdefault(key, threading.Lock()):
                if self._name not in known:
                    known[self._name] = self._make(instance)
                return known[self._name]
        finally:
            _making.pop(key, None)
