"""The bytes of a model file: a prefix, a header, numbers and a checksum; see docs/production.md."""

import hashlib
import json
import math
import os
import struct
from typing import Any

import numpy as np

from sqlgp._runtime.files import FilePath, write_atomically
from sqlgp._runtime.types import Floats

FORMAT = 3
_MAGIC = b"\x89SQLGP\r\n"  # as in PNG, a transfer in text mode does not leave it intact
_PREFIX = struct.Struct("<8sQQQ")  # magic, format, bytes of the header, bytes of the table
_DIGEST_SIZE = hashlib.sha256().digest_size


def write_parts(path: FilePath, header: Any, columns: list[Any], arrays: dict[str, Any]) -> None:
    """`columns` have an entry for each row of the summary. `arrays` follow, in any shapes."""
    if arrays:
        header = header | {"arrays": {name: np.shape(array) for name, array in arrays.items()}}
    text = json.dumps(header, default=_plain_numbers, allow_nan=False).encode("ascii")
    text += b" " * (-len(text) % 8)  # aligns the numbers
    numbers = [np.asarray(part, dtype="<f8").tobytes() for part in (*columns, *arrays.values())]
    parts = [_PREFIX.pack(_MAGIC, FORMAT, len(text), sum(map(len, numbers))), text, *numbers]
    write_atomically(path, [*parts, _digest(*parts)])


def split_numbers(header: Any, numbers: bytes) -> tuple[Floats, dict[str, Floats]]:
    """The entries of the columns, and the arrays."""
    entries, arrays = np.frombuffer(numbers, dtype="<f8"), {}
    for name, shape in reversed(dict(header.get("arrays", {})).items()):
        if not all(type(n) is int and n >= 0 for n in shape) or math.prod(shape) > len(entries):
            raise ValueError(f"It claims an array of shape {shape} in {len(numbers):,} bytes.")
        entries, array = np.split(entries, [len(entries) - math.prod(shape)])
        arrays[name] = array.reshape(shape)
    return entries, arrays


def _digest(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


def read_parts(path: FilePath) -> tuple[int, bytes, bytes]:
    """The format, the header and the numbers. No more is allocated than the file holds."""
    with open(os.fspath(path), "rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        magic, version, n_text, n_table = _PREFIX.unpack(prefix.ljust(_PREFIX.size, b"\0"))
        claimed = _PREFIX.size + n_text + n_table + _DIGEST_SIZE
        if not _MAGIC.startswith(magic[: len(prefix)]):
            fault = "it is not a model file written by SummaryGP.save"
        elif len(prefix) < _PREFIX.size:
            fault = f"it is cut short, at {len(prefix)} bytes. Copy or save it again"
        elif version > FORMAT:
            fault = (
                f"it has the newer format {version}, and this release reads up to {FORMAT}. Upgrade"
            )
        elif size != claimed:
            cause = "cut short or damaged" if size < claimed else "damaged"
            fault = f"it is {cause}: it claims {claimed:,} bytes and has {size:,}. Copy it again"
        else:
            text, table = file.read(n_text), file.read(n_table)
            if version and file.read(_DIGEST_SIZE) == _digest(prefix, text, table):
                return version, text, table
            fault = "it is damaged or was altered, as its checksum does not match. Copy it again"
    raise ValueError(f"Cannot load {path}: {fault}.")


def _plain_numbers(value: object) -> Any:
    """Numpy's scalars, and array-likes, as Python's numbers and lists."""
    array = np.asarray(value)
    return (array if array.dtype.kind in "biu" else array.astype(np.float64)).tolist()


def flag(entries: dict[str, Any], name: str) -> bool:
    if not isinstance(entries[name], bool):
        raise ValueError(f"{name} must be true or false.")
    return entries[name]
