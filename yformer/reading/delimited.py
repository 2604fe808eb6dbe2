"""Reads delimited text. CleverCSV finds its dialect, and Arrow parses it."""

import collections
import io
import itertools
import re

import clevercsv
import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from .. import limits
from ..errors import InputError
from . import header
from .sheets import FIRST_ROWS, Block, Sheet

_NO_DIGIT = re.compile(rb"\n[^\d\n]*\n")  # Such a line lies between any two tables.
_LAST_BYTES = 8  # These may be empty lines.
_SAMPLED_ROWS = 40  # CleverCSV's time grows with them.
_LONGEST_ROW = 1 << 22  # bytes
_Others = dict[int, dict[int, str]]  # the text of rows, by their count of cells and their place


def sheet(data: bytes) -> Sheet:
    """Reads UTF-8 whose lines end in a line feed."""
    lines = list(itertools.islice(io.BytesIO(data), FIRST_ROWS)) or [b""]
    if declared := re.fullmatch(rb'"?sep=([\t -~])"?\n?', lines[0]):  # as Excel has it
        delimiter, data = declared[1].decode(), data[len(lines[0]) - 1 :]
    else:
        delimiter = _delimiter([x.decode() for x in lines])
    data = _unpadded(data, delimiter)

    start = b"".join(itertools.islice(io.BytesIO(data), FIRST_ROWS))
    single, others = _parsed(start, delimiter, width=1)
    counts = {1: len(single[0])} | {width: len(rows) for width, rows in others.items()}
    limits.check("columns", max(counts), limits.COLUMNS)
    blocks = _blocks(data, delimiter, usual=max(counts, key=lambda x: x * counts[x]))

    seen = len(b"".join(start.splitlines(keepends=True)[:-3]))
    unbroken = not _NO_DIGIT.search(data, seen, len(data) - _LAST_BYTES)
    return Sheet(blocks, delimiter, unbroken)


def _blocks(data: bytes, delimiter: str, usual: int) -> list[Block]:
    """Parses the text into a block for each length of row.

    Arrow parses rows of one length at a time, so it is given the others by their length.
    """
    limits.check_table(data.count(b"\n") - 1, usual)
    columns, others = _parsed(data, delimiter, usual)
    blocks = []
    for width, rows in others.items():
        limits.check("columns", width, limits.COLUMNS)
        text = "\n".join(rows.values()).encode()
        blocks.append(Block(np.array(list(rows)), _parsed(text, delimiter, width)[0]))
    places = np.arange(len(columns[0]) + sum(map(len, others.values())))
    return [Block(np.delete(places, [*itertools.chain(*others.values())]), columns), *blocks]


def _parsed(data: bytes, delimiter: str, width: int) -> tuple[list[pa.ChunkedArray], _Others]:
    """Returns the columns of the rows that have `width` cells, and the other rows."""
    others: _Others = collections.defaultdict(dict)

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others[row.actual_columns][row.number - 1] = row.text
        return "skip"

    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data or b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_LONGEST_ROW),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        raise InputError(
            f"a row is longer than {_LONGEST_ROW:,} bytes; is a quote left open?"
        ) from None
    return table.columns, others


def _unpadded(data: bytes, delimiter: str) -> bytes:
    """Takes off the spaces before each cell, where they would hide a quote or make more cells."""
    mark = delimiter.encode()
    if delimiter != " " and not (b'"' in data and mark + b" " in data and b' "' in data):
        return data
    at_a_cell, in_quotes = rb"(?<![^\n%s])" % re.escape(mark), rb'(?:"[^"]*")+'
    return re.sub(rb"%s(?: *(%s)| +)" % (at_a_cell, in_quotes), rb"\1", data)


def _delimiter(lines: list[str]) -> str:
    """Shows CleverCSV the rows below any title. A single column gets a delimiter that it lacks."""
    lines = [line for line in lines if line.strip()]
    lines = lines[:1] + [line for line in lines[1:] if not header.is_comment(line)]
    if "," not in "".join(lines[:1]) and all(header.kind(x) == "number" for x in lines[1:]):
        return ";"  # These may have decimal commas.
    body = lines[len(lines) // 3 :][:_SAMPLED_ROWS]

    # Commas and spaces also stand inside dates and numbers, so they give way to the others.
    counts = {x: sum(x in line for line in body) for x in "\t;|,"}
    allowed = [x for x in "\t;|" if counts[x] >= max(counts[","], len(body) / 2)] or list(counts)
    if not any(counts.values()) and not any(map(header.kind, body)):
        allowed = [" "]
    dialect = clevercsv.Detector().detect("".join(body), allowed)
    return str((dialect and dialect.delimiter) or ",")
