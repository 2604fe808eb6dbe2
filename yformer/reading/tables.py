"""Finds the tables that lie one below another in a sheet, and chooses the one to read."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..errors import counted, listed, note, option
from . import header, numbers

_DIGIT = re.compile(r"\d")
_FEWEST_ROWS = 3  # Fewer rows of data are part of a title.
_SAMPLE = 30  # rows, which show whether a table is dated


@dataclass
class Table:
    sheet: str
    start: int = 0  # counts the sheet's rows, with the title and the header
    stop: int | None = None
    rows: int = 0  # of data
    above: list[list[str]] = field(default_factory=list)
    sample: list[list[str]] = field(default_factory=list)

    def size(self) -> tuple[float, int]:
        """Returns how many dated rows it would give, and then how many numbers it holds."""
        kinds = [sum(map(bool, map(header.kind, row))) for row in self.sample]
        dated = sum(any(map(header.is_time, x)) and kinds[i] > 1 for i, x in enumerate(self.sample))
        across = max((len(header.times_across(x)) for x in self.above + self.sample[:1]), default=0)
        share = self.rows / max(len(kinds), 1)
        return across * self.rows or dated * share, round(sum(kinds) * share)


def find(rows: Iterable[list[str]], sheet: str) -> Iterator[Table]:
    """Yields the tables among a sheet's rows.

    A table ends at a gap or a title, if other names follow or nothing but words.
    """
    table, words, at = Table(sheet), list[list[str]](), -1
    for at, row in enumerate(rows):
        if not (_is_data(row) if words or not table.rows else _DIGIT.search("".join(row))):
            words.append(row)
            continue
        if table.rows >= _FEWEST_ROWS and words and _heads_another(words, row, table):
            table.stop = at - len(words)
            yield table
            table = Table(sheet, table.stop)
        if table.rows < _FEWEST_ROWS:
            table.above += words
        table.rows, words = table.rows + 1, []
        if table.rows <= _SAMPLE:
            table.sample.append(row)
    said = [x for row in words for x in row if not numbers.is_missing(x)]
    if table.rows >= _FEWEST_ROWS and said and not header.count(words[0]):
        table.stop = at + 1 - len(words)
        yield Table(sheet, table.stop)
    yield table


def _is_data(row: list[str]) -> bool:
    kinds = list(filter(None, map(header.kind, row)))
    enough = len(kinds) > 1 or (header.count(row) > 1 and "date" in kinds)
    return (enough or len(kinds) == 1 >= header.count(row) - 1) and not header.times_across(row)


def _heads_another(words: list[list[str]], row: list[str], table: Table) -> bool:
    """Tells whether these rows of words begin another table.

    Exports that were joined repeat what stands above the first. A section without names shows by
    its gap and title, and by rows that lack the table's dates.
    """
    last = max((i for i, cell in enumerate(row) if header.kind(cell)), default=0)
    names = [x for x in words if last < len(x) and not numbers.is_missing(x[last])]
    new = any(header.count(x) and x not in table.above for x in words)
    was_dated, is_dated = ("date" in map(header.kind, x) for x in (table.sample[-1], row))
    if new and was_dated and not (is_dated or header.count(words[0])):
        return True
    return last > 0 and new and bool(names) and min(map(header.count, words)) <= 1


def largest(tables: list[Table]) -> Table:
    best = max(tables, key=Table.size)
    if best.stop and Table(best.sheet, best.stop) in tables:
        note(f"skipped the words below the table, from row {best.stop + 1}")
    others = [x for x in tables if x.sheet == best.sheet and x.rows and x is not best]
    if places := [f"{counted(x.rows, 'row')} below row {x.start}" for x in others]:
        note(f"read the table that has the most dated rows, and left out {listed(places, 4)}")
    if sheets := {repr(x.sheet): None for x in tables if x.sheet != best.sheet}:
        note(f"read the sheet {best.sheet!r}, and not {listed(sheets)}; see {option('sheet')}")
    return best
