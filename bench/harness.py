"""Timing, peak memory, and a process of its own for each measurement."""

import contextlib
import io
import logging
import multiprocessing
import platform
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import sqlgp

T = TypeVar("T")
_SLOW = 4  # budgets; a call this long gains nothing from having been warmed up


class Job(NamedTuple):
    """`run` is timed. `reset` is not, and comes before every run."""

    run: Callable[[], Any]
    reset: Callable[[], object] = lambda: None


def once(job: Job) -> tuple[float, Any]:
    """The seconds that one run takes, and its result."""
    job.reset()
    start = time.perf_counter()
    result = job.run()
    return time.perf_counter() - start, result


def best_time(job: Job, budget: float, first: float) -> float:
    """The least of `first` and the times of as many more runs as fill `budget` seconds."""
    best, end = first, time.perf_counter() + budget
    while first < _SLOW * budget and time.perf_counter() < end:
        best = min(best, once(job)[0])
    return best


def timed(run: Callable[[], T], budget: float) -> tuple[float, T]:
    """The best time within a budget of repeats, and the first result."""
    first, result = once(Job(run))
    return best_time(Job(run), budget, first), result


def isolated(function: Callable[..., T], *args: Any) -> T:
    """Call in a fresh process, so that no threads or memory are left over for the next."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def import_gpboost() -> Any:
    """GPBoost, with its remarks kept out of the tables on standard output."""
    import gpboost

    gpboost.register_logger(logging.getLogger("gpboost"))
    return gpboost


def memory(field: str) -> float:
    """In bytes, "VmRSS" (resident now) or "VmHWM" (its peak). NaN anywhere but on Linux."""
    if sys.platform != "linux":
        return float("nan")
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024.0 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def machine() -> str:
    """The processor, and how sqlgp runs on it."""
    import cpuinfo  # comes with pytest-benchmark

    with contextlib.redirect_stdout(io.StringIO()) as config:
        sqlgp.show_config()
    processor = cpuinfo.get_cpu_info().get("brand_raw", platform.machine())
    return "; ".join([processor, *config.getvalue().splitlines()])
