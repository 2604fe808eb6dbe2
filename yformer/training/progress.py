"""Training progress on standard error: a bar on a terminal, and in a log a line for each check."""

from rich import progress
from rich.console import Console


class Progress(progress.Progress):
    def __init__(self, stage: str, first: int, steps: int, shown: bool) -> None:
        console = Console(stderr=True, quiet=not shown)
        super().__init__(
            stage,
            *([progress.BarColumn()] if console.is_terminal else []),
            "step {task.completed}/{task.total}",
            progress.TimeRemainingColumn(),
            "{task.description}",
            console=console,
            redirect_stdout=False,
            transient=True,
            disable=not (shown and console.is_terminal),
        )
        self._task = self.add_task("", total=steps, completed=first)

    def stop(self) -> None:
        if not self.disable:  # or Rich 13 would print an empty line
            super().stop()

    def stepped(self, step: int) -> None:
        self.update(self._task, completed=step)

    def checked(self, scores: str) -> None:
        self.update(self._task, description=scores)
        if self.disable:
            self.console.print(self.get_renderable())
