"""Training progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from types import TracebackType

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as RichProgress


class Progress:
    def __init__(self, stage: str, first: int, steps: int, shown: bool) -> None:
        self._first, self._steps, self._shown = first, steps, shown
        self._stage, self._start = stage, time.monotonic()
        self._bar = RichProgress(
            TextColumn(stage),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}"),
            console=Console(stderr=True),
            redirect_stdout=False,
            transient=True,
        )
        self._task = self._bar.add_task("", total=steps, completed=first)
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

    def checked(self, step: int, text: str) -> None:
        self._bar.update(self._task, description=text)
        if self._shown and not self._terminal:
            pace = (time.monotonic() - self._start) / (step - self._first)
            left = f"at most {pace * (self._steps - step):.0f} s left"
            line = f"{self._stage}, step {step}/{self._steps}: {f'{text}; ' * bool(text)}{left}"
            print(line, file=sys.stderr, flush=True)
