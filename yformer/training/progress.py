"""Training progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time

from rich import progress
from rich.console import Console


class Progress(progress.Progress):
    def __init__(self, stage: str, first: int, steps: int, shown: bool) -> None:
        columns = (
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
        )
        super().__init__(
            stage, *columns, "{task.description}", console=Console(stderr=True),
            redirect_stdout=False, transient=True, disable=not (shown and sys.stderr.isatty()),
        )  # fmt: skip
        self._first, self._steps, self._logged = first, steps, shown and self.disable
        self._stage, self._began = stage, time.monotonic()
        self._task = self.add_task("", total=steps, completed=first)

    def stop(self) -> None:
        if not self.disable:  # or Rich would print an empty line
            super().stop()

    def stepped(self, step: int) -> None:
        self.update(self._task, completed=step)

    def checked(self, step: int, text: str) -> None:
        self.update(self._task, description=text)
        if self._logged:
            pace = (time.monotonic() - self._began) / (step - self._first)
            left = f"at most {pace * (self._steps - step):.0f} s left"
            line = f"{self._stage}, step {step}/{self._steps}: {f'{text}; ' * bool(text)}{left}"
            print(line, file=sys.stderr, flush=True)
