"""Which time zone a file's UTC offsets come from, so that habits can follow its clock."""

import collections
import datetime
import zoneinfo

import numpy as np

_MOST_CHANGES = 200  # of the offset, that are compared
_DAYS_AHEAD = range(0, 730, 7)


def zone_of(utc: np.ndarray, offsets: np.ndarray) -> str:
    """Returns a time zone that has these offsets at these times, or "" if there is none.

    Both are in microseconds. Of several zones, it takes one whose next changes most of them share.
    """
    order = np.argsort(utc, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))[-_MOST_CHANGES:]
    rows = order[[0, *changes, *(changes + 1), -1]]
    moments = [x.replace(tzinfo=datetime.timezone.utc) for x in utc[rows].astype("M8[us]").tolist()]
    wanted, futures = offsets[rows].astype("m8[us]").tolist(), collections.defaultdict(list)
    for name in sorted(zoneinfo.available_timezones() - {"localtime"}):
        zone = zoneinfo.ZoneInfo(name)
        if all(x.astimezone(zone).utcoffset() == y for x, y in zip(moments, wanted, strict=True)):
            later = (moments[-1] + datetime.timedelta(x) for x in _DAYS_AHEAD)
            futures[tuple(x.astimezone(zone).utcoffset() for x in later)].append(name)
    return max(futures.values(), key=len, default=[""])[0]
