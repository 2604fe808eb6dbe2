"""Opens a file of any supported format, and gives its cells under their column names."""

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import clevercsv
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
from xopen import xopen

from .. import limits
from ..data.table import find
from ..errors import InputError, counted, listed, note, option, quoted
from . import header, numbers, tables, tsf

_USUAL_ENCODINGS = (
    "cp1252 (Western Europe), cp1250 (Central Europe), cp1251 (Cyrillic), cp1254 (Turkish), "
    "cp932 (Japanese), gbk (Chinese) or cp949 (Korean)"
)
_JSON = re.compile(r'\s*(\[\s*[\[{\]]|\{\s*["}])')
_NO_DIGIT = re.compile(rb"\n[^\d\n]*\n")  # such a line lies between any two tables
_PADDING = " \t\r\n\xa0\u202f\u200b\ufeff\x1a"
_FIRST_ROWS = 400  # show the delimiter and the header
_FIRST_BYTES = 1024  # show whether a file is text
_MOST_NULS = 0.02  # as a share of their characters
_SNIFFED_ROWS = 40
_CELLS_PER_PIECE = 200_000
_QUOTES = "a cell that holds the delimiter needs quotes"
_ENDED = "if the table has ended, leave an empty row above this one"


class Sheet(NamedTuple):
    cells: pd.DataFrame  # indexed by each row's number in the file
    delimiter: str = ""
    id: tuple[str, ...] = ()  # if the format has one


def read_sheet(path: Path, encoding: str | None, name: str | None, strict: bool = True) -> Sheet:
    """Unless it is `strict`, a sheet's name means nothing to a file that is no workbook."""
    data = _unpacked(path)
    if data.startswith(b"PK\x03\x04"):
        return Sheet(_largest(_workbook(data, name)))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if name is not None and strict:
        raise InputError(f"this is no workbook, so it takes no {option('sheet')}")
    if data.startswith(b"PAR1") and b"\0" in data:
        return Sheet(_parquet(data))
    limits.check("rows", data.count(b"\n"), limits.ROWS)
    if len(data) > 2 * limits.CELLS:
        limits.check("cells", max(map(data.count, b"\t;|,")), limits.CELLS)
    # A legacy code page cannot be told from a table's few words, so it is never guessed.
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = encoding or ("utf-16" if marked else "utf-8")
    try:
        start = data[:_FIRST_BYTES].decode(encoding, "ignore")
        if start.count("\0") > _MOST_NULS * len(start):
            advice = f"for text in UTF-16 without a mark, pass {option('encoding', 'utf-16-le')}"
            raise InputError(f"this is not a CSV or other table; {advice}")
        if tsf.is_tsf(data):
            cells, id = tsf.read(data.decode(encoding))
            return Sheet(cells, id=id)
        text = _Text(data, encoding)
        if found := _JSON.match("".join(text.first[:5])):
            return Sheet(_records(data.decode(encoding).lstrip("\ufeff"), found[1][0] == "{"))
        return Sheet(_largest({"": text}), text.delimiter)
    except LookupError:
        raise InputError(f"no text encoding is called {encoding!r}") from None
    except UnicodeError:
        advice = f"name its encoding with {option('encoding')}, such as {_USUAL_ENCODINGS}"
        raise InputError(f"this is not {encoding} text; {advice}") from None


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
    exact: dict[str, Any] = {"dtype": False, "convert_dates": False, "precise_float": True}
    frame = pd.DataFrame()
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        frame = pd.read_json(io.StringIO(text), lines=lines, **exact)
    if len(frame) < 2 or frame.columns.inferred_type != "string":
        raise InputError("this is JSON, but neither a list of records nor JSON Lines")
    nested = any(isinstance(x, dict) for x in frame.iloc[0])
    return numbered(pd.json_normalize(frame.agg(dict, axis=1)) if nested else frame)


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
    """With its rows numbered from 1. An index that has a name or holds dates becomes columns."""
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


def _workbook(data: bytes, name: str | None) -> dict[str, "_Text"]:
    import openpyxl

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check("bytes", sum(member.file_size for member in members), limits.BYTES)
        if not any(member.filename.startswith("xl/") for member in members):
            raise InputError("this is a zip archive but no xlsx workbook; unpack it first")
        book, found = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), {}
        if name is not None and not (name := find(asked := name, book.sheetnames)):
            raise InputError(f"no sheet is named {asked!r}; there are {listed(book.sheetnames)}")
        for sheet in (x for x in book.worksheets if name in (None, x.title)):
            sheet.reset_dimensions()  # some programs state them wrongly
            writer = csv.writer(text := io.StringIO(), delimiter="\t")
            writer.writerows(map(_as_text, row) for row in sheet.iter_rows(values_only=True))
            found[sheet.title] = _Text(text.getvalue().encode(), "utf-8", "\t")
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"the workbook is damaged ({error})") from None
    return found


def _as_text(cell: object) -> str:
    if isinstance(cell, float):  # so that no other cell's decimal comma can put this one in doubt
        return np.format_float_scientific(cell) if cell % 1 else f"{cell:.0f}"
    if isinstance(cell, datetime.timedelta):
        return "{:.0f}:{:02.0f}".format(*divmod(cell.total_seconds() / 60, 60))
    return "" if cell is None else str(cell)


class _Text:
    """Delimited text, which can be read more than once."""

    def __init__(self, data: bytes, encoding: str, delimiter: str = "") -> None:
        self.data, self.encoding = data, encoding
        self.first = first = list(itertools.islice(self._lines(), _FIRST_ROWS)) or [""]
        first[0] = first[0].lstrip("\ufeff")
        if declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', first[0]):
            delimiter, first[0] = delimiter or declared[1], "\n"
        self.delimiter = delimiter or _delimiter(first)

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline="")

    def rows(self) -> Iterator[list[str]]:
        lines = itertools.chain(self.first, itertools.islice(self._lines(), _FIRST_ROWS, None))
        rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            yield from rows
        except csv.Error as error:
            raise InputError(f"line {rows.line_num}: {error}; is a quote left open?") from None

    def in_bulk(self, skip: int, width: int) -> list[pa.ChunkedArray] | None:
        """Arrow is several times as fast, where each line is a whole row with no quotes."""
        quotes = [line.count('"') for line in self.first[:skip]]
        quoting = any(n % 2 for n in quotes) or sum(quotes) != self.data.count(b'"')
        if quoting or self.delimiter == " ":
            return None
        names, given = [*map(str, range(width))], {"encoding": self.encoding, "use_threads": False}
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(self.data),
                arrow_csv.ReadOptions(**given, skip_rows=skip, column_names=names),
                arrow_csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        return [pc.utf8_trim(column, _PADDING) for column in table.columns]


def _delimiter(lines: list[str]) -> str:
    """Finds it in the lines below any title. One column is read with a delimiter that it lacks."""
    lines = [line for line in lines if line.strip()]
    lines = lines[:1] + [line for line in lines[1:] if not header.is_comment(line)]
    body = lines[len(lines) // 3 :][:_SNIFFED_ROWS]
    if "," not in "".join(lines[:1]) and all(header.kind(x) == "number" for x in lines[1:]):
        return ";"  # one column of numbers, perhaps with decimal commas
    # A comma or a space also stands inside dates and numbers, so any other that is as common wins.
    counts = {x: sum(x in line for line in lines) for x in "\t;|,"}
    others = [x for x in "\t;|" if counts[x] >= max(counts[","], len(lines) / 2)]
    spaces = [] if any(map(header.kind, body)) else [" "]
    for delimiters in (others, list(counts), spaces):
        found = delimiters and clevercsv.Detector().detect("".join(body), delimiters)
        if found and found.delimiter:
            return str(found.delimiter)
    return ","


def _largest(sheets: dict[str, _Text]) -> pd.DataFrame:
    found: list[tables.Table] = []
    for name, text in sheets.items():
        first = list(itertools.islice(text.rows(), _FIRST_ROWS))
        limits.check("columns", max(map(len, first), default=0), limits.COLUMNS)
        own, seen = list(tables.find(first, name)), len("".join(text.first[:-3]))
        more = len(own) + len(sheets) > 2 or _NO_DIGIT.search(text.data, seen, len(text.data) - 8)
        found += tables.find(text.rows(), name) if more else own
    text = sheets[(table := tables.largest(found)).sheet]
    rows = itertools.islice(text.rows(), table.start, table.stop)
    first = list(itertools.islice(rows, _FIRST_ROWS))
    names, skip = header.find(first, text.delimiter == " ", table.start)
    whole, start = not table.start and table.stop is None, table.start + skip
    limits.check_table(text.data.count(b"\n") - start if whole else table.rows, len(names))
    columns = text.in_bulk(skip, len(names)) if whole else None
    columns = columns or _columns(itertools.chain(first[skip:], rows), len(names), start + 1)
    if not (count := len(columns[0])):
        raise InputError("there is no row below the header")
    arrays = dict(enumerate(map(pd.arrays.ArrowStringArray, columns)))
    return pd.DataFrame(arrays, pd.RangeIndex(start + 1, start + 1 + count)).set_axis(names, axis=1)


def _columns(rows: Iterator[list[str]], width: int, first_row: int) -> list[pa.ChunkedArray]:
    """A piece at a time, so that few Python strings live at once."""
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    lengths: list[int] = []
    remarks: list[str] = []
    while piece := _flattened(rows, width, at := first_row + len(lengths), lengths, remarks):
        limits.check_table(len(lengths), width)
        flat = pc.utf8_trim(pa.array(piece, pa.large_string()), _PADDING)
        _refuse_open_quote(flat, at, width)
        for i, column in enumerate(pieces):
            column.append(flat.take(np.arange(i, len(flat), width)))
    if lengths:
        _note_short_rows(np.array(lengths), first_row)
    if remarks:
        note(
            f"left out a remark after {counted(len(remarks), 'row')}, such as {quoted(remarks[0])}"
        )
    return [pa.chunked_array(column, pa.large_string()) for column in pieces]


def _flattened(
    rows: Iterator[list[str]], width: int, first_row: int, lengths: list[int], remarks: list[str]
) -> list[str]:
    """The cells of the next rows, `width` for each. Their own counts are added to `lengths`, and
    the words that follow a whole row of values to `remarks`."""
    cells: list[str] = []
    for row in itertools.islice(rows, _CELLS_PER_PIECE // width):
        lengths.append(len(row))
        if len(row) != width:
            if (rest := " ".join(row[width:]).strip()) and _is_a_remark(rest, row[width - 1]):
                remarks.append(rest)
            elif rest:
                advice = _QUOTES if any(map(header.kind, row)) else _ENDED
                at = first_row + len(cells) // width
                raise InputError(f"row {at} has {len(row)} cells for {width} columns; {advice}")
            row = (row + [""] * width)[:width]
        cells += row
    return cells


def _is_a_remark(rest: str, last: str) -> bool:
    """A cell that was split at its delimiter would push a value, and not words, past the end."""
    is_value = header.kind(last) or numbers.is_missing(last) or re.match(r"[-+]?\d", last)
    words = re.match(r"\W*[^\W\d]", rest) and not numbers.is_missing(rest)
    return bool(is_value and words)


def _refuse_open_quote(flat: pa.Array, first_row: int, width: int) -> None:
    """A quote that is never closed swallows the rows after it."""
    if b"\n" not in flat.buffers()[2].to_pybytes():
        return
    for i in pc.indices_nonzero(pc.match_substring(flat, "\n")).to_pylist():
        cell, row = flat[i].as_py(), first_row + i // width
        if sum(map(cell.splitlines()[1].count, ",;\t|")) >= max(width - 1, 1):
            raise InputError(f"row {row}: a quote is left open at {quoted(cell)}")


def _note_short_rows(lengths: np.ndarray, first_row: int) -> None:
    usual = np.bincount(lengths[:_FIRST_ROWS]).argmax()
    if len(short := first_row + np.flatnonzero((lengths > 1) & (lengths < usual))):
        note(f"{counted(len(short), 'row')} with too few cells, from row {short[0]}; left blank")
