"""The Monash forecasting archive's format: a header of @ lines, and then a line for each series."""

import re

import numpy as np
import pandas as pd

from .. import limits
from ..data.table import TIME
from ..data.timeline import DAY, HOUR, SECOND, day_of_month
from ..errors import InputError, quoted

_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_LENGTHS = {
    "second": SECOND,
    "minute": 60 * SECOND,
    "half_hour": HOUR // 2,
    "hour": HOUR,
    "dai": DAY,
    "day": DAY,
    "week": 7 * DAY,
}


def is_tsf(data: bytes) -> bool:
    return all(re.search(rb"(?im)^@%s\b" % x, data[:100_000]) for x in (b"attribute", b"data"))


def read(text: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Returns a row for each value, indexed by its line, and the id."""
    lines = ((n, x) for n, x in enumerate(map(str.strip, text.splitlines()), 1) if x[:1] not in "#")
    kinds, frequency = {}, ""
    for _, line in lines:
        tag, *words = line.split()
        if tag.lower() == "@data":
            break
        if tag.lower() == "@attribute" and len(words) == 2:
            kinds[words[0]] = words[1]
        elif tag.lower() == "@frequency" and words:
            frequency = words[0].lower()
    start = next((name for name, kind in kinds.items() if kind == "date"), None)
    labels, times, values, total = {}, [], [], 0
    for number, line in lines:
        *cells, series = line.split(":")
        try:
            labels[number] = dict(zip(kinds, cells, strict=True))
            values.append(np.array(series.replace("?", "nan").split(","), float))
            first = start and pd.to_datetime(labels[number].pop(start), format="%Y-%m-%d %H-%M-%S")
        except ValueError:
            form = ":".join([*kinds, "values"])
            raise InputError(f"line {number}: {quoted(line)} is not {form}") from None
        limits.check("values", total := total + len(values[-1]), limits.ROWS)
        steps = np.arange(len(values[-1]))
        times.append(_times(first, steps, frequency) if first else steps)
    if not values:
        raise InputError("there is no series below @data")
    rows = pd.DataFrame(labels.values(), pd.Index(labels), dtype=str)
    table = rows.loc[rows.index.repeat([len(x) for x in values])]
    table.insert(0, TIME, np.concatenate(times))
    id = tuple(rows.columns[:1]) if rows.empty or rows.iloc[:, 0].is_unique else tuple(rows.columns)
    return table.assign(value=np.concatenate(values)), id


def _times(first: pd.Timestamp, steps: np.ndarray, frequency: str) -> np.ndarray:
    start = first.as_unit("us").to_datetime64()
    if frequency in _MONTHS:
        months = start.astype("M8[M]").astype(np.int64) + steps * _MONTHS[frequency]
        days = day_of_month(months, "end" if first.is_month_end else str(first.day))
        return days.astype("M8[D]") + (start - start.astype("M8[D]"))
    if not (found := re.fullmatch(rf"(?:(\d+)_)?({'|'.join(_LENGTHS)})(?:ly|s)", frequency)):
        raise InputError(f"the @frequency {frequency!r} is not one such as hourly or 10_minutes")
    return start + (steps * int(found[1] or 1) * _LENGTHS[found[2]]).astype("m8[us]")
