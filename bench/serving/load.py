"""One model under serving load: many small batches from many threads, and one huge batch."""

import ctypes
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import sqlgp
from bench.report import Target, duration, table
from bench.serving.models import Sizes

THREADS, BATCH, DISTINCT = 8, 100, 250
NONE = Target(high=0, style="{:.0f}")
FLAT = Target(high=8, style="{:.1f} MB")
WORKSPACE = Target(high=64, style="{:.1f} MB")


def memory(field: str) -> float:
    """A field of Linux's account of this process, in MB: VmRSS now, or its peak VmHWM."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def reset_peak() -> float:
    """Start the peak afresh, with no freed memory left for the next call to hide in."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def fit(solver: str, n_threads: int | None) -> sqlgp.SummaryGP:
    """A model of 400 cells on the unit square."""
    rng = np.random.default_rng(0)
    X = rng.random((20_000, 2))
    y = np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + rng.normal(0, 0.5, len(X))
    summary = sqlgp.summarize(X, y, cell_size=0.05)
    return sqlgp.SummaryGP(solver=solver, n_threads=n_threads).fit(summary)


def _batches(solver: str, sizes: Sizes) -> Iterator[list[object]]:
    """Score batches from many threads, and compare each with its serial result, bit for bit."""
    gp = fit(solver, n_threads=1)
    queries = np.random.default_rng(1).random((DISTINCT, BATCH, 2))
    serial = [np.array(gp.predict(X, return_std=True)) for X in queries]

    def score(numbers: range) -> int:
        return sum(
            not np.array_equal(gp.predict(queries[i % DISTINCT], True), serial[i % DISTINCT])
            for i in numbers
        )

    differing, resident, start = 0, [], time.perf_counter()
    with ThreadPoolExecutor(THREADS) as pool:
        for tenth in range(10):
            numbers = range(tenth, sizes.batches, 10)
            differing += sum(pool.map(score, [numbers[i::THREADS] for i in range(THREADS)]))
            resident.append(memory("VmRSS"))
    elapsed = time.perf_counter() - start
    load = f"{sizes.batches:,} batches of {BATCH} rows from {THREADS} threads"
    yield [solver, f"{load}: time", duration(elapsed), "", ""]
    yield [solver, "batches that differ from the serial result", *NONE.judge(differing)]
    yield [solver, "memory growth after the first tenth", *FLAT.judge(max(resident) - resident[0])]


def _peak(solver: str, sizes: Sizes) -> Iterator[list[object]]:
    """The memory that one huge call takes beyond its input and its output."""
    gp = fit(solver, n_threads=None)
    X = np.random.default_rng(2).random((sizes.points, 2))
    before, start = reset_peak(), time.perf_counter()
    mean, std = gp.predict(X, return_std=True)
    elapsed, extra = time.perf_counter() - start, memory("VmHWM") - before
    extra -= (mean.nbytes + std.nbytes) / 1e6
    yield [solver, f"{sizes.points:,} rows in one call: time", duration(elapsed), "", ""]
    yield [solver, "peak memory beyond input and output", *WORKSPACE.judge(extra)]


def _section(part: Callable[..., Iterator[list[object]]], sizes: Sizes) -> str:
    if sys.platform != "linux":
        return "Not measured: memory is read through /proc and glibc, which needs Linux."
    rows = [row for solver in ("exact", "vecchia") for row in part(solver, sizes)]
    return table(["Solver", "Mean and std, 400 cells", "Figure", "Target", "Verdict"], rows)


batches, peak = partial(_section, _batches), partial(_section, _peak)
