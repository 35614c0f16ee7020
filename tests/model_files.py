"""Reading and forging model files as docs/format.md describes them."""

import hashlib
import json
import math
import struct
import zlib
from pathlib import Path

import numpy as np

SAMPLES = Path(__file__).parent / "models"
MAGIC = b"\x89SQLGP\r\n"


def sample(name="gaussian_cells", version=1):
    return (SAMPLES / f"format{version}" / f"{name}.sqlgp").read_bytes()


def _take(numbers, shapes):
    sizes = [math.prod(shape) for shape in shapes.values()]
    parts = np.split(numbers.copy(), np.cumsum(sizes))
    return {name: x.reshape(shape) for (name, shape), x in zip(shapes.items(), parts, strict=False)}


def unpack(data):
    """The header, the columns and the arrays, those of the appendix included."""
    magic, _, n_header, n_numbers = struct.unpack_from("<8sQQQ", data)
    end = 32 + n_header + n_numbers
    assert (magic, data[end : end + 32]) == (MAGIC, hashlib.sha256(data[:end]).digest())
    header, numbers = json.loads(data[32 : 32 + n_header]), np.frombuffer(data[32 + n_header : end])
    shapes, appendix = header.pop("arrays", {}), header.pop("appendix", {"arrays": {}, "crc32": []})
    n = len(numbers) - sum(map(math.prod, shapes.values()))
    large = _take(np.frombuffer(data[end + 32 :]), appendix["arrays"])
    blocks = [
        x.tobytes()[at : at + 2**20] for x in large.values() for at in range(0, x.nbytes, 2**20)
    ]
    assert list(map(zlib.crc32, blocks)) == appendix["crc32"]
    columns = numbers[:n].reshape(-1, header["summary"]["rows"]).copy()
    return header, columns, _take(numbers[n:], shapes) | large


def pack(header, columns, arrays=(), version=1):
    """A file with a right checksum, whatever it holds."""
    arrays = {name: np.asarray(x, dtype=float) for name, x in dict(arrays).items()}
    if arrays:
        header = header | {"arrays": {name: x.shape for name, x in arrays.items()}}
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    numbers = b"".join(x.tobytes() for x in (columns, *arrays.values()))
    data = struct.pack("<8sQQQ", MAGIC, version, len(text), len(numbers)) + text + numbers
    return data + hashlib.sha256(data).digest()
