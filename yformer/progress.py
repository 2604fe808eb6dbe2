"""Training progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as RichProgress


class Progress:
    def __init__(self, steps: int, shown: bool) -> None:
        self._steps, self._shown = steps, shown
        self._bar = RichProgress(
            TextColumn("training"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            redirect_stdout=False,
            transient=True,
        )
        self._task = self._bar.add_task("", total=steps)
        self._terminal = shown and sys.stderr.isatty()

    def __enter__(self) -> "Progress":
        if self._terminal:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._terminal:
            self._bar.stop()

    def stepped(self, step: int) -> None:
        self._bar.update(self._task, completed=step)

    def validated(self, step: int, error: float, best: float) -> None:
        text = f"validation MSE {error:.4f}, best {best:.4f}"
        self._bar.update(self._task, description=text)
        if self._shown and not self._terminal:
            print(f"step {step}/{self._steps}: {text}", file=sys.stderr, flush=True)
