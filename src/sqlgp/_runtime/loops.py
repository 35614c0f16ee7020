"""A record of the inner loops that used all their steps, for the fit that they run under."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ran_out: ContextVar[list[int] | None] = ContextVar("ran_out", default=None)


@contextmanager
def watching_loops() -> Iterator[None]:
    token = _ran_out.set([])
    try:
        yield
    finally:
        _ran_out.reset(token)


def steps(most: int) -> Iterator[int]:
    """Like `range`, for a loop that should break. One that does not goes on the record."""
    yield from range(most)
    if (record := _ran_out.get()) is not None:
        record.append(most)


def any_ran_out() -> bool:
    return bool(_ran_out.get())
