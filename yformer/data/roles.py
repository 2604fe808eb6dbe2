"""Which columns are targets and which predictors, and what their blanks mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..errors import InputError, counted, listed
from .table import is_text, require


@dataclass(frozen=True)
class Roles:
    targets: tuple[str, ...]
    past: tuple[str, ...]
    known: tuple[str, ...]

    @classmethod
    def assign(
        cls,
        table: pd.DataFrame,
        id: tuple[str, ...],
        targets: Sequence[str],
        past: Sequence[str],
        known: Sequence[str],
    ) -> "Roles":
        """Assigns the roles by the table's own names.

        With no targets, every numeric column without a role is one.
        """
        free = [name for name in table.columns[1:] if name not in id]
        targets, past, known = (
            tuple(dict.fromkeys(require(name, free) for name in names))
            for names in (targets, past, known)
        )
        named = [*targets, *past, *known]
        for name in named:
            if named.count(name) > 1:
                raise InputError(
                    f"column {name!r} is given two roles; choose target, past or known"
                )
            if table[name].isna().all():
                raise InputError(f"column {name!r} has no values")
        rest = [name for name in free if name not in named]
        if not targets:
            targets = tuple(x for x in rest if not is_text(table[x]) and table[x].notna().any())
        if not targets:
            raise InputError(f"no column of numbers is left to forecast among {listed(free)}")
        return cls(targets, past, known)


def blank_is_a_category(column: pd.Series) -> bool:
    """Tells whether it is like a column of events, on most days of which nothing happens."""
    return is_text(column) and 2 * int(column.isna().sum()) > len(column)


def blanks(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Describes the cells that are blank, if any are."""
    events = [name for name in names if blank_is_a_category(table[name])]
    counts = {x: count for x in names if x not in events and (count := int(table[x].isna().sum()))}
    where = listed(f"{name} {count:,}" for name, count in counts.items())
    cells = counted(sum(counts.values()), "blank or infinite cell")
    filled = f"{cells} ({where}): filled from the past as inputs, and never scored"
    categories = [f"{name!r} is mostly blank, so blank is one of its categories" for name in events]
    return [filled, *categories] if counts else categories
