"""Reads the rows of a workbook's sheets, through pandas."""

import datetime
import io
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import limits
from ..data.table import find
from ..errors import InputError, listed
from .sheets import Block, Sheet

_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError)


def sheets(data: bytes, name: str | None) -> dict[str, Sheet]:
    """Returns the sheet of that name, or without a name all of them."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check("bytes", sum(member.file_size for member in members), limits.BYTES)
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError("this is a zip archive but no xlsx workbook; unpack it first")
        with pd.ExcelFile(io.BytesIO(data), engine="openpyxl") as book:
            names = list(map(str, book.sheet_names))
            if name is not None:
                if not (found := find(name, names)):
                    raise InputError(f"no sheet is named {name!r}; there are {listed(names)}")
                names = [found]
            return {x: _sheet(book, x) for x in names}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"the workbook is damaged ({error})") from None


def _sheet(book: pd.ExcelFile, name: str) -> Sheet:
    _check_size(book.book[name])
    cells = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
    limits.check("columns", cells.shape[1], limits.COLUMNS)
    columns = [pa.chunked_array([list(map(_as_text, cells[x]))], pa.large_string()) for x in cells]
    return Sheet([Block(np.arange(len(cells)), columns)])


def _check_size(sheet: Any) -> None:
    """Refuses a sheet whose rectangle is too large, before pandas fills that.

    The size that a sheet states also counts cells that are only formatted.
    """
    if (sheet.max_row or 0) * (sheet.max_column or 0) <= limits.CELLS:
        return
    sheet.reset_dimensions()
    columns = 0
    for cell in (x for row in sheet.rows for x in row if x.value is not None):
        columns = max(columns, cell.column)
        limits.check_table(cell.row, columns)


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        if np.isnan(cell):  # pandas gives this for an error, such as #DIV/0!
            return "#N/A"
        # In this form, no other cell's decimal comma can put it in doubt.
        return np.format_float_scientific(cell)
    if isinstance(cell, datetime.timedelta):
        return "{:.0f}:{:02.0f}".format(*divmod(cell.total_seconds() / 60, 60))
    return str(cell)
