"""Titles and ticks that stay readable whatever the names and the numbers."""

import functools
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from ..errors import number

_LONGEST_TITLE = 80


def title(panel: Axes, text: str) -> None:
    """A character that no installed font has is written as its code, so names stay distinct."""
    text = " ".join(text.split())
    fonts = {x: _font_with(x) if x.isprintable() else None for x in text}
    text = "".join(x if fonts[x] else ascii(x)[1:-1] for x in text)
    if len(text) > _LONGEST_TITLE:
        text = f"{text[: _LONGEST_TITLE // 2]}...{text[-_LONGEST_TITLE // 2 :]}"
    families = list(dict.fromkeys(filter(None, [_font_with("a"), *fonts.values()])))
    panel.set_title(text, loc="left", fontsize=11, parse_math=False, family=families)


def ticks(panel: Axes, dates: Any) -> None:
    """`dates` are the times along it, or None where those are plain numbers."""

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


@functools.cache
def _font_with(character: str) -> str | None:
    usual = font_manager.findfont(font_manager.FontProperties())
    others = (x for x in font_manager.fontManager.ttflist if x.style == "normal")
    for path in [usual, *sorted(x.fname for x in others if "Last Resort" not in x.name)]:
        if (font := font_manager.get_font(path)).get_char_index(ord(character)):
            return font.family_name
    return None
