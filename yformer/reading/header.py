"""Finds the row of column names, below any title and above any units."""

import functools
import re
from collections import Counter
from collections.abc import Iterable

from ..errors import InputError, counted, note, quoted
from . import dates, numbers

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|[kMG]?(W|Wh|V|A|Pa|g|m)|hPa|mm|cm|C|F|K|s|-|(?i:utc|y+-.*)"
)


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """ "date", "number", or "" for anything else."""
    cell = cell.strip()
    if numbers.is_number(cell):
        return "number"
    return "date" if dates.is_date(cell) else ""


def hold_dates(cells: Iterable[str]) -> bool:
    kinds = [kind(cell) for cell in cells if not numbers.is_missing(cell)]
    return 2 * kinds.count("date") > len(kinds)


def find(rows: list[list[str]]) -> tuple[list[str], int]:
    """The names, and the index of the first row of data."""
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if not filled:
        raise InputError("the file is empty")
    body = [rows[i] for i in filled[len(filled) // 2 :][:30]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    kinds = [_usual_kind(row[j] for row in body if j < len(row)) for j in range(width)]
    if not any(kinds):  # flags alone, or nothing of use
        return rows[filled[0]], filled[0] + 1

    first = next((i for i in filled if _is_data(rows[i], kinds)), filled[-1])
    above = [i for i in filled if i < first]
    used = sum(map(bool, kinds))
    named = [i for i in above if 2 * _count(rows[i]) >= used]
    if not named and first + 1 < len(rows) and _counts_columns(rows[first]):
        return rows[first], first + 1
    if not named:
        note("no header was found, so the columns are numbered")
        return [f"column {j + 1}" for j in range(width)], first
    # Rows between the names and the data are units, or data with something wrong in it.
    while len(named) > 1 and _is_below_names(rows[named[-1]], rows[named[-2]], kinds):
        named.pop()
    at = named[-1]
    if title := [i for i in above if i < at]:
        text = quoted(next(filter(str.strip, rows[title[0]])))
        note(f"skipped {counted(len(title), 'row')} above the header, beginning {text}")
    start = at + 1
    while start < first and not any(map(kind, rows[start])):
        if _count(rows[start]):
            note(f"skipped row {start + 1}, which holds no values")
        start += 1
    # R's write.table gives its row numbers no name.
    unnamed = len(rows[at]) == width - 1 and _consecutive([row[0] for row in body if row[-1]])
    return [""] * unnamed + rows[at], start


def _usual_kind(cells: Iterable[str]) -> str:
    kinds = Counter(kind(cell) for cell in cells if not numbers.is_missing(cell))
    return kinds.most_common(1)[0][0] if kinds else ""


def _count(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _matches(row: list[str], kinds: list[str], wanted: str) -> list[bool]:
    cells = [cell for cell, usual in zip(row, kinds, strict=False) if usual == wanted]
    return [kind(cell) == wanted for cell in cells if not numbers.is_missing(cell)]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    values = _matches(row, kinds, "number")
    if "date" in kinds:  # a date on its own may be a title
        return any(_matches(row, kinds, "date")) and len(row) > 1 and (any(values) or not values)
    return 2 * sum(values) > len(values)


def _is_below_names(row: list[str], previous: list[str], kinds: list[str]) -> bool:
    if _count(previous) < _count(row) or any(map(kind, previous)) or previous[0].startswith("#"):
        return False
    units = sum(bool(_UNIT.fullmatch(cell.strip())) for cell in row)
    faulty = any(_matches(row, kinds, "number") + _matches(row, kinds, "date"))
    filled = [cell for cell in row if cell]
    repeats = len(set(filled)) < len(filled) and len(set(previous)) == len(previous)
    return faulty or repeats or 2 * units > _count(row) or all(map(numbers.is_missing, row))


def _counts_columns(row: list[str]) -> bool:
    """As pandas names the columns of an array."""
    names = [cell for cell in row if cell]
    return len(names) > 1 and names == [str(j) for j in range(len(names))]


def _consecutive(cells: list[str]) -> bool:
    if len(cells) < 3 or not cells[0].isdecimal():
        return False
    return cells == [str(int(cells[0]) + i) for i in range(len(cells))]
