"""Stretches of time that the user wants left out, such as a pandemic."""

import numpy as np
import pandas as pd

from ..errors import InputError, counted, note, option
from ..settings import Settings
from .series import Series
from .timeline import Timeline


def blanked(
    table: pd.DataFrame, series: Series, timeline: Timeline, settings: Settings
) -> pd.DataFrame:
    """Returns the table without the targets' values in those stretches. The rows stay, so that the
    seasons keep their places."""
    if not settings.leave_out:
        return table
    clock = series.times
    if timeline.unit != "number":
        clock = pd.DatetimeIndex(timeline.local_clock(clock).astype("M8[us]"))
    inside = np.zeros(len(table), bool)
    for stretch in settings.leave_out:
        first, last = _ends(stretch, timeline)
        own = np.asarray((clock >= first) & (clock <= last))
        note(f"left out {counted(int(own.sum()), 'row')} in {stretch}")
        inside |= own
    if inside.all():
        raise InputError(f"{option('leave_out')} leaves no rows")
    return table.assign(**{x: table[x].mask(inside) for x in settings.targets})


def _ends(stretch: str, timeline: Timeline) -> tuple[object, object]:
    """Returns the first and the last time of a stretch.

    An end includes the whole of the year, month or day that it names.
    """
    texts = [x.strip() for x in stretch.split("..")]
    try:
        if len(texts) > 2:
            raise ValueError(stretch)
        if timeline.unit == "number":
            first, last = float(texts[0]), float(texts[-1])
            if first <= last:
                return first, last
        elif all(x[:4].isdecimal() for x in texts):  # 03/04/2020 could be either of two days.
            start, end = pd.Period(texts[0]).start_time, pd.Period(texts[-1]).end_time
            if start <= end:
                return start, end
    except ValueError:
        pass
    example = "120..150" if timeline.unit == "number" else "2020-03..2021-06-15"
    raise InputError(
        f"a stretch to leave out is its first and its last time, such as "
        f"{option('leave_out', example)}, or one time; not {stretch!r}"
    )
