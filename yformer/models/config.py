"""The settings and the call that all models share."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Config:
    """The sizes that all models have.

    The first four fields count columns. The defaults of the others are the papers'.
    """

    targets: int
    past: int = 0  # predictors known up to the forecast's origin
    known: int = 0  # predictors known for the future too
    calendar: int = 0
    width: int = 512
    heads: int = 8
    feed_forward: int = 2048
    dropout: float = 0.05

    def __post_init__(self) -> None:
        self._at_least(0, "past", "known", "calendar")
        self._at_least(1, "targets", "width", "heads", "feed_forward")
        if self.width % self.heads:
            raise ValueError(f"width ({self.width}) must be a multiple of heads ({self.heads})")

    @property
    def columns(self) -> int:
        """Counts the columns that have values over the history."""
        return self.targets + self.past + self.known

    def check(self, past: Tensor, known: Tensor, calendar: Tensor) -> None:
        """Checks the three tensors that every model is called with.

        Args:
            past: [B, history, targets + past], the targets first.
            known: [B, history + horizon, known]. Its length sets the horizon, so pass it with no
                columns if there are none.
            calendar: [B, history + horizon, calendar].
        """
        widths = {"past": self.targets + self.past, "known": self.known, "calendar": self.calendar}
        for (name, width), x in zip(widths.items(), (past, known, calendar), strict=True):
            if x.dim() != 3 or x.shape[0] != past.shape[0] or x.shape[2] != width:
                raise ValueError(f"{name} must be [batch, length, {width}], not {list(x.shape)}")
        if not 0 < past.shape[1] < known.shape[1] == calendar.shape[1]:
            raise ValueError(
                f"known and calendar must span the history ({past.shape[1]} steps, at least 1) and "
                f"the horizon, but have {known.shape[1]} and {calendar.shape[1]} steps"
            )

    def _at_least(self, bound: int, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None and value < bound:
                raise ValueError(f"{name} must be at least {bound}, not {value}")

    def _one_of(self, name: str, *choices: str) -> None:
        if (value := getattr(self, name)) not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
