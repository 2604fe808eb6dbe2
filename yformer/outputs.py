"""Writes results, and refuses a path that cannot take them before any work is done."""

import os
import sys
from pathlib import Path

import pandas as pd

from .errors import InputError

PICTURES = (".png", ".svg", ".pdf")


def check_writable(path: Path | None, source: Path | None = None, picture: bool = False) -> None:
    if path is None:
        return
    if picture and path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(PICTURES)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written")
    if source is not None and path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{path}: this is the input file, which would be overwritten")


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """As CSV, to standard output if there is no path."""
    # A spreadsheet would run a name that starts like a formula.
    names = table["target"].str.replace(r"^(?=[=+\-@])", "'", regex=True)
    table.assign(target=names).to_csv(path or sys.stdout, index=False, float_format="%.10g")
