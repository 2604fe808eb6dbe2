"""Finds the columns that tell several series apart."""

import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..data.inference import completeness
from ..data.table import is_text, series_numbers
from ..data.timeline import wall_clock
from ..errors import InputError, listed, note, option
from .cleaning import is_blank
from .rows import clock_may_go_back

_MOST_CANDIDATES = 12  # columns, which bounds the sets that are tried
_MOST_TOGETHER = 4  # columns in one id
_SHARED_TIMES = 0.9  # In a panel each series has this share of the times,
_ON_A_STEP = 0.3  # or this share of the steps has a row.
_MOST_SERIES = 0.7  # for each row. More are single events.
_NAMED_AS_ID = re.compile(r"(?i:(^|[\W_])(id|key|code|sku|nbr|store|item|series)$)|[a-z]I[Dd]$")


def is_label(column: pd.Series) -> bool:
    """Tells by a column's name or its words whether it is a label, whatever the other
    columns hold."""
    if _NAMED_AS_ID.search(str(column.name)):
        return True
    if not is_text(column):
        return False
    cells = column[~is_blank(column)].iloc[:: max(len(column) // 200, 1)]
    return 2 * int(cells.str.contains(r"[^\d\s.,+\-%$€]").sum()) > len(cells)


def is_whole(column: pd.Series) -> bool:
    values = pd.to_numeric(pd.Series(column.iloc[:5000].unique()), errors="coerce")
    return column.dtype.kind != "M" and bool((values.astype(float) % 1 == 0).all())


def smallest_sets(
    frame: pd.DataFrame, names: list[str], times: np.ndarray
) -> Iterator[list[tuple[str, ...]]]:
    """Yields the sets of columns that make the numbered times unique: of one column, then of two
    and so on."""
    names = [name for name in frame.columns if name in names[:_MOST_CANDIDATES]]
    codes = pd.DataFrame({name: pd.factorize(frame[name])[0] for name in names}, range(len(frame)))
    crowded = codes[times == np.bincount(times).argmax()]  # which rules most sets out at once
    blank = {name: is_blank(frame[name]) for name in names}

    def serves(chosen: list[str]) -> bool:
        if crowded.duplicated(chosen).any() or np.all([blank[x] for x in chosen], 0).any():
            return False
        return not codes[chosen].assign(**{"": times}).duplicated().any()

    for size in range(1, _MOST_TOGETHER + 1):
        yield [x for x in itertools.combinations(names, size) if serves(list(x))]


def guess(frame: pd.DataFrame, times: pd.Index) -> tuple[str, ...]:
    """Returns the one smallest set of columns that makes the times unique, if they repeat."""
    if times.is_unique:
        return ()
    copies = frame.assign(**{"": times.array}).duplicated().to_numpy()
    telling = ~(copies | clock_may_go_back(times))
    frame, times = frame[telling], times[telling]
    if times.is_unique:
        return ()
    ranks, repeating = pd.factorize(times, sort=True)[0], times.duplicated(keep=False).mean()
    few = [x for x in frame.columns if 2 <= frame[x].nunique(dropna=False) <= len(frame) / 2]
    labels = [x for x in few if is_label(frame[x])]
    names = labels + [x for x in few if x not in labels and is_whole(frame[x])]

    for sets in smallest_sets(frame, names, ranks):
        groupings = {x: series_numbers(frame, x) for x in sets}
        named = [x for x in sets if set(x) <= set(labels) and repeating >= 0.1]
        found = named or [x for x in sets if _look_like_series(groupings[x], ranks)]
        found = [x for x in found if _form_a_panel(groupings[x], ranks, times)]
        if not found:
            continue
        if any((groupings[x] != groupings[found[0]]).any() for x in found):
            choices = (" ".join(option("id", name) for name in x) for x in found[:4])
            raise InputError(
                f"the times repeat, and more than one choice of columns tells series apart; pass "
                f"{' or '.join(choices)}"
            )
        return found[0]
    return ()


def _fullness(series: np.ndarray, ranks: np.ndarray) -> float:
    """Returns the share of the table's times that the series have, within their own spans."""
    spans = pd.Series(ranks).groupby(series).agg(["min", "max"])
    return len(series) / float((spans["max"] - spans["min"] + 1).sum())


def _form_a_panel(series: np.ndarray, ranks: np.ndarray, times: pd.Index) -> bool:
    """Tells whether the series share their times, or lie on one step.

    The items of a log of orders do neither.
    """
    if series.max() + 1 > _MOST_SERIES * len(series):
        return False
    if not isinstance(times, pd.DatetimeIndex) or _fullness(series, ranks) >= _SHARED_TIMES:
        return True
    return completeness(wall_clock(times)) >= _ON_A_STEP


def _look_like_series(series: np.ndarray, ranks: np.ndarray) -> bool:
    """Tells whether the groups run on like series.

    A measurement may make the times unique by luck, but its groups are many or have holes.
    """
    few = series.max() + 1 <= min(1.5 * np.bincount(ranks).max(), len(series) / 2)
    return bool(few and _fullness(series, ranks) >= 0.6)


def in_one_spelling(frame: pd.DataFrame, id: tuple[str, ...], times: pd.Index) -> pd.DataFrame:
    """Gives ids that differ only in letter case, spaces or Unicode form their commonest spelling.
    Two that occur at the same time are different series, and stay."""
    for name in (x for x in id if is_text(frame[x])):
        counts = frame[name].value_counts()
        keys = counts.index.map(
            lambda x: "".join(unicodedata.normalize("NFKC", x).casefold().split())
        )
        if keys.is_unique:
            continue
        usual = pd.Series(counts.index, counts.index).groupby(keys).transform("first")
        rows = frame[list(id)].assign(**{"": times.array}).drop_duplicates()
        merged = rows.assign(**{name: rows[name].map(usual)})
        together = merged[name][merged.duplicated()]
        changes = usual[(usual != usual.index) & ~usual.isin(together)]
        if len(changes):
            pairs = (f"{old!r} as {new!r}" for old, new in changes.items())
            note(f"column {name!r}: took {listed(pairs, 3)}")
            frame = frame.assign(**{name: frame[name].replace(changes.to_dict())})
    return frame


def refuse_blank(frame: pd.DataFrame, id: tuple[str, ...]) -> None:
    """Refuses a row whose id is blank.

    Among several ids a name may be blank, as a province's is for most countries.
    """
    blanks = [is_blank(frame[name]) for name in id]
    for name, blank in zip(id, blanks, strict=True):
        if blank.any() and not is_whole(frame[name][~blank]):
            blank = np.all(blanks, 0)
        if blank.any() and (len(id) == 1 or not blank.all()):
            row = frame.index[int(blank.argmax())]
            raise InputError(f"row {row}, column {name!r}: the id is blank")
