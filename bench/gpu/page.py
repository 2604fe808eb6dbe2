"""The rows of `bench.gpu.check` as Markdown."""

import re
from collections.abc import Collection, Iterator, Sequence

from .. import rows
from ..attention import growth
from ..markdown import Cell, table
from ..rows import Row
from .steps import STEPS

OUTCOME = "outcome"  # the `step` of a row that says how the step in its `case` ended
_REHEARSAL = (
    "**This is a rehearsal. Nothing ran on a GPU, and no figure here says anything of one.**"
)
_BELOW_THE_TABLE = ("code", "output")  # fields of several lines


def page(found: Sequence[Row], steps: Collection[str] = STEPS, level: int = 1) -> str:
    """Returns a page with a part for each card, whose heading has this level."""
    parts = (x for own in rows.by_card(found).values() for x in _of_a_card(own, steps, level))
    return "\n\n".join(filter(None, parts)) + "\n"


def speed_ups(found: Sequence[Row]) -> str:
    """Returns a table for each card, of the timed calls on any backend but CUDA C++.

    A cell has a call's speed-up over dense attention, and in brackets the speed-up on the device
    alone.
    """
    tables = []
    for card, own in rows.by_card(x for x in found if x["step"] == "times").items():
        cells: dict[str, list[Cell]] = {}
        for row in (x for x in own if "speed_up" in x and "CUDA C++" not in x["case"]):
            name = re.sub(" forward| with backward|, Triton", "", row["case"])
            both = cells.setdefault(name, [None, None])
            both["backward" in row["case"]] = (
                f"{row['speed_up']:.2g} ({row['speed_up_on_the_device']:.2g})"
            )
        body = [[name, *x] for name, x in cells.items()]
        tables.append(table(f"On {card}", ["", "forward", "with backward"], body))
    return "\n\n".join(tables) + "\n"


def _of_a_card(found: list[Row], steps: Collection[str], level: int) -> Iterator[str]:
    latest = found[-1]
    yield f"{'#' * level} On {latest['card']}"
    yield _REHEARSAL if latest["rehearsal"] else ""
    versions = ", ".join(f"{name} {x}" for name, x in latest["versions"].items())
    yield f"The driver is {latest['driver']}, with {versions}."
    yield from _table([x for x in found if x["step"] == OUTCOME], "step")
    for name in steps:
        if not (own := [x for x in found if x["step"] == name]):
            continue
        yield f"{'#' * (level + 1)} {STEPS[name].title}"
        yield STEPS[name].legend
        if curves := growth.curves(own):
            yield growth.as_table(curves)
            yield "" if latest["rehearsal"] else growth.verdict(curves, latest["card"])
            own = [x for x in own if "length" not in x]
        yield from _table(own, "case")


def _table(found: list[Row], first: str) -> Iterator[str]:
    left_out = (*rows.ORIGIN, "step", "case", *_BELOW_THE_TABLE)
    fields = [x for x in dict.fromkeys(key for row in found for key in row) if x not in left_out]
    body = [[row["case"], *(_cell(row.get(x)) for x in fields)] for row in found]
    yield table("", [first, *(x.replace("_", " ") for x in fields)], body).strip()
    for row in found:
        for text in filter(None, map(row.get, _BELOW_THE_TABLE)):
            yield f"{row['case']}:\n\n```text\n{text}\n```"


def _cell(x: object) -> Cell:
    if isinstance(x, float):
        return f"{x:,.0f}" if x >= 100 else f"{x:.3g}"
    if isinstance(x, int):
        return f"{x:,}"
    return None if x is None else " ".join(str(x).replace("|", "/").split())
