"""Replacing a file so that readers, and a crash, find the old one or the new one, whole."""

import os
import stat
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from sqlgp._runtime.warnings import SqlgpWarning, warn

FilePath: TypeAlias = str | os.PathLike[str]
_IN_USE = 5, 32  # Windows's errors for a file that something else has open
_WAITS = 0.01, 0.03, 0.1, 0.3, 1.0, 3.0  # seconds


def _keep_owner(new: Path, earlier: os.stat_result, name: FilePath) -> None:
    """Anyone may give a file to a group of theirs, but only a superuser to another owner."""
    wanted = earlier.st_uid, earlier.st_gid
    for owners in wanted, (-1, earlier.st_gid):
        if hasattr(os, "chown") and (new.stat().st_uid, new.stat().st_gid) != wanted:
            with suppress(OSError):
                os.chown(new, *owners)
    if (now := (new.stat().st_uid, new.stat().st_gid)) != wanted:
        warn(
            f"{name} had the owner and group {wanted}, which this process cannot give it, and gets "
            f"{now}. Check that those who read it still can.",
            SqlgpWarning,
        )


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader has the target open, so wait for that."""
    for wait in _WAITS:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(wait)
    return os.replace(source, target)


def write_atomically(path: FilePath, parts: Iterable[bytes | memoryview]) -> None:
    """Write beside the target, then rename. A symbolic link and the access rights are kept."""
    if os.path.basename(path) in ("", ".", ".."):
        raise ValueError(f"Cannot write {path}: it names a folder. Give a file name.")
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    earlier = target.stat() if target.exists() else None
    # Not tempfile, whose files ignore the umask and so are hidden from a server's account.
    mode = 0o666 if earlier is None else 0o600
    temporary = target.with_name(f".sqlgp-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            _keep_owner(temporary, earlier, path)
            temporary.chmod(stat.S_IMODE(earlier.st_mode))
        _replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
