"""The bytes of a model file: a prefix, a header, numbers and a checksum; see docs/format.md."""

import hashlib
import json
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sqlgp._api.appendix import LARGE, appendix_size, encode_appendix, entries_in, read_appendix
from sqlgp._runtime.files import FilePath, write_atomically
from sqlgp._runtime.types import Floats

FORMAT = 3
_MAGIC = b"\x89SQLGP\r\n"  # as in PNG, a transfer in text mode does not leave it intact
_PREFIX = struct.Struct("<8sQQQ")  # magic, format, bytes of the header, bytes of the table
_DIGEST_SIZE = hashlib.sha256().digest_size


class Parts(NamedTuple):
    version: int
    header: Any
    entries: Floats  # of the columns
    arrays: dict[str, Floats]


def write_parts(path: FilePath, header: Any, columns: list[Any], arrays: dict[str, Any]) -> None:
    """`columns` have an entry for each row of the summary. `arrays` follow, in any shapes."""
    arrays = {name: np.asarray(array, "<f8", "C") for name, array in arrays.items()}
    small = {name: array for name, array in arrays.items() if array.size < LARGE}
    header = header | {"arrays": {name: array.shape for name, array in small.items()}}
    appendix: list[memoryview] = []
    if large := {name: array for name, array in arrays.items() if name not in small}:
        header["appendix"], appendix = encode_appendix(large)
    text = json.dumps(header, default=_plain_numbers, allow_nan=False).encode("ascii")
    text += b" " * (-len(text) % 8)  # aligns the numbers
    numbers = [np.asarray(part, dtype="<f8").tobytes() for part in (*columns, *small.values())]
    parts = [_PREFIX.pack(_MAGIC, FORMAT, len(text), sum(map(len, numbers))), text, *numbers]
    write_atomically(path, [*parts, _digest(*parts), *appendix])


def _split_numbers(header: Any, numbers: bytes) -> tuple[Floats, dict[str, Floats]]:
    """The entries of the columns, and the arrays."""
    entries, arrays = np.frombuffer(numbers, dtype="<f8"), {}
    for name, shape in reversed(dict(header.get("arrays", {})).items()):
        if (at := len(entries) - entries_in(shape)) < 0:
            raise ValueError(f"It claims an array of shape {shape} in {len(numbers):,} bytes.")
        entries, arrays[name] = entries[:at], entries[at:].reshape(shape)
    return entries, arrays


def _digest(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()


@contextmanager
def blaming(cause: str) -> Iterator[None]:
    """A right checksum does not make the contents right, so they pass the checks of a fit."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except KeyError as error:
        raise ValueError(f"{cause}. The entry {error} is missing.") from error
    except (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"{cause}. {error}") from error


def invalid(path: FilePath) -> str:
    return f"Cannot load {path}: its contents are not a valid model"


def read_parts(path: FilePath) -> Parts:
    """No more is allocated than the file holds."""

    def refuse(fault: str) -> NoReturn:
        raise ValueError(f"Cannot load {path}: {fault}.")

    def refuse_size(claimed: int) -> NoReturn:
        cause = "cut short or damaged" if size < claimed else "damaged"
        refuse(f"it is {cause}: it claims {claimed:,} bytes and has {size:,}. Copy it again")

    altered = "it is damaged or was altered, as its checksum does not match. Copy it again"
    with open(os.fspath(path), "rb") as file:
        size, prefix = os.fstat(file.fileno()).st_size, file.read(_PREFIX.size)
        magic, version, n_text, n_table = _PREFIX.unpack(prefix.ljust(_PREFIX.size, b"\0"))
        if not _MAGIC.startswith(magic[: len(prefix)]):
            refuse("it is not a model file written by SummaryGP.save")
        if len(prefix) < _PREFIX.size:
            refuse(f"it is cut short, at {len(prefix)} bytes. Copy or save it again")
        if version > FORMAT:
            refuse(
                f"it has the newer format {version}, and this release reads up to {FORMAT}. Upgrade"
            )
        if size < (claimed := _PREFIX.size + n_text + n_table + _DIGEST_SIZE):
            refuse_size(claimed)
        text, table = file.read(n_text), file.read(n_table)
        if not version or file.read(_DIGEST_SIZE) != _digest(prefix, text, table):
            refuse(altered)
        with blaming(invalid(path)):
            entries, arrays = _split_numbers(header := json.loads(text), table)
            appendix = header.get("appendix", {"arrays": {}, "crc32": []})
            claimed += appendix_size(appendix)
        if size != claimed:
            refuse_size(claimed)
        with blaming(invalid(path)):
            large = read_appendix(file, appendix)
    return refuse(altered) if large is None else Parts(version, header, entries, arrays | large)


def _plain_numbers(value: object) -> Any:
    """Numpy's scalars, and array-likes, as Python's numbers and lists."""
    array = np.asarray(value)
    return (array if array.dtype.kind in "biu" else array.astype(np.float64)).tolist()


def flag(entries: dict[str, Any], name: str) -> bool:
    if not isinstance(entries[name], bool):
        raise ValueError(f"{name} must be true or false.")
    return entries[name]
