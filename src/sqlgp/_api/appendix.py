"""The large arrays of a model file, which follow its checksum and have quicker ones."""

import math
import threading
import zlib
from typing import Any, BinaryIO

import numpy as np

from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats

LARGE = 1 << 17  # entries
_BLOCK = 1 << 20  # bytes under one CRC-32, which are still in the cache when it is taken


def _blocks(arrays: dict[str, Floats]) -> list[memoryview]:
    views = (array.reshape(-1).view(np.uint8).data for array in arrays.values())
    return [view[at : at + _BLOCK] for view in views for at in range(0, len(view), _BLOCK)]


def encode_appendix(arrays: dict[str, Floats]) -> tuple[dict[str, Any], list[memoryview]]:
    """Its entry in the header, and its bytes."""
    shapes, blocks = {name: array.shape for name, array in arrays.items()}, _blocks(arrays)
    return {"arrays": shapes, "crc32": [zlib.crc32(block) for block in blocks]}, blocks


def entries_in(shape: Any) -> int:
    if not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError(f"It claims an array of shape {shape}.")
    return math.prod(shape)


def appendix_size(entry: dict[str, Any]) -> int:
    """In bytes."""
    return 8 * sum(map(entries_in, dict(entry["arrays"]).values()))


def read_appendix(file: BinaryIO, entry: dict[str, Any]) -> dict[str, Floats] | None:
    """From here to the end of a file of the right size. None if a checksum does not match."""
    whole = np.empty(appendix_size(entry) // 8 + 8 * len(entry["arrays"]))
    arrays, at = {}, 0
    for name, shape in dict(entry["arrays"]).items():
        at += -(whole.ctypes.data // 8 + at) % 8  # each starts a cache line
        arrays[name] = whole[at : at + math.prod(shape)].reshape(shape)
        at += math.prod(shape)
    blocks, reading = _blocks(arrays), threading.Lock()
    waiting, found = iter(enumerate(blocks)), [-1] * len(blocks)

    def work(begin: int, end: int) -> None:
        with reading:
            number, block = next(waiting)
            size = file.readinto(block)  # type: ignore[attr-defined]
        found[number] = zlib.crc32(block) if size == len(block) else -1

    run_blocks(work, len(blocks), 1)
    return arrays if found == entry["crc32"] and -1 not in found else None
