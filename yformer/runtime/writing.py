"""Writes files whole or not at all, and refuses a path that cannot take them before work starts."""

import contextlib
import glob
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..errors import InputError

PICTURES = (".png", ".svg", ".pdf")
_NEW_SECONDS = 60  # A writer locks its file well within this time.


def _is_stream(path: Path) -> bool:
    """Tells whether it is like /dev/null or a pipe, which must be written to and not replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


def _lock(file: IO[bytes]) -> None:
    """Marks a file as in use until it is closed, and raises OSError if it is already.

    Windows needs no mark, since it deletes no file that is open.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_leftovers(target: Path) -> None:
    """Deletes the temporary files of writers that were killed. An empty one may be a new writer's,
    which has not locked it yet."""
    for path in target.parent.glob(f".{glob.escape(target.name[:40])}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            with path.open("rb") as file:
                _lock(file)
            if path.stat().st_size or time.time() - path.stat().st_mtime > _NEW_SECONDS:
                path.unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yields a file that takes the place of `path` only once all of it is on the disk."""
    try:
        if _is_stream(path):
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()  # through a link, which stays one
        temporary = _beside(target)
        _remove_leftovers(target)
        try:
            with temporary.open("xb") as file:
                with contextlib.suppress(OSError):  # Some network drives have no locks.
                    _lock(file)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if target.is_file():
                    shutil.copymode(target, temporary)
                if sys.platform == "win32":  # It renames no file that is open.
                    file.close()
                temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def check_writable(path: Path | None, *taken: Path | None, picture: bool = False) -> None:
    """Refuses a path that cannot be written, before any work starts.

    `taken` are the command's other files.
    """
    if path is None:
        return
    if picture and path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(PICTURES)}")
    try:
        if _is_stream(path):
            return
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist")
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{path}: cannot be written (it is a folder, or read-only)")
        if any(other and other.resolve() == path.resolve() for other in taken):
            raise InputError(f"{path}: would overwrite an input file or another output")
        (probe := _beside(path.resolve())).touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
