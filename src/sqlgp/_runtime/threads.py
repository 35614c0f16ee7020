"""Threads: a pool for the GIL-free kernels, and a limit on BLAS's own pool.

The pool is Python's rather than OpenMP's, which hangs in a forked child and complicates wheels.
A call into the package states its number of threads once, with `limit_threads`.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from sqlgp._runtime.progress import Advance, silent

T = TypeVar("T")


_requested: ContextVar[int | None] = ContextVar("sqlgp_threads", default=None)
_stopped: ContextVar[threading.Event | None] = ContextVar("sqlgp_stopped", default=None)


class _AbandonedError(Exception):
    """The job of which this work is a part has failed in another thread."""


@contextmanager
def limit_threads(n_threads: int | None) -> Iterator[None]:
    """Let the work that this thread starts use so many threads; None means the default."""
    token = _requested.set(n_threads)
    try:
        yield
    finally:
        _requested.reset(token)


def thread_count() -> int:
    """The limit in force, or else the CPUs that this process may use, capped by OMP_NUM_THREADS."""
    if (requested := _requested.get()) is not None:
        return requested
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cpus, int(setting)) if setting.isdecimal() and int(setting) > 0 else cpus


def run_blocks(
    work: Callable[[int, int], T],
    n: int,
    block: int,
    advance: Advance = silent,
) -> list[T]:
    """The results of `work(begin, end)` over consecutive blocks of range(n), in order.

    The calling thread takes blocks too, so it sees Ctrl-C after at most one, and it finishes the
    job alone if the pool is busy. Work that is shared out starts no threads of its own, and its own
    blocks stop when the job fails.
    """
    if 0 < n <= block:
        result = work(0, n)
        advance(n)
        return [result]
    starts = range(0, n, block)
    results: dict[int, T] = {}
    waiting = iter(starts)
    claim, outer = threading.Lock(), _stopped.get()
    stopped = outer or threading.Event()

    def take_blocks() -> None:
        nonlocal waiting
        tokens = _requested.set(1), _stopped.set(stopped)
        try:
            while True:
                if stopped.is_set():
                    raise _AbandonedError
                with claim:
                    begin = next(waiting, None)
                if begin is None:
                    return
                end = min(begin + block, n)
                results[begin] = work(begin, end)
                with claim:
                    advance(end - begin)
        finally:
            waiting = iter(())
            _requested.reset(tokens[0])
            _stopped.reset(tokens[1])

    helpers = []
    try:
        with suppress(RuntimeError):  # the pool takes no work once the interpreter is exiting
            for _ in range(min(thread_count(), len(starts)) - 1):
                helpers.append(_shared.pool.submit(take_blocks))
        take_blocks()
    except BaseException:
        if outer is None:
            stopped.set()
        raise
    finally:
        waiting = iter(())
        for helper in helpers:
            if not helper.cancel():
                with suppress(_AbandonedError):
                    helper.result()
    return [results[begin] for begin in starts]


class Once(Generic[T]):
    """A value that one thread makes on first use, while others wait. A copy makes its own."""

    def __init__(self) -> None:
        self._made = False
        self._locks: dict[int, threading.Lock] = {}  # by process: a fork may copy one held
        self.known: T | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, ()

    def __call__(self, make: Callable[[], T]) -> T:
        if not self._made:
            with self._locks.setdefault(os.getpid(), threading.Lock()):
                if not self._made:
                    self.known = make()
                    self._made = True
        return self.known  # type: ignore[return-value]


@functools.cache
def blas_libraries() -> list[Any]:
    """Controllers of the loaded BLAS libraries; numpy and scipy may each bring their own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(most: int | None = None) -> Iterator[None]:
    """Hold BLAS to `most` threads, or `thread_count`. Overlapping callers get the lowest limit."""
    limit, shared = most or thread_count(), _shared
    with shared.lock:
        if not shared.limits:
            shared.original = [library.num_threads for library in blas_libraries()]
        shared.limits.append(limit)
    try:
        shared.apply()
        yield
    finally:
        shared.apply(without=limit)


class _Shared:
    """What the threads of one process share."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 16), thread_name_prefix="sqlgp")
        self.lock = threading.Lock()
        self.limits: list[int] = []
        self.original: list[int] = []

    def apply(self, without: int | None = None) -> None:
        with self.lock:
            if without is not None:
                self.limits.remove(without)
            for library, original in zip(blas_libraries(), self.original, strict=True):
                wanted = min([original, *self.limits])
                if library.num_threads != wanted:
                    # Recent threadpoolctl obeys only the first thread that ever sets OpenBLAS,
                    # and ignores the rest. Here the lock orders them, and any may be the last out.
                    getattr(library, "_real_set_num_threads", library.set_num_threads)(wanted)


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, so none of their locks or limits."""
    global _shared
    parent, _shared = _shared, _Shared()
    if parent.limits:
        _shared.original = parent.original
        _shared.apply()


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
