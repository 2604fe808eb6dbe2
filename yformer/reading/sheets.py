"""Takes the cells of the largest table out of the rows of a text file or of a workbook's sheets."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .. import limits
from ..errors import InputError, counted, note, quoted
from . import header, numbers, tables

FIRST_ROWS = 400  # These show the delimiter and the header.
_QUOTES = "a cell that holds the delimiter needs quotes"
_ENDED = "if the table has ended, leave an empty row above this one"


class Block(NamedTuple):
    """The rows of a sheet that have the same count of cells."""

    places: np.ndarray  # of those rows in the sheet, from 0 and in order
    columns: list[pa.ChunkedArray]

    def between(self, start: int, stop: int) -> "Block":
        first, last = np.searchsorted(self.places, [start, stop])
        columns = [x[first:last] for x in self.columns] if first < last else []
        return Block(self.places[first:last], columns)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        cells = zip(*(x.to_pylist() for x in self.columns), strict=True)
        for place, row in zip(self.places.tolist(), cells, strict=True):
            yield place, [x.lstrip(" ") for x in row]


class Sheet(NamedTuple):
    blocks: list[Block]
    delimiter: str = ""
    unbroken: bool = False  # It is known that no further table starts after the first rows.

    @property
    def length(self) -> int:
        return sum(len(x.places) for x in self.blocks)

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[list[str]]:
        stop = self.length if stop is None else stop
        for first in range(start, stop, FIRST_ROWS):
            pieces = (x.between(first, min(first + FIRST_ROWS, stop)) for x in self.blocks)
            yield from (row for _, row in sorted(x for piece in pieces for x in piece.rows()))


def largest_table(sheets: dict[str, Sheet]) -> pd.DataFrame:
    """Returns its cells as text, indexed by each row's number in its sheet."""
    found: list[tables.Table] = []
    for name, sheet in sheets.items():
        early = list(tables.find(sheet.rows(stop=FIRST_ROWS), name))
        alone = sheet.unbroken and len(early) == len(sheets) == 1
        found += early if alone else tables.find(sheet.rows(), name)
    table = tables.largest(found)
    sheet = sheets[table.sheet]

    first = list(itertools.islice(sheet.rows(table.start, table.stop), FIRST_ROWS))
    names, above = header.find(first, sheet.delimiter == " ", table.start)
    start, stop = table.start + above, table.stop or sheet.length
    if start >= stop:
        raise InputError("there is no row below the header")
    limits.check_table(stop - start, len(names))
    blocks = [x for block in sheet.blocks if (x := block.between(start, stop)).columns]
    for block in blocks:
        _refuse_open_quote(block, len(names))
    _check_long_rows(blocks, len(names))
    _note_short_rows(blocks, start)
    arrays = dict(enumerate(map(pd.arrays.ArrowStringArray, _joined(blocks, len(names)))))
    return pd.DataFrame(arrays, pd.RangeIndex(start + 1, stop + 1)).set_axis(names, axis=1)


def _joined(blocks: list[Block], width: int) -> Iterator[pa.ChunkedArray]:
    """Yields the first columns of all blocks, in the sheet's order. A cell that lacks is blank."""
    order = np.argsort(np.concatenate([x.places for x in blocks]), kind="stable")
    blanks = [pa.repeat(pa.scalar("", pa.large_string()), len(x.places)) for x in blocks]
    for i in range(width):
        parts = (
            block.columns[i].chunks if i < len(block.columns) else [blank]
            for block, blank in zip(blocks, blanks, strict=True)
        )
        column = pa.chunked_array(itertools.chain.from_iterable(parts))
        yield column.take(order) if len(blocks) > 1 else column


def _check_long_rows(blocks: list[Block], width: int) -> None:
    """Refuses a row with cells beyond the last column, unless those are a remark."""
    remarks = []
    for place, row in sorted(x for block in blocks for x in _overflowing(block, width).rows()):
        rest = " ".join(row[width:]).strip()
        if not _is_a_remark(rest, row[width - 1]):
            advice = _QUOTES if any(map(header.kind, row)) else _ENDED
            raise InputError(f"row {place + 1} has {len(row)} cells for {width} columns; {advice}")
        remarks.append(rest)
    if remarks:
        note(
            f"left out a remark after {counted(len(remarks), 'row')}, such as {quoted(remarks[0])}"
        )


def _overflowing(block: Block, width: int) -> Block:
    filled = np.zeros(len(block.places), bool)
    for column in block.columns[width:]:
        filled |= np.asarray(pc.not_equal(pc.utf8_trim_whitespace(column), ""))
    return Block(block.places[filled], [x.filter(filled) for x in block.columns if filled.any()])


def _is_a_remark(rest: str, last: str) -> bool:
    """Tells whether the text beyond a row's last column is a remark.

    A cell that was split at its delimiter would push a value, and not words, past the end.
    """
    is_value = header.kind(last) or numbers.is_missing(last) or re.match(r"[-+]?\d", last)
    words = re.match(r"\W*[^\W\d]", rest) and not numbers.is_missing(rest)
    return bool(is_value and words)


def _refuse_open_quote(block: Block, width: int) -> None:
    """Refuses a quote that is never closed, which would swallow the rows after it."""
    for column in block.columns:
        if not any(b"\n" in x.buffers()[2].to_pybytes() for x in column.chunks if len(x)):
            continue  # That is far quicker than a search in each cell.
        for i in pc.indices_nonzero(pc.match_substring(column, "\n")).to_pylist():
            cell = column[i].as_py().strip()
            second_line = "".join(cell.split("\n")[1:2])
            if sum(map(second_line.count, ",;\t|")) >= max(width - 1, 1):
                row = block.places[i] + 1
                raise InputError(f"row {row}: a quote is left open at {quoted(cell)}")


def _note_short_rows(blocks: list[Block], start: int) -> None:
    usual = max(blocks, key=lambda x: np.searchsorted(x.places, start + FIRST_ROWS))
    if short := [x.places for x in blocks if 1 < len(x.columns) < len(usual.columns)]:
        rows, first = counted(sum(map(len, short)), "row"), min(x[0] for x in short) + 1
        note(f"{rows} with too few cells, from row {first}; left blank")
