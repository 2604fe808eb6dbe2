"""Opens a file of any supported format, and gives its cells under their column names."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import itertools
import lzma
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from .. import limits
from ..errors import InputError, counted, note, option, quoted
from . import header, tsf

_PACKED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {  # UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
_PADDING = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"
_FIRST_ROWS = 400  # show the delimiter and the header
_CELLS_PER_PIECE = 200_000


@dataclass(frozen=True)
class Sheet:
    cells: pd.DataFrame  # indexed by each row's number in the file
    delimiter: str = ""
    id: tuple[str, ...] = ()  # if the format has one


def read_sheet(path: Path, encoding: str | None) -> Sheet:
    data = _unpacked(path)
    if data.startswith(b"PAR1") and b"\0" in data:
        return Sheet(_parquet(data))
    if data.startswith(b"PK\x03\x04"):
        return Sheet(_tabulate(_workbook_rows(data)))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    encoding = encoding or _encoding(data)
    try:
        if tsf.is_tsf(data):
            cells, id = tsf.read(data.decode(encoding))
            return Sheet(cells, id=id)
        return _delimited(data, encoding)
    except LookupError:
        raise InputError(f"no text encoding is called {encoding!r}") from None
    except UnicodeError:
        raise InputError(
            f"this is not {encoding} text; name its encoding with {option('encoding')}"
        ) from None


def _unpacked(path: Path) -> bytes:
    try:
        limits.check("bytes", path.stat().st_size, limits.BYTES)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    for magic, opener in _PACKED.items():
        if data.startswith(magic):
            whole = io.BytesIO()
            try:
                with opener(io.BytesIO(data)) as file:
                    while piece := file.read(1 << 24):
                        whole.write(piece)
                        limits.check("bytes", whole.tell(), limits.BYTES)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"the compressed file is damaged ({error})") from None
            return whole.getvalue()
    return data


def _parquet(data: bytes) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        limits.check_table(file.metadata.num_rows, file.metadata.num_columns)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({str(error).strip()})") from None
    return numbered(frame)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """With its rows numbered from 1. An index that has a name or holds dates becomes columns."""
    index = frame.index
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)) for parts in frame.columns], axis=1)
    for level in reversed(range(index.nlevels)):
        values = index.get_level_values(level)
        dated = values.inferred_type in ("datetime64", "datetime", "date", "period") or (
            values.inferred_type == "string" and header.hold_dates(map(str, values[:20]))
        )
        name = values.name if values.name is not None else "date" if dated else None
        if name is not None and name not in frame.columns:
            frame = frame.copy(deep=False)
            frame.insert(0, name, values)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _workbook_rows(data: bytes) -> Iterator[list[str]]:
    """Those of the first sheet that holds a table."""
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check("bytes", sum(member.file_size for member in members), limits.BYTES)
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError("this is a zip archive but no xlsx workbook; unpack it first")
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = ([_as_text(x) for x in row] for row in sheet.iter_rows(values_only=True))
            first = list(itertools.islice(rows, _FIRST_ROWS))
            if sum(any(map(header.kind, row)) for row in first) >= 3 or sheet is sheets[-1]:
                if len(sheets) > 1:
                    note(f"read the sheet {sheet.title!r}, of {len(sheets)}")
                yield from itertools.chain(first, rows)
                return
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"the workbook is damaged ({error})") from None


def _as_text(cell: object) -> str:
    if isinstance(cell, float):  # so that no other cell's decimal comma can put this one in doubt
        return np.format_float_scientific(cell) if cell % 1 else f"{cell:.0f}"
    if isinstance(cell, datetime.timedelta):
        return "{:.0f}:{:02.0f}".format(*divmod(cell.total_seconds() / 60, 60))
    return "" if cell is None else str(cell)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    start = data[:4096]
    if b"\0" in start:
        for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > 0.7 * len(high_bytes) and start.count(0) < 0.6 * len(start):
                return name
        raise InputError("this is not a CSV, TSV, gzip, Parquet or xlsx file")
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError as error:
        if _mostly_utf8(data[: 1 << 20]):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line} is not UTF-8, though others are; correct it") from None
        lines = data[max(0, error.start - 200) : error.start + 200_000].splitlines()
        name = _code_page(b"\n".join(line for line in lines[:-1] or lines if not line.isascii()))
        note(f"not UTF-8, so read as {name}; if names look wrong, pass {option('encoding')}")
        return name
    return "utf-8"


def _mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) > 3 * faults


def _code_page(sample: bytes) -> str:
    """A few accents or degree signs are too little to judge by, and most likely Western."""
    high = np.frombuffer(sample, np.uint8) >= 128
    if 3 * (high[:-1] & high[1:]).sum() < high.sum() or high.sum() < 4:
        return "cp1252"
    match = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"


def _delimited(data: bytes, encoding: str) -> Sheet:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    first = list(itertools.islice(stream, _FIRST_ROWS))
    if first:
        first[0] = first[0].lstrip("\ufeff")
    if first and (declared := first[0].strip('"\r\n')).startswith("sep=") and len(declared) == 5:
        delimiter, first[0] = declared[-1], "\n"
    else:
        delimiter = _delimiter(first)
    lines: Iterable[str] = itertools.chain(first, stream)
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    def in_bulk(skip: int, width: int) -> list[pa.ChunkedArray] | None:
        """Arrow is several times as fast, where each line is a whole row with no quotes."""
        quotes = [line.count('"') for line in first[:skip]]
        if delimiter == " " or any(n % 2 for n in quotes) or sum(quotes) != data.count(b'"'):
            return None
        names = list(map(str, range(width)))
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    skip_rows=skip, column_names=names, encoding=encoding, use_threads=False
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        return [pc.utf8_trim(column, _PADDING) for column in table.columns]

    limits.check("lines", data.count(b"\n"), limits.ROWS + _FIRST_ROWS)
    try:
        cells = _tabulate(rows, in_bulk, spaced=delimiter == " ")
    except csv.Error as error:
        raise InputError(f"line {rows.line_num}: {error}; is a quote left open?") from None
    return Sheet(cells, delimiter)


def _delimiter(lines: list[str]) -> str:
    """The comma comes late, since it also stands inside numbers."""
    lines = [line for line in lines if line.strip()]
    lines = lines[:1] + [line for line in lines[1:] if not header.is_comment(line)]
    body = lines[len(lines) // 3 :]
    for delimiter in "\t;|, ":
        if delimiter == " " and any(header.kind(line) for line in body):
            break  # one column, of dates with times or of numbers such as 1 000
        try:
            rows = list(csv.reader(body, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        if 2 * sum(len(row) > 1 for row in rows) > len(rows):
            lone_name = delimiter == "," and delimiter not in lines[0]
            if lone_name and all(header.kind(x) == "number" for x in lines[1:]):
                return ";"  # one column of numbers with decimal commas
            return delimiter
    return ","


def _tabulate(
    rows: Iterator[list[str]],
    in_bulk: Callable[[int, int], list[pa.ChunkedArray] | None] = lambda skip, width: None,
    spaced: bool = False,
) -> pd.DataFrame:
    first = list(itertools.islice(rows, _FIRST_ROWS))
    limits.check("columns", max(map(len, first), default=0), limits.COLUMNS)
    names, start = header.find(first, spaced)
    rows = itertools.chain(first[start:], rows)
    columns = in_bulk(start, len(names)) or _columns(rows, len(names), start + 1)
    if not (count := len(columns[0])):
        raise InputError("there is no row below the header")
    limits.check_table(count, len(names))
    arrays = dict(enumerate(map(pd.arrays.ArrowStringArray, columns)))
    return pd.DataFrame(arrays, pd.RangeIndex(start + 1, start + 1 + count)).set_axis(names, axis=1)


def _columns(rows: Iterator[list[str]], width: int, first_row: int) -> list[pa.ChunkedArray]:
    """A piece at a time, so that few Python strings live at once."""
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    lengths: list[int] = []
    while piece := _flattened(rows, width, row_number := first_row + len(lengths), lengths):
        limits.check_table(len(lengths), width)
        flat = pc.utf8_trim(pa.array(piece, pa.large_string()), _PADDING)
        _refuse_open_quote(flat, row_number, width)
        for i, column in enumerate(pieces):
            column.append(flat.take(np.arange(i, len(flat), width)))
    if lengths:
        _note_short_rows(np.array(lengths), first_row)
    return [pa.chunked_array(column, pa.large_string()) for column in pieces]


def _flattened(
    rows: Iterator[list[str]], width: int, first_row: int, lengths: list[int]
) -> list[str]:
    """The cells of the next rows, `width` for each. Their own counts are added to `lengths`."""
    cells: list[str] = []
    for row in itertools.islice(rows, _CELLS_PER_PIECE // width):
        lengths.append(len(row))
        if len(row) != width:
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"row {first_row + len(cells) // width} has {len(row)} cells for {width} "
                    "columns; a cell that holds the delimiter needs quotes"
                )
            row = (row + [""] * width)[:width]
        cells += row
    return cells


def _refuse_open_quote(flat: pa.Array, first_row: int, width: int) -> None:
    """A quote that is never closed swallows the rows after it."""
    if b"\n" not in flat.buffers()[2].to_pybytes():
        return
    for i in pc.indices_nonzero(pc.match_substring(flat, "\n")).to_pylist():
        cell = flat[i].as_py()
        if sum(map(cell.splitlines()[1].count, ",;\t|")) >= max(width - 1, 1):
            raise InputError(
                f"row {first_row + i // width}: a quote is left open at {quoted(cell)}"
            )


def _note_short_rows(lengths: np.ndarray, first_row: int) -> None:
    usual = Counter(lengths[:_FIRST_ROWS].tolist()).most_common(1)[0][0]
    if len(short := first_row + np.flatnonzero((lengths > 1) & (lengths < usual))):
        note(f"{counted(len(short), 'row')} with too few cells, from row {short[0]}; left blank")
