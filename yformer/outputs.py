"""Writes files whole or not at all, and refuses a path that cannot take them before work starts."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal

import pandas as pd

from .errors import InputError

PICTURES = (".png", ".svg", ".pdf")


def _is_stream(path: Path) -> bool:
    """Such as /dev/null or a pipe, which must be written to and not replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    try:
        if _is_stream(path):
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()  # through a link, which stays one
        temporary = _beside(target)
        try:
            with temporary.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.is_file():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def check_writable(path: Path | None, *taken: Path | None, picture: bool = False) -> None:
    """`taken` are the command's other files."""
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


def write_table(table: pd.DataFrame, path: Path | None, exact: bool = False) -> None:
    """As CSV, to standard output if there is no path. `exact` keeps every digit, and has ISO 8601's
    T between date and time, where a spreadsheet wants a space."""
    if exact and table["time"].dtype.kind == "M":
        table = table.assign(time=table["time"].astype(str).str.replace(" ", "T"))
    table = table.apply(_for_csv).set_axis(_inert(table.columns.to_series()).tolist(), axis=1)
    digits = None if exact else "%.12g"
    if path is None:
        table.to_csv(sys.stdout, index=False, float_format=digits, lineterminator="\n")
        return
    with replacing(path) as file:
        packing: Literal["gzip"] | None = "gzip" if path.suffix == ".gz" else None
        table.to_csv(file, index=False, float_format=digits, compression=packing)


def _for_csv(column: pd.Series) -> pd.Series:
    return _inert(column) if column.dtype.kind == "O" else column


def _inert(text: pd.Series) -> pd.Series:
    """A spreadsheet would run text that starts like a formula."""
    codes, distinct = pd.factorize(text)
    safe = ["'" + x if x.startswith(("=", "+", "-", "@", "\t", "\r")) else x for x in distinct]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(safe)), text.index)
