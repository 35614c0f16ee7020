"""Replacing a file so that readers, and a crash, find the old one or the new one, whole."""

import os
import secrets
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]


def write_atomically(path: FilePath, parts: Iterable[bytes]) -> None:
    """Write beside the target, then rename. A symbolic link and the permissions are kept."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    earlier_mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    # Not tempfile, whose files ignore the umask and so are hidden from a server's account.
    mode = 0o666 if earlier_mode is None else 0o600
    temporary = target.with_name(f".sqlgp-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if earlier_mode is not None:
            temporary.chmod(earlier_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
