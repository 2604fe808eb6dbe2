"""The result of `compare`: its figures, the factor that they speak for, and their table."""

import dataclasses
from typing import NamedTuple

from ..blocks import layout
from . import report
from .measures import Measure

# What a factor needs in order to be advised, besides the measure's own bound.
_LEAST_GAIN = 1.1
_LEAST_AGREEMENT = 0.9  # the share of rows that must keep their top token
_MOST_DRIFT = 0.3  # No factor is advised above this; see `measures.drift`.
_ABOUT_AS_FAST = 1.05  # A smaller difference in time is noise.


class Row(NamedTuple):
    factor: int | None  # None for dense attention
    error: float  # by the comparison's measure
    seconds: float
    attention_share: float  # of the time
    layers: dict[str, str]  # for each attention module, why it dropped nothing, or ""
    agreement: float | None = None  # for logits, how often the top token is dense attention's
    # The mean over the attention modules of `measures.drift`. Many rows of logits need none.
    drift: float | None = None


@dataclasses.dataclass(repr=False)
class Comparison:
    variant: str
    rows: list[Row]  # the first is dense attention's
    measure: Measure = Measure.NORM

    @property
    def factor(self) -> int | None:
        """Returns the factor to use: of those that are about the fastest, the most exact."""
        good = [x for x in self.rows[1:] if self._gains(x) and not self._loss(x)]
        limit = _ABOUT_AS_FAST * min((x.seconds for x in good), default=0)
        return max((x.factor or 0 for x in good if x.seconds <= limit), default=None)

    def _gains(self, row: Row) -> bool:
        """Tells whether the row is faster than dense attention.

        Where every layer is dense, a difference in time is noise.
        """
        saves_work = {"", layout.SHORT_INTERVALS} & set(row.layers.values())
        return bool(saves_work) and self.rows[0].seconds >= _LEAST_GAIN * row.seconds

    def _loss(self, row: Row) -> str:
        """Returns the bound that the row breaks, or ""."""
        if not row.error <= self.measure.most:
            return f"within {self._bound}"
        if row.agreement is not None and row.agreement < _LEAST_AGREEMENT:
            return f"with the same top token in {_LEAST_AGREEMENT:.0%} of the rows"
        if row.drift is not None and not row.drift <= _MOST_DRIFT:
            return f"within a drift of {_MOST_DRIFT:.0%} in the attention's own outputs"
        return ""

    @property
    def _bound(self) -> str:
        return {
            Measure.KL: f"a KL divergence of {self.measure.most}",
            Measure.COSINE: f"a cosine of {1 - self.measure.most}",
            Measure.NORM: f"an error of {self.measure.most:.0%}",
        }[self.measure]

    def __repr__(self) -> str:
        cells = [self._cells(row) for row in self.rows]
        titles = [x for x in cells[0] if any(row[x] for row in cells)]
        columns = [[title, *(row[title] for row in cells)] for title in titles]
        first, *others = columns
        aligned = [[x.ljust(9) for x in first]]
        aligned += [[x.rjust(max(map(len, column))) for x in column] for column in others]
        lines = ["  ".join(line).rstrip() for line in zip(*aligned, strict=True)]
        shown = next((x for x in self.rows[1:] if x.factor == self.factor), self.rows[1])
        layers = {name: reason or "sparse" for name, reason in shown.layers.items()}
        lines += ["", f"At factor {shown.factor}:", *(f"  {x}" for x in report.by_reason(layers))]
        return "\n".join([*lines, "", self._advice()])

    def _cells(self, row: Row) -> dict[str, str]:
        dense, sparse = self.rows[0].seconds, list(row.layers.values()).count("")
        return {
            "": f"factor {row.factor}" if row.factor else "dense",
            self.measure.title: self.measure.text(row.error),
            "top token agrees": "" if row.agreement is None else f"{row.agreement:.1%}",
            "drift": "" if row.drift is None else f"{row.drift:.1%}",
            "time": f"{row.seconds:.2f} s" if dense >= 1 else f"{row.seconds * 1e3:.1f} ms",
            "speed-up": f"{dense / row.seconds:.2f}",
            "attention": f"{row.attention_share:.0%}",
            "sparse layers": f"{sparse} of {len(row.layers)}" if row.factor else "",
        }

    def _advice(self) -> str:
        if self.factor:
            return (
                f"Use probsparse.convert(model, variant={self.variant!r}, factor={self.factor}): "
                f"it gains most within {self._bound}."
            )
        if faster := [x for x in self.rows[1:] if self._gains(x)]:
            return f"There is nothing to gain {self._loss(faster[-1])}: keep dense attention."
        return "There is nothing to gain on this input: keep dense attention."
