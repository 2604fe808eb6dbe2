"""Makes a tidy table of a file or a DataFrame, by running the other modules' steps in order.

Whatever is left out or guessed gets a note, and what cannot be settled is an error.
"""

import dataclasses
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..data.table import (
    CLOCK,
    TEXT,
    TIME,
    as_names,
    find,
    id_text,
    is_text,
    require,
    series_numbers,
)
from ..errors import InputError, about, listed, note, option
from ..settings import Codes, Settings
from . import (
    across,
    dates,
    every,
    files,
    ids,
    languages,
    missing,
    numbers,
    rows,
    time_column,
    time_parts,
)
from .cleaning import cleaned, is_blank, of_one_period, without_footer

Names = str | Iterable[str] | None
Values = str | float | Iterable[str | float] | None
_NO_CODES = "yformer: no codes"  # in `attrs`, so that a table that is tidied again keeps its values


class Tidy(NamedTuple):
    table: pd.DataFrame
    id: tuple[str, ...]  # as the table spells them, and whether given or found
    codes: Codes
    time: str  # the name of the column that the times came from, if that was one

    def settle(self, settings: Settings) -> Settings:
        """Returns the settings with what the reading found, which a forecaster then keeps for later
        files."""
        return dataclasses.replace(settings, id=self.id, codes=self.codes)


@dataclass(frozen=True)
class Reading:
    """The choices that a file may leave open. `read_series` has their meanings."""

    time: tuple[str, ...] = ()
    id: tuple[str, ...] = ()
    date_order: str | None = None
    decimal: str | None = None
    repeats: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    every: str | None = None
    sheet: str | None = None
    codes: Codes = ()
    roles: tuple[str, ...] = ()  # columns that must stay as they are
    has_targets: bool = False  # so no column without a role is needed
    finds_id: bool = True
    needs_the_sheet: bool = True  # A model that was fitted on a workbook reads other files too.
    future: bool = False  # of known predictors, which may lack the columns `time` and `id`

    def __post_init__(self) -> None:
        if self.repeats not in (None, *rows.REPEATS):
            raise InputError(f"repeats must be one of {listed(rows.REPEATS)}, not {self.repeats!r}")
        if self.every is not None:
            every.Step.parse(self.every)

    @classmethod
    def of(cls, settings: Settings, fitted: bool, **others: Any) -> "Reading":
        """Returns the reading that goes with these settings.

        Those of `others` that are given take the place of the settings' own.
        """
        fields = "time", "id", "repeats", "missing", "every", "encoding", "sheet", "codes"
        own = {x: getattr(settings, x) for x in fields}
        own |= {name: x for name, x in others.items() if x not in (None, ())}
        own["missing"] += (missing.NONE,) if settings.keep_all else ()
        roles = settings.targets + settings.past + settings.known
        return cls(
            **own,
            roles=roles,
            has_targets=bool(settings.targets),
            finds_id=not fitted,
            needs_the_sheet=bool(others.get("sheet")),
        )

    def for_the_future(self) -> "Reading":
        return dataclasses.replace(self, finds_id=False, future=True, sheet=None)

    def read(self, path: str | os.PathLike[str]) -> Tidy:
        with about(path):
            path = Path(path).expanduser()
            cells = files.read_cells(path, self.encoding, self.sheet, self.needs_the_sheet)
            reading = dataclasses.replace(self, id=self.id or cells.id)
            return _tidy(cells.frame, reading, cells.delimiter)

    def tidy(self, frame: pd.DataFrame | pd.Series) -> Tidy:
        """Makes a tidy table of a frame. One that is tidy already stays as it is."""
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("value" if frame.name is None else frame.name)
        if not isinstance(frame, pd.DataFrame):
            fault = f"a pandas DataFrame is needed, not a {type(frame).__name__}"
            raise InputError(f"{fault}; read_series makes one of a file")
        limits.check_table(*frame.shape)
        named = (*self.missing, missing.NONE) if frame.attrs.get(_NO_CODES) else self.missing
        tidy = _tidy(files.numbered(frame), dataclasses.replace(self, missing=named), "")
        tidy.table.attrs |= {CLOCK: frame.attrs[CLOCK]} if CLOCK in frame.attrs else {}
        return tidy


def read_series(
    path: str | os.PathLike[str],
    *,
    time: Names = None,
    id: Names = None,
    date_order: str | None = None,
    decimal: str | None = None,
    repeats: str | None = None,
    encoding: str | None = None,
    missing: Values = None,
    every: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Reads a CSV, TSV, JSON, Parquet, xlsx or tsf file, which may be compressed.

    The table has `time`, then each usable column under its own name, oldest row first. Numbers and
    flags are floats, with NaN for what is missing. The options are for files that leave a doubt.

    Args:
        time: the time column, or the columns of its parts.
        id: the column or columns that tell several series apart.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        repeats: how rows of the same time or step become one: "mean", "sum", "first", "last",
            or for a log of changes "hold", which weighs each value by how long it stood.
        encoding: of a text file that is neither UTF-8 nor marked UTF-16, such as "cp1252".
        missing: words or numbers that stand for a missing value. With "none" among them, no other
            number is guessed to be such a code.
        every: puts the rows on a grid of this step, such as "15min", "1h", "1d", "1w" or "1mo".
        sheet: of a workbook, by its name. The default is the one with the most dated rows.

    >>> list(read_series("load.csv", every="1d", repeats="mean").columns)
    ['time', 'load', 'holiday']
    """
    named = as_values(missing)
    reading = Reading(
        time=as_names(time),
        id=as_names(id),
        date_order=date_order,
        decimal=decimal,
        repeats=repeats,
        encoding=encoding,
        missing=named,
        every=every,
        sheet=sheet,
    )
    table = reading.read(path).table
    if "none" in named:
        table.attrs[_NO_CODES] = True
    return table


def as_values(values: Values) -> tuple[str, ...]:
    if values is None:
        return ()
    several = isinstance(values, Iterable) and not isinstance(values, str)
    texts = map(str, values) if isinstance(values, Iterable) and several else [str(values)]
    return tuple(x.strip().lower() for x in texts) or (missing.NONE,)


def _tidy(frame: pd.DataFrame, reading: Reading, delimiter: str) -> Tidy:
    frame = cleaned(frame)
    roles = _found(reading.roles, frame)
    frame = _in_english(frame, kept=(*roles, *_found(reading.id, frame)))
    turned = None
    if not _found(reading.time, frame):
        turned = across.turned(frame, _found(reading.id, frame), roles, reading.date_order)
    frame, id = turned or (frame, ())
    for name in () if reading.future else reading.id:
        require(name, frame.columns)
    id = _found(reading.id, frame) or id
    frame, (times, sources, zone) = _times(frame, id, reading)
    # With `repeats` alone the user has said what repeated times are.
    if guessed := reading.finds_id and not id and (reading.every or not reading.repeats):
        id = ids.guess(frame.drop(columns=list(roles), errors="ignore"), times)
    ids.refuse_blank(frame, id)
    frame = ids.in_one_spelling(frame, id, times)
    if guessed and id:
        note(
            f"took {listed(map(repr, id))} as the id of {series_numbers(frame, id).max() + 1:,} "
            f"series, since the times repeat; {option('id')} names others"
        )

    asked = (_found(reading.roles, frame) or reading.roles) if reading.has_targets else ()
    frame = missing.without_words(frame, id, reading.missing)
    columns = _values(frame, id, reading.decimal, delimiter, asked)
    codes = missing.blank_codes(columns, times, reading.missing, reading.codes)
    table = pd.DataFrame({TIME: times.array.copy(), **columns}, frame.index, copy=False)
    table = rows.ordered(table, id)
    if turned:
        table = across.trimmed(table, id)
    if reading.every:
        table = every.regrid(table, id, reading.every, reading.repeats or "mean", reading.future)
    else:
        table = rows.without_strays(rows.one_for_each_time(table, id, reading.repeats))
    table = table.reset_index(drop=True)
    table.attrs = {CLOCK: zone} if zone else {}
    return Tidy(table, id, codes, sources[0] if len(sources) == 1 else TIME)


def _in_english(frame: pd.DataFrame, kept: tuple[str, ...]) -> pd.DataFrame:
    """Translates the names of months and quarters."""
    finer = any(time_parts.named(frame, x) for x in ("time", "quarter", "month", "week", "day"))
    by_year = not finer and bool(time_column.year_columns(frame))
    frame = languages.header_in_english(frame, kept, by_year)
    periods = [*time_parts.named(frame, "month"), *time_parts.named(frame, "quarter"), "column 2"]
    return languages.cells_in_english(frame, kept, periods)


def _found(names: Iterable[str], frame: pd.DataFrame) -> tuple[str, ...]:
    return tuple(dict.fromkeys(x for name in names if (x := find(name, frame.columns))))


def _times(
    frame: pd.DataFrame, id: tuple[str, ...], reading: Reading
) -> tuple[pd.DataFrame, time_column.Times]:
    """Returns the other columns, and each row's time."""
    if all(find(name, frame.columns) for name in reading.time):
        chosen = [require(name, frame.columns) for name in reading.time]
    elif TIME in frame.columns[:1] and not is_text(frame[TIME]):  # tidied before, and so renamed
        chosen = [TIME]
    else:
        chosen = [] if reading.future else [require(name, frame.columns) for name in reading.time]
    if both := [name for name in id if name in chosen]:
        raise InputError(f"{both[0]!r} cannot be both the time and the id")
    frame = time_column.with_interval_starts(frame, chosen)
    lead = time_column.leading(frame.drop(columns=list(id)), chosen)
    if lead is not None and is_text(frame[lead]):
        frame = frame.assign(**{lead: dates.first_years(frame[lead])})
    frame = of_one_period(without_footer(frame, lead), lead)
    series = series_numbers(frame, id)
    if lead is None:
        time_column.refuse_unread_dates(
            frame.drop(columns=[*id, *_found(reading.roles, frame)], errors="ignore")
        )
        times = time_column.Times(pd.Index(frame.groupby(series).cumcount().to_numpy()), [])
        note(f"no time column was found, so rows are numbered from 0; {option('time')} names one")
    else:
        others = frame.drop(columns=list(id))
        times = time_column.read(others, lead, chosen, reading.date_order, series)
        rows.refuse_stray_time(times.values, frame[lead])
    frame = frame.drop(columns=times.columns)
    if TIME in frame.columns:
        note(f"the times are in {lead!r}, so the column {TIME!r} is called 'time_'")
        frame = frame.rename(columns={TIME: "time_"})
    return frame, times


def _values(
    frame: pd.DataFrame, id: tuple[str, ...], decimal: str | None, delimiter: str, asked: Names
) -> dict[str, object]:
    text = {name: frame[name] for name in frame.columns if is_text(frame[name]) and name not in id}
    parsed = numbers.parse(text, decimal, delimiter, as_names(asked))
    columns: dict[str, object] = {}
    for name in frame.columns:
        column = frame[name]
        if name in id:
            columns[name] = id_text(column).array
        elif column.dtype.kind in "Mm" or (name in text and name not in parsed):
            column = column.astype(TEXT)
            columns[name] = column.mask(is_blank(column)).array
        else:
            values = parsed[name] if name in text else column.to_numpy(float, na_value=np.nan)
            values = np.where(wild, np.nan, values) if (wild := np.isinf(values)).any() else values
            columns[name] = np.require(values, requirements="W")  # Arrow's memory is read-only
    if not columns:
        raise InputError("there is no column besides the time")
    return columns
