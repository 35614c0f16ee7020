"""Progress on standard error: a tqdm bar when that is installed, plain lines otherwise."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from sqlgp._runtime.lazy import imported

Advance: TypeAlias = Callable[[int], object]


def silent(steps: int) -> None:
    """Report nothing."""


@contextmanager
def progress(verbose: bool, task: str, unit: str, total: int | None = None) -> Iterator[Advance]:
    """Yield a function to call with the number of steps just finished."""
    if not verbose:
        yield silent
        return
    try:
        tqdm = imported("tqdm.auto").tqdm
    except ImportError:
        lines = _Lines(task, unit, total)
        yield lines.advance
        lines.show()
    else:
        with tqdm(desc=task, unit=" " + unit, total=total) as bar:
            yield bar.update


class _Lines:
    def __init__(self, task: str, unit: str, total: int | None) -> None:
        self.task = task
        self.ending = unit if total is None else f"of {total:,} {unit}"
        self.done = 0
        self.shown_at = time.monotonic()

    def advance(self, steps: int) -> None:
        self.done += steps
        if time.monotonic() - self.shown_at >= 1:
            self.show()

    def show(self) -> None:
        self.shown_at = time.monotonic()
        print(f"{self.task}: {self.done:,} {self.ending}", file=sys.stderr, flush=True)
