"""The `yformer` command. Each command imports what it needs, so that --help answers at once."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .errors import InputError

app = typer.Typer(
    help="Forecasts the next values of the series in a file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

MaxSteps = Annotated[int, Option(min=1, help="The most training steps to take.")]


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the forecast and its plot.")] = Path("demo"),
    max_steps: MaxSteps = 500,
) -> None:
    """Fit, score, forecast and plot a built-in synthetic series."""
    from .demo import run

    run(out, max_steps)


@app.command()
def forecast(
    file: Annotated[Path, Argument(help="A CSV file with a row for each time step.")],
    horizon: Annotated[int, Option(min=1, help="How many steps to forecast.")],
    target: Annotated[
        list[str] | None, Option(help="A column to forecast; repeat for more. Default: all.")
    ] = None,
    time: Annotated[str | None, Option(help="The time column, if it is not found.")] = None,
    history: Annotated[int | None, Option(min=1, help="How many rows to look back.")] = None,
    width: Annotated[int, Option(min=16, help="The network's width, a multiple of 16.")] = 48,
    max_steps: MaxSteps = 1500,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Seeds the training.")] = 0,
    level: Annotated[float, Option(min=1, max=99.9, help="The interval, in percent.")] = 90,
    out: Annotated[Path | None, Option(help="A CSV file. Default: standard output.")] = None,
    plot: Annotated[Path | None, Option(help="A PNG, SVG or PDF file.")] = None,
) -> None:
    """Train on FILE and forecast the steps after its last row."""
    from .data.reader import read_series
    from .outputs import check_writable, write_table

    check_writable(out, file)
    check_writable(plot, file, picture=True)
    table = read_series(file, time=time)

    from .forecaster import Forecaster

    model = Forecaster(
        horizon,
        targets=target,
        history=history,
        width=width,
        max_steps=max_steps,
        seed=seed,
        verbose=True,
    )
    try:
        result = model.fit(table).predict(table, level=level)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    write_table(result, out)
    if plot:
        from .plots import plot_forecast

        plot_forecast(table, result, level, plot)


def main() -> None:
    try:
        app()
    except (InputError, OSError) as error:
        sys.exit(f"yformer: {error}")
