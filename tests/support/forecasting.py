"""Small tables, quick forecasters, and the command line in this process or another."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import torch
from typer.testing import CliRunner

from yformer import Forecaster, cli


def quick(horizon=6, **options):
    return Forecaster(horizon, **{"width": 16, "max_steps": 2, "device": "cpu", **options})


def waves(rows=200, freq="h", end="2024-01-31 23:00"):
    angle, noise = np.arange(rows) * np.pi / 12, np.random.default_rng(0).normal(0, 0.05, (2, rows))
    big, small = 1e4 + 50 * (np.sin(angle) + noise[0]), 5 + np.cos(angle) + noise[1]
    times = pd.date_range(end=end, periods=rows, freq=freq)
    return pd.DataFrame({"date": times, "big": big.round(1), "small": small.round(2)})


def forecast(table, horizon=6, **options):
    return quick(horizon, **options).fit(table).predict(table)


def weekly_wave(rows, seed=0):
    return (
        100
        + 10 * np.sin(np.arange(rows) * 2 * np.pi / 7)
        + np.random.default_rng(seed).normal(size=rows)
    )


def daily(values, freq="D"):
    times = pd.date_range("2001-01-01", periods=len(values), freq=freq)
    return pd.DataFrame({"date": times, "y": np.array(values, float)})


def shops(*series, freq="D"):
    return pd.concat(daily(x, freq).assign(shop=str(i)) for i, x in enumerate(series))


def ahead(table, horizon=7, recipe="quick", **options):
    return forecast(table, horizon, recipe=recipe, **options)


def yformer(*arguments):
    """Its standard output. An InputError is raised."""
    done = CliRunner().invoke(cli.app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def command(*arguments):
    return [sys.executable, "-m", "yformer", *map(str, arguments)]


def process(*arguments):
    return subprocess.run(command(*arguments), capture_output=True, text=True)


def as_table(text):
    return pd.read_csv(io.StringIO(text), parse_dates=["time"])


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))
