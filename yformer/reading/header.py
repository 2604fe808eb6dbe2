"""Finds the column names, below any title and above any units: in a row, several, or a comment."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from ..errors import InputError, counted, note, quoted
from . import dates, languages, numbers

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/=].*|[kMG]?(W|Wh|V|A|Pa|g|m)|hPa|mm|cm|C|F|K|s|-|(?i:utc|y+-.*)"
)
# A column's type or width, as in 14n, F8.2, %6.2f or float64.
_FORMAT = re.compile(
    r"\d+[sdnSDN]|[AIFE]\d+\.\d+|[AI]\d+|%[-\d.]*[a-z]"
    r"|(?i:(u?int(eger)?|float|double|real|numeric|number|decimal|str(ing)?|(var)?char|text|"
    r"bool(ean)?|date(time)?|timestamp)[\d(),\[\]ns]*)"
)
_COMMENT = re.compile(r"\s*(#+(?!N/?A|N[UV]|VALUE|DIV|REF| of )|%+(?=\s|$)|//+)\s*")
_YEAR = re.compile(r"(?:[XY]|YR|FY)? ?((?:1[5-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")
_IN_DIGITS = re.compile(r"(1[5-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d\d*)?)?|1\d{9}(\d{3})*")
_PERIOD = re.compile(r"(?i:d_|day[_ ]?|week[_ ]?|month[_ ]?|period[_ ]?)(\d+)")
_FEWEST_PERIODS = 10  # a few columns such as day1 and day2 are more likely measurements


@functools.lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """Says what a cell holds: "date", "number", or "" for anything else."""
    cell = cell.strip().translate(numbers.NARROW)
    if numbers.is_number(cell):
        return "number"
    return "date" if dates.is_date(cell) else ""


def is_time(cell: str) -> bool:
    """Tells whether a cell is a date, or a number that could be one: 2024, 202401, 20240131 or
    seconds since 1970."""
    return kind(cell) == "date" or _IN_DIGITS.fullmatch(cell.strip()) is not None


def hold_dates(cells: Iterable[str]) -> bool:
    kinds = [kind(cell) for cell in cells if not numbers.is_missing(cell)]
    return 2 * kinds.count("date") > len(kinds)


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def times_across(names: Sequence[str]) -> dict[int, int | str]:
    """Returns the places of the names that are dates, years or numbered periods, if they are most
    names."""
    names = [name.strip() for name in names]
    dated: dict[int, int | str] = {i: x for i, x in enumerate(names) if kind(x) == "date"}
    has_values = any(kind(x) == "number" and not _YEAR.fullmatch(x) for x in names)
    if len(dated) >= 2 and 3 * len(dated) >= len(names) and not has_values:
        return dated
    for pattern, fewest in ((_YEAR, 3), (_PERIOD, _FEWEST_PERIODS)):
        found = {i: int(x[1]) for i, name in enumerate(names) if (x := pattern.fullmatch(name))}
        gaps = [b - a for a, b in itertools.pairwise(found.values())]
        usual = max(set(gaps), key=gaps.count, default=0)
        even = abs(usual) in (1, 2, 5, 10) and all(x * usual > 0 for x in gaps)
        most = 3 * len(found) >= len(names) and 4 * gaps.count(usual) >= 3 * len(gaps)
        if len(found) >= fewest and even and most:
            return dict(found)
    return {}


def find(rows: list[list[str]], spaced: bool, before: int) -> tuple[list[str], int]:
    """Returns the names, and the index of the first row of data.

    With `spaced`, spaces part the cells. `before` counts the file's rows above these.
    """
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if not filled:
        raise InputError("the file is empty")
    comments = list(itertools.takewhile(lambda i: is_comment(rows[i][0]), filled[:-1]))
    plain = filled[len(comments) :]
    body = [rows[i] for i in plain[len(plain) // 2 :][:30]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    kinds = [_usual_kind(row[j] for row in body if j < len(row)) for j in range(width)]
    if not any(kinds):  # flags alone, or nothing of use
        return rows[filled[0]], filled[0] + 1

    first = next((i for i in plain if _is_data(rows[i], kinds)), filled[-1])
    if _heads_times(rows[first], body):
        first += 1
    rows, cells = list(rows), max(map(count, body))
    for i in comments:  # one that has a word for each column may be the header
        if spaced or rows[i][0].strip() != "#" or len(rows[i]) > width:
            rows[i] = [_COMMENT.sub("", rows[i][0], 1), *rows[i][1:]]
        if spaced or len(rows[i]) > width:
            rows[i] = [cell for cell in rows[i] if cell]
    prose = {i for i in comments if (len(rows[i]) != cells if spaced else len(rows[i]) < cells)}
    above = [i for i in filled if i < first]
    used = sum(map(bool, kinds))
    named = [i for i in above if 2 * count(rows[i]) >= used and i not in prose]
    if not named and first + 1 < len(rows) and _counts_columns(rows[first]):
        return rows[first], first + 1
    if not named:
        note("no header was found, so the columns are numbered")
        return [f"column {j + 1}" for j in range(width)], first
    # Rows between the names and the data are units, or data with something wrong in it.
    while len(named) > 1 and _is_below_names(rows[named[-1]], rows[named[-2]], kinds):
        named.pop()
    if spaced and len(named) > 1 and len(rows[named[-1]]) < width == len(rows[named[-2]]):
        named.pop()  # Spaces leave no place for a blank, so these cannot be the columns' names.
    if len(named) > 1 and named[-1] in comments and any(map(_UNIT.fullmatch, rows[named[-1]])):
        named.pop()
    at = named[-1]
    if spaced and count(rows[at]) > max(cells, width):
        raise InputError(
            f"row {before + at + 1} has {count(rows[at])} names for {cells} columns; a name that "
            "holds a space needs quotes"
        )
    start = at + 1
    while start < first and (start in comments or not any(map(kind, rows[start]))):
        start += 1
    top, stop = _stack(rows, at, start, kinds, prose)
    if title := [i for i in above if i < top]:
        text = quoted(next(filter(str.strip, [*rows[title[0]], "#"])))
        note(f"skipped {counted(len(title), 'row')} above the header, beginning {text}")
    for i in range(stop, start):
        if count(rows[i]) and i not in prose:
            note(f"skipped row {before + i + 1}, which holds no values")
    if stop - top > 1:
        note(f"joined rows {before + top + 1} to {before + stop} into the columns' names")
        return _joined(rows[top:stop]), start
    # R's write.table gives its row numbers no name.
    unnamed = len(rows[at]) == width - 1 and _consecutive([row[0] for row in body if row[-1]])
    return ["", *rows[at]] if unnamed else rows[at], start


def _heads_times(row: list[str], body: list[list[str]]) -> bool:
    """Tells whether a row is a header of times.

    Years look like data, but no other row counts up as they do.
    """
    return bool(times_across(row)) and not any(times_across(x) for x in body if x is not row)


def _stack(
    rows: list[list[str]], at: int, start: int, kinds: list[str], prose: set[int]
) -> tuple[int, int]:
    """Returns the header's rows.

    Where the names in row `at` repeat or have holes, neighbours join them.
    """

    def lacking(names: list[str]) -> int:
        given = [name for name, usual in zip(names, kinds, strict=False) if usual == "number"]
        return len(given) - len(set(given) - {""})

    best = (at, at + 1)
    for top, stop in itertools.product(range(at, max(at - 3, -1), -1), (at + 1, start)):
        upper = all(count(rows[i]) >= 2 and i not in prose for i in range(top, at))
        upper = upper and not any(kind(x) == "date" for row in rows[top:at] for x in row)
        wrong = lacking(_joined(rows[slice(*best)])) - (rows[at][0] == "" and kinds[0] == "number")
        if upper and lacking(_joined(rows[top:stop])) < wrong:
            best = (top, stop)
    # Below the names, pandas gives its index a row of its own.
    return best[0], start if best[1] - best[0] > 1 and count(rows[start - 1]) == 1 else best[1]


def _joined(rows: list[list[str]]) -> list[str]:
    """Joins stacked rows into one name for each column.

    An upper cell spans the blank ones to its right, as merged cells do.
    """
    width = max(map(len, rows))
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]
    if len(rows) > 1 and count(rows[-1]) == 1 and rows[-1][0]:
        return [rows[-1][0], *_joined(rows[:-1])[1:]]
    spread = [list(itertools.accumulate(row, _or_left)) for row in rows[:-1]]
    parts = zip(zip(*rows, strict=True), zip(*spread, rows[-1], strict=True), strict=True)
    return [" ".join(filter(None, names)) if any(own) else "" for own, names in parts]


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _usual_kind(cells: Iterable[str]) -> str:
    kinds = Counter(kind(cell) for cell in cells if not numbers.is_missing(cell))
    return kinds.most_common(1)[0][0] if kinds else ""


def count(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _matches(row: list[str], kinds: list[str], wanted: str) -> list[bool]:
    cells = [cell for cell, usual in zip(row, kinds, strict=False) if usual == wanted]
    return [kind(cell) == wanted for cell in cells if not numbers.is_missing(cell)]


def _is_data(row: list[str], kinds: list[str]) -> bool:
    values = _matches(row, kinds, "number")
    if "date" in kinds:  # a date on its own may be a title
        dated = any(is_time(x) for x, usual in zip(row, kinds, strict=False) if usual == "date")
        # `languages` may yet read a month's name that is not known here.
        own = [x for x, usual in zip(row, kinds, strict=False) if usual == "date"]
        dated |= bool(values) and all(values) and any(map(languages.may_be_a_date, own))
        return dated and len(row) > 1 and (any(values) or not values)
    return 2 * sum(values) > len(values)


def _is_below_names(row: list[str], previous: list[str], kinds: list[str]) -> bool:
    if count(previous) < count(row) or any(map(kind, previous)):
        return False
    units = sum(bool(_UNIT.fullmatch(cell.strip())) for cell in row)
    faulty = any(_matches(row, kinds, "number") + _matches(row, kinds, "date"))
    filled = [cell for cell in row if cell]
    repeats = len(set(filled)) < len(filled) and len(set(previous)) == len(previous)
    formats = all(_FORMAT.fullmatch(cell.strip()) for cell in filled)
    return (
        faulty or repeats or formats or 2 * units > count(row) or all(map(numbers.is_missing, row))
    )


def _counts_columns(row: list[str]) -> bool:
    """Tells whether the names are 0, 1 and so on, as pandas names the columns of an array."""
    names = [cell for cell in row if cell]
    return len(names) > 1 and names == [str(j) for j in range(len(names))]


def _consecutive(cells: list[str]) -> bool:
    if len(cells) < 3 or not cells[0].isdecimal():
        return False
    return cells == [str(int(cells[0]) + i) for i in range(len(cells))]
