"""Holding BLAS's own threads to a limit for a while, and undoing just what was changed.

Some libraries have one count for the process, and others one for each calling thread. Other code
may change either at any time, and what it sets is left standing.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlgp._runtime.lazy import imported
from sqlgp._runtime.threads import thread_count


@functools.cache
def load_blas() -> Any:
    """The compiled linear algebra, which brings SciPy's BLAS. Limits reach only what is loaded."""
    return imported("sqlgp._core.linalg")


@functools.cache
def _scan(has_scipys: bool) -> Any:
    return imported("threadpoolctl").ThreadpoolController().select(user_api="blas")


def _controller() -> Any:
    return _scan("sqlgp._core.linalg" in sys.modules)


def blas_libraries() -> list[Any]:
    """Controllers of the loaded BLAS libraries; numpy and scipy may each bring their own."""
    return _controller().lib_controllers


@contextmanager
def blas_threads(most: int | None = None) -> Iterator[None]:
    """Hold BLAS to `most` threads, or `thread_count`. Callers that share a count get the lowest."""
    holds, hold = _holds, (threading.get_ident(), most or thread_count())
    holds.limits.append(hold)
    try:
        holds.apply()
        yield
    finally:
        holds.apply(without=hold)


def _set(library: Any, count: int) -> None:
    # threadpoolctl 3.8 gives OpenBLAS to the first thread that sets it, until that leaves a block
    # of limits. This block limits nothing, and so only lets go.
    with _controller().select(user_api=[]).limit():
        library.set_num_threads(count)


def _seen_elsewhere(library: Any) -> int | None:
    """The count in a new thread, if one can start."""
    seen: list[int] = []
    thread = threading.Thread(target=lambda: seen.append(library.num_threads))
    try:
        thread.start()
    except RuntimeError:
        return None
    thread.join()
    return seen[0]


class _Holds:
    """What the threads of one process have asked for and done."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits: list[tuple[int, int]] = []  # a thread and its limit
        self.is_shared: dict[str, bool] = {}  # for each library that was ever changed
        # By library and, unless its count is shared, by thread: the count before and after.
        self.changes: dict[tuple[str, int | None], tuple[int, int]] = {}

    def apply(self, without: tuple[int, int] | None = None) -> None:
        with self.lock:
            if without is not None:
                self.limits.remove(without)
            for library in blas_libraries():
                self._apply(library.filepath, library)

    def _apply(self, path: str, library: Any) -> None:
        me, count = threading.get_ident(), library.num_threads
        if count is None:
            return
        is_shared = self.is_shared.get(path)
        before, after = self.changes.get((path, None if is_shared else me), (count, count))
        before = before if count == after else count
        limits = [limit for thread, limit in list(self.limits) if is_shared or thread == me]
        self.changes.pop((path, None if is_shared else me), None)
        if (wanted := min([before, *limits])) == count == before:
            return
        elsewhere = _seen_elsewhere(library) if is_shared is None else None
        try:
            if wanted != count:
                _set(library, wanted)
            if elsewhere is not None and library.num_threads != count == before:
                is_shared = self.is_shared[path] = _seen_elsewhere(library) != elsewhere
        finally:
            if library.num_threads != before:
                self.changes[path, None if is_shared else me] = before, library.num_threads


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, so none of their locks or limits."""
    global _holds
    parent, _holds = _holds, _Holds()
    _holds.is_shared, _holds.changes = dict(parent.is_shared), dict(parent.changes)
    if _holds.changes:
        _holds.apply()


_holds = _Holds()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
