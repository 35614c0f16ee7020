"""Sharing the rows of one call among threads, in blocks, so that memory stays flat."""

import threading
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sqlgp._runtime.progress import Advance
from sqlgp._runtime.threads import run_blocks, thread_count
from sqlgp._runtime.types import Indices, Integers

Block: TypeAlias = slice | Integers

# In nanoseconds of work: below the first a thread is not worth waking, and above the second
# Ctrl-C and the progress bar would lag.
SHORTEST_BLOCK, _LONGEST_BLOCK = 2e5, 2e7
_MOST_ENTRIES = 1 << 17  # coordinates in a block, which bounds its temporary arrays
_TOGETHER = 128  # rows that the variance kernel takes through the factor together
_BAND, _MOST_BANDS = 1 << 13, 256  # rows; a row's band takes one byte
_SORTED, _SEGMENT = 1 << 24, 1 << 18  # rows that are put in bands together, and searched together


def block_size(n: int, dim: int, cost: float, m: int) -> int:
    """For n rows that each take `cost` nanoseconds. More places need more rows to share a tile."""
    entries = min(max(48 * m, _MOST_ENTRIES // 4), _MOST_ENTRIES)
    work = min(max(n * cost / (4 * thread_count()), SHORTEST_BLOCK), _LONGEST_BLOCK)
    return min(int(work / cost), entries // dim) // _TOGETHER * _TOGETHER or _TOGETHER


def run_by_region(
    work: Callable[[Block], None], regions: Callable[[slice], Indices], n: int, advance: Advance
) -> None:
    """Give `work` blocks whose rows are near one another, as `regions` numbers them."""
    for first in range(0, n, _SORTED):
        _run_bands(work, regions, first, min(first + _SORTED, n), advance)


def _run_bands(
    work: Callable[[Block], None],
    regions: Callable[[slice], Indices],
    first: int,
    last: int,
    advance: Advance,
) -> None:
    n, most = last - first, _MOST_ENTRIES // 2
    n_bands = min(max(n // _BAND, 4 * thread_count()), _MOST_BANDS)
    sample = np.sort(regions(slice(first, last, max(n // (32 * n_bands), 1) | 1)))
    edges = sample[np.arange(1, n_bands) * len(sample) // n_bands]
    band, reporting = np.empty(n, dtype=np.uint8), threading.Lock()

    def classify(begin: int, end: int) -> None:
        band[begin:end] = np.searchsorted(edges, regions(slice(first + begin, first + end)))

    def flush(rows: Integers) -> None:
        run_blocks(lambda begin, end: work(rows[begin:end]), len(rows), most)
        with reporting:
            advance(len(rows))

    def score(number: int, _: int) -> None:
        rows = np.empty(0, dtype=np.int64)
        for begin in range(0, n, _SEGMENT):
            found = np.flatnonzero(band[begin : begin + _SEGMENT] == number)
            rows = np.concatenate([rows, found + (first + begin)])
            if len(rows) >= most or begin + _SEGMENT >= n:
                flush(rows)
                rows = rows[:0]

    run_blocks(classify, n, most)
    run_blocks(score, n_bands, 1)
