"""A pool of threads for the GIL-free kernels.

The pool is Python's rather than OpenMP's, which hangs in a forked child and complicates wheels.
A call into the package states its number of threads once, with `limit_threads`.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from sqlgp._runtime.errstate import with_callers_errstate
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

    job, helpers = [with_callers_errstate(take_blocks)], list[Future[None]]()
    try:
        for _ in range(min(thread_count(), len(starts)) - 1):
            helpers.append(Future())
            if not _offer(job, helpers[-1]):
                break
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
        job.clear()  # an offer may wait in the queue for long, and should keep no array alive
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


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 16), thread_name_prefix="sqlgp")


def _run(job: list[Callable[[], None]], outcome: Future[None]) -> None:
    if outcome.set_running_or_notify_cancel():
        try:
            outcome.set_result(job[0]())
        except BaseException as error:
            outcome.set_exception(error)


def _offer(job: list[Callable[[], None]], outcome: Future[None]) -> bool:
    """Let a thread of the pool do the job, unless `outcome` is cancelled first."""
    pool = _pool
    try:
        pool.submit(_run, job, outcome)
    except RuntimeError:
        # No thread could start, or the interpreter is exiting. The offer is in the queue all the
        # same, where nothing might ever take it.
        if pool is _pool:
            _new_pool()
        pool.shutdown(wait=False, cancel_futures=True)
        return False
    return True


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_new_pool)
