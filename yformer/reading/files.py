"""Opens a file of any supported format, and gives its cells under their column names."""

import codecs
import contextlib
import io
import json
import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from xopen import xopen

from .. import limits
from ..errors import InputError, option
from . import delimited, header, sheets, tsf, workbook

_USUAL_ENCODINGS = (
    "cp1252 (Western Europe), cp1250 (Central Europe), cp1251 (Cyrillic), cp1254 (Turkish), "
    "cp932 (Japanese), gbk (Chinese) or cp949 (Korean)"
)
_JSON = re.compile(rb'\s*(\[\s*[\[{\]]|\{\s*["}])')
_FIRST_BYTES = 1024  # These show whether a file is text.
_MOST_NULS = 0.02  # as a share of their characters


class Cells(NamedTuple):
    frame: pd.DataFrame  # indexed by each row's number in the file
    delimiter: str = ""
    id: tuple[str, ...] = ()  # if the format has one


def read_cells(path: Path, encoding: str | None, sheet: str | None, strict: bool = True) -> Cells:
    """Reads a file by its first bytes. If `strict`, only a workbook takes a sheet's name."""
    data = _unpacked(path)
    if data.startswith(b"PK\x03\x04"):
        return Cells(sheets.largest_table(workbook.sheets(data, sheet)))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if sheet is not None and strict:
        raise InputError(f"this is no workbook, so it takes no {option('sheet')}")
    if data.startswith(b"PAR1") and b"\0" in data:
        return Cells(_parquet(data))

    # A legacy code page cannot be told from a table's few words, so it is never guessed.
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = encoding or ("utf-16" if marked else "utf-8")
    try:
        return _from_text(data, encoding)
    except LookupError:
        raise InputError(f"no text encoding is called {encoding!r}") from None
    except UnicodeError:
        advice = f"name its encoding with {option('encoding')}, such as {_USUAL_ENCODINGS}"
        raise InputError(f"this is not {encoding} text; {advice}") from None


def _from_text(data: bytes, encoding: str) -> Cells:
    limits.check("rows", data.count(b"\n"), limits.ROWS)
    if len(data) > 2 * limits.CELLS:
        limits.check("cells", max(map(data.count, b"\t;|,")), limits.CELLS)
    start = data[:_FIRST_BYTES].decode(encoding, "ignore")
    if start.count("\0") > _MOST_NULS * len(start):
        advice = f"for text in UTF-16 without a mark, pass {option('encoding', 'utf-16-le')}"
        raise InputError(f"this is not a CSV or other table; {advice}")
    data = _in_utf8(data, encoding)
    if tsf.is_tsf(data):
        frame, id = tsf.read(data.decode())
        return Cells(frame, id=id)
    if found := _JSON.match(data):
        return Cells(_records(data.decode(), lines=found[1].startswith(b"{")))
    sheet = delimited.sheet(data)
    return Cells(sheets.largest_table({"": sheet}), sheet.delimiter)


def _in_utf8(data: bytes, encoding: str) -> bytes:
    """Returns the text without a mark, and with a line feed at each line's end."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding)
    shutil.copyfileobj(text, copy := io.TextIOWrapper(whole := io.BytesIO(), "utf-8", newline=""))
    copy.flush()
    return whole.getvalue().removeprefix(codecs.BOM_UTF8)


def _unpacked(path: Path) -> bytes:
    whole = io.BytesIO()
    try:
        with open(os.open(path, os.O_RDONLY), "rb") as raw, xopen(raw, "rb", threads=0) as file:
            while whole.tell() <= limits.BYTES and (piece := file.read(1 << 24)):
                whole.write(piece)
    except Exception as error:  # each kind of packing has errors of its own
        damaged = f"the compressed file is damaged ({error})"
        raise InputError(getattr(error, "strerror", None) or damaged) from None
    limits.check("bytes and more", whole.tell(), limits.BYTES)
    return whole.getvalue()


def _records(text: str, lines: bool) -> pd.DataFrame:
    records = None
    with contextlib.suppress(ValueError):
        each_line = filter(str.strip, text.split("\n"))
        records = list(map(json.loads, each_line)) if lines else json.loads(text)
    if not records or len(records) < 2 or not all(isinstance(x, dict) for x in records):
        raise InputError("this is JSON, but neither a list of records nor JSON Lines")
    return numbered(pd.json_normalize(records))


def _parquet(data: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        limits.check_table(file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.check("bytes", sum(x.total_byte_size for x in groups), limits.BYTES)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({str(error).strip()})") from None
    return numbered(frame)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns the frame with its rows numbered from 1.

    An index that has a name or holds dates becomes columns.
    """
    index = frame.index
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)) for parts in frame.columns], axis=1)
    for level in reversed(range(index.nlevels)):
        values = index.get_level_values(level)
        dated = values.inferred_type in ("datetime64", "datetime", "date", "period")
        dated |= values.inferred_type == "string" and header.hold_dates(map(str, values[:20]))
        name = values.name if values.name is not None else "date" if dated else None
        if name is not None and name not in frame.columns:
            frame = frame.copy(deep=False)
            frame.insert(0, name, values)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
