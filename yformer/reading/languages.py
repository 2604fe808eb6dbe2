"""Translates the names of months and quarters into English, from any language that CLDR knows.

A word may be different months in two languages, or no month at all. So the cells of a column or a
header are translated together, by the languages that know every one of their words.
"""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import babel
import babel.localedata
import pandas as pd

from ..data.table import is_text
from ..errors import InputError, note, quoted

_WORD = re.compile(r"[^\W\d_][^\s\d.,/'_-]*")  # Some scripts' vowels are no letters.
_YEAR = re.compile(r"(?<!\d)(?:1[5-9]|2[01])\d\d(?!\d)")
_DAY_AND_YEAR = re.compile(r"\d\d?\D+\d\d(?!\d)")
_JOINING = {"de", "del", "di", "of", "г", "r", "年", "日", "년", "일"}  # noqa: RUF001
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_SAMPLE = 200  # cells of a column, which show whether it may hold such names
_FEWEST_MONTHS = 3  # Fewer different words may well be months by chance.
_SHORTEST_QUARTER = 4  # letters. Without a year, T1 to T4 are more likely sensors than quarters.


@functools.cache
def months_in(language: str) -> dict[str, int]:
    """Returns each name and abbreviation in lower case, with its month's number."""
    found: dict[str, int] = {}
    for forms in babel.Locale.parse(language).months.values():
        for width in ("wide", "abbreviated"):
            for number, name in forms[width].items():
                if len(words := _words(name)) == 1 and not any(map(str.isdigit, name)):
                    found[words[0]] = number
    # People also cut a name to three or four letters, where those tell the month.
    cuts = {(name[:letters], number) for name, number in found.items() for letters in (3, 4)}
    meanings = Counter(cut for cut, _ in cuts)
    return {cut: number for cut, number in cuts if meanings[cut] == 1} | found


@functools.cache
def _words_for_quarter(language: str) -> set[str]:
    forms = babel.Locale.parse(language).quarters.values()
    names = (x for form in forms for width in form.values() for x in width.values())
    return {word for name in names for word in _words(name)}


def _languages() -> list[str]:
    """Lists the languages, with English first. Loading all the others takes a second or two."""
    return ["en", *sorted(x for x in babel.localedata.locale_identifiers() if "_" not in x)]


def _words(cell: str) -> list[str]:
    found = _WORD.findall(unicodedata.normalize("NFC", cell).lower())
    return [x for x in found if x not in _JOINING]


def _has_a_year(cell: str) -> bool:
    return bool(_YEAR.search(cell) or _DAY_AND_YEAR.search(cell))


def may_be_a_date(cell: str) -> bool:
    """Tells whether it has a year and a word or two, which may name a month or a quarter."""
    return _has_a_year(cell) and 0 < len(_words(cell)) < 3


def _as_months(cells: Sequence[str]) -> dict[str, str]:
    """Returns the cells with English months, or nothing unless each has one word, a month's."""
    words = {cell: _words(cell) for cell in cells}
    if any(len(x) != 1 for x in words.values()):
        return {}
    distinct = sorted({x[0] for x in words.values()})
    dated = all(map(_has_a_year, cells))
    fewest, most = (_FEWEST_MONTHS, 24) if dated else (12, 12)
    if not fewest <= len(distinct) <= most or set(distinct) <= months_in("en").keys():
        return {}
    tables = (x for x in map(months_in, _languages()) if set(distinct) <= x.keys())
    readings = {tuple(table[x] for x in distinct) for table in tables}
    if len(readings) > 1:
        raise InputError(
            f"the month in {quoted(cells[0])} differs between languages; write months as numbers"
        )
    if not readings:
        return {}
    english = babel.Locale("en").months["format"]["abbreviated"]
    numbers = dict(zip(distinct, readings.pop(), strict=True))

    def translated(word: re.Match[str]) -> str:
        return english[numbers[word[0]]] if word[0] in numbers else ""

    return {
        x: _WORD.sub(translated, unicodedata.normalize("NFC", x).lower()).strip() for x in cells
    }


def _as_quarters(cells: Sequence[str], are_periods: bool) -> dict[str, str]:
    """Returns the cells as Q1 or 2024-Q1, or nothing unless they name all four quarters."""
    found, words = {}, set[str]()
    for cell in cells:
        year, rest = _YEAR.findall(cell), _YEAR.sub("", cell)
        numbers = re.findall(r"\d+", rest) + [_ROMAN[x] for x in _words(rest) if x in _ROMAN]
        own = set(_words(rest)) - _ROMAN.keys()
        telling = year or are_periods or max(map(len, own), default=0) >= _SHORTEST_QUARTER
        if len(numbers) != 1 or len(year) > 1 or not (own and telling):
            return {}
        found[cell], words = "-".join([*year, f"Q{numbers[0]}"]), words | own
    if {x[-2:] for x in found.values()} != {"Q1", "Q2", "Q3", "Q4"} or words == {"q"}:
        return {}
    return found if any(words <= _words_for_quarter(x) for x in _languages()) else {}


def _translation(cells: Iterable[str], are_periods: bool = False) -> dict[str, str]:
    filled = [x for x in dict.fromkeys(cells) if x]
    return _as_months(filled) or _as_quarters(filled, are_periods)


def header_in_english(frame: pd.DataFrame, kept: Sequence[str], by_year: bool) -> pd.DataFrame:
    """Translates the names that are months or quarters, apart from those in `kept`. Only a table
    that has a row for each year may name them without one."""
    names = [x for x in frame.columns if x not in kept]
    runs = [[x for x in names if may_be_a_date(x)]]
    for size in (12, 4) if by_year else ():
        # Labels may stand before such names, and a total after them.
        runs += [names[i : i + size] for i in range(1, min(len(names) - size + 1, 4))]
    for run in runs:
        if found := _translation(run):
            note(f"read the names across the header as times, from {quoted(run[0])}")
            return frame.rename(columns=found)
    return frame


def cells_in_english(
    frame: pd.DataFrame, kept: Sequence[str], periods: Sequence[str]
) -> pd.DataFrame:
    """Translates the columns of months or quarters, apart from those in `kept`. Only the columns
    `periods` may name them without a year."""
    for name in (x for x in frame.columns if x not in kept and is_text(frame[x])):
        column, bare = frame[name], name in periods
        sample = [*column.iloc[:_SAMPLE], *column.iloc[:: len(column) // _SAMPLE + 1]]
        if not (bare or all(may_be_a_date(x) for x in sample if x)):
            continue
        if _translation(sample, bare) and (found := _translation(column.unique(), bare)):
            note(f"read column {name!r} as times, from {quoted(next(iter(found)))}")
            frame = frame.assign(**{name: column.map(found | {"": ""}).astype(column.dtype)})
    return frame
