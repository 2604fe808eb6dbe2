"""Titles and ticks that stay readable whatever the names and the numbers."""

from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ..errors import number

_LONGEST_TITLE = 80  # characters, which fit above a panel
_REGULAR_WEIGHT = 400  # Matplotlib warns of a font that lacks it.


def title(panel: Axes, text: str) -> None:
    """Sets a name as plain text. Matplotlib takes each character from a font that has it."""
    text = "".join(x if x.isprintable() else ascii(x)[1:-1] for x in " ".join(text.split()))
    if len(text) > _LONGEST_TITLE:
        text = f"{text[: _LONGEST_TITLE // 2]}...{text[-_LONGEST_TITLE // 2 :]}"
    family = None if text.isascii() else [*rcParams["font.family"], *_regular_fonts()]
    panel.set_title(text, loc="left", fontsize=11, parse_math=False, family=family)


def ticks(panel: Axes, dates: Any) -> None:
    """Formats a panel's ticks.

    `dates` are the times along it, or None where those are plain numbers.
    """

    def label(value: float, _: float) -> str:
        low, high = panel.get_ylim()
        return number(value * (abs(value) > 1e-9 * (high - low)), 12)

    panel.yaxis.set_major_formatter(label)
    if dates is None:
        panel.ticklabel_format(axis="x", style="plain", useOffset=False)
    else:
        locator = AutoDateLocator(tz=dates.dt.tz)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=dates.dt.tz))


def _regular_fonts() -> list[str]:
    """Lists the installed fonts, apart from the one that has a box for every character."""
    fonts = font_manager.fontManager.ttflist
    regular = {x.name for x in fonts if (x.style, x.weight) == ("normal", _REGULAR_WEIGHT)}
    return sorted(x for x in regular if not x.startswith("Last Resort"))
