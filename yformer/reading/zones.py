"""The letters that stand for time zones, from the tz database and from CLDR."""

import collections
import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterable, Iterator

import babel
import babel.core

from ..errors import note

# The tz database has numbers where these locales have letters, such as MESZ and BRT. Where its own
# letters have several meanings, the commonest counts, but IST is India's as in CLDR.
_LOCALES = ("en", "en_IN", "en_SG", "de", "pt", "es_AR", "es_CL")
_UNLISTED = {"z": 0.0, "ict": 7.0}  # ISO 8601's letter for UTC, and Indochina Time
_YEAR = 2024  # The offsets are those of this year, so that a file reads the same in any other.
# These have other meanings too, unless their partner in the year stands beside them.
_PARTNERS = {"cst": {"cdt"}, "ast": {"adt"}, "bst": {"gmt"}, "ist": {"gmt", "idt"}}


@functools.cache
def offsets() -> dict[str, float]:
    """Returns the hours ahead of UTC, by each zone's letters in lower case."""
    cldr = _commonest(_from_cldr())
    return cldr | _commonest(_from_tz()) | {"ist": cldr["ist"]} | _UNLISTED


def settled(clocks: Iterable[str]) -> list[str]:
    """Settles the letters that have several meanings by the others among these times of day."""
    clocks = list(clocks)
    zones = {word for clock in clocks for word in re.findall(r"[a-z]{3,4}", clock)}
    for zone in sorted(zones & set(_PARTNERS)):
        if not zones & _PARTNERS[zone]:
            note(f"took {zone.upper()} as UTC{offsets()[zone]:+g}; the times of day are as written")
    same = "cet" if "gmt" in zones else "eet" if "idt" in zones else "ist"  # Ireland, Israel, India
    return [clock.replace("ist", same) for clock in clocks]


def _seasons(zone: str) -> dict[str, float]:
    """Returns a zone's letters and hours in January and in July."""
    clock = zoneinfo.ZoneInfo(zone)
    days = [datetime.datetime(_YEAR, month, 1) for month in (1, 7)]
    hour = datetime.timedelta(hours=1)
    return {str(clock.tzname(x)): (clock.utcoffset(x) or 0 * hour) / hour for x in days}


@functools.cache
def _every_zone() -> dict[str, dict[str, float]]:
    return {zone: _seasons(zone) for zone in sorted(zoneinfo.available_timezones())}


def _from_tz() -> Iterator[tuple[str, float]]:
    for seasons in _every_zone().values():
        yield from seasons.items()


def _from_cldr() -> Iterator[tuple[str, float]]:
    regions = babel.core.get_global("meta_zones")
    for locale in map(babel.Locale.parse, _LOCALES):
        for zone, seasons in _every_zone().items():
            letters = locale.meta_zones.get(regions.get(zone), {}).get("short", {})
            for kind, ahead in (("standard", 0), ("daylight", 1)):
                if kind in letters:
                    yield letters[kind], min(seasons.values()) + ahead


def _commonest(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    rarest_first = reversed(collections.Counter(pairs).most_common())
    return {letters.lower(): hours for (letters, hours), _ in rarest_first if letters.isalpha()}
