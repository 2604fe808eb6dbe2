import io

import numpy as np
import pandas as pd
import pytest
import torch

from yformer import Forecaster, InputError, read_series, training
from yformer.data.synthetic import electric_load
from yformer.data.windows import Windows
from yformer.models import Prediction


def quick(horizon=6, **options):
    return Forecaster(horizon, **{"width": 16, "max_steps": 3, **options})


def waves(rows=200, freq="h", end="2024-01-31 23:00"):
    angle = np.arange(rows) * np.pi / 12
    times = pd.date_range(end=end, periods=rows, freq=freq)
    return pd.DataFrame(
        {"date": times, "big": 1e4 + 50 * np.sin(angle), "small": 5 + np.cos(angle)}
    )


def test_forecasts_are_dated_and_in_the_tables_units():
    result = quick(24).fit(waves()).predict(waves())
    assert list(result) == ["time", "target", "forecast", "lower", "upper"]
    for target, low, high in [("big", 9_800, 10_200), ("small", 2, 8)]:
        rows = result[result.target == target]
        assert list(rows.time) == list(pd.date_range("2024-02-01", periods=24, freq="h"))
        assert rows.forecast.between(low, high).all()
    assert (result.lower < result.forecast).all()
    assert (result.forecast < result.upper).all()


def test_training_beats_repeating_yesterday():
    table = electric_load(100)
    model = quick(24, max_steps=300, width=32, history=48).fit(table[:2000])
    load, origins = table.load.to_numpy(), np.arange(2000, 2376, 13)
    rows = origins[:, None] + np.arange(24)
    forecasts = np.stack([model.predict(table[:origin]).forecast for origin in origins])
    assert np.square(forecasts - load[rows]).mean() < np.square(load[rows - 24] - load[rows]).mean()


def test_a_forecast_depends_on_the_last_window_and_the_seed_alone():
    table, state = waves(), torch.get_rng_state()
    expected = quick(history=20).fit(table).predict(table)
    assert torch.equal(state, torch.get_rng_state())
    again = quick(history=20).fit(table).predict(table[["small", "date", "big"]][-20:])
    pd.testing.assert_frame_equal(again, expected, check_exact=True)
    assert not quick(history=20, seed=1).fit(table).predict(table).equals(expected)


@pytest.mark.parametrize(
    ("freq", "end", "following"),
    [
        ("15min", "2024-01-31 23:45", "2024-02-01"),
        ("B", "2024-01-26", "2024-01-29"),
        ("ME", "2024-01-31", "2024-02-29"),
    ],
)
def test_the_frequency_is_continued(freq, end, following):
    table = waves(60, freq, end)
    assert quick(1).fit(table).predict(table).time[0] == pd.Timestamp(following)


def test_rows_without_times_are_numbered_and_constants_stay_finite():
    table = pd.DataFrame({"flat": np.full(40, 0.1)})
    result = quick(2).fit(table).predict(table)
    assert list(result.time) == [40, 41]
    assert np.allclose(result.forecast, 0.1, atol=0.05)


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (quick(24), waves(30), "30 rows.*needs 52"),
        (quick(), waves().drop(index=70), r"data row 71 \(2024-01-26 15:00:00\) follows"),
        (quick(), waves()[::-1], "must rise"),
        (quick(targets=["large"]), waves(), "'large'; there are big, small"),
    ],
)
def test_tables_that_cannot_be_used(model, table, message):
    with pytest.raises(InputError, match=message):
        model.fit(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "date,a\n2024-01-01,1\n2024-01-02,x",
            "data row 2, column 'a': 'x' is not a finite number",
        ),
        ("date,a\n01/02/2024,1", "data row 1, column 'date'"),
        ("date,a\n2024-01-01,1,5", "Expected 2 fields"),
        ("date,a,a\n2024-01-01,1,5", "two columns are named 'a'"),
    ],
)
def test_files_that_are_not_clean(text, message):
    with pytest.raises(InputError, match=message):
        read_series(io.StringIO(text))


class Scripted(torch.nn.Module):
    """Counts its training steps, and errs by the next of `errors` at each validation."""

    def __init__(self, errors):
        super().__init__()
        self.weight, self.errors = torch.nn.Parameter(torch.zeros(())), iter(errors)
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, past, known, calendar):
        self.steps += self.training
        return Prediction(past, past + (self.weight if self.training else next(self.errors)))


def test_early_stopping_keeps_the_best_weights_and_never_nan():
    windows = Windows(torch.zeros(9, 1), torch.zeros(9, 0), torch.arange(2, 7), 2, 2)
    schedule = training.Schedule(100, steps_per_check=2, patience=2)
    network = Scripted([3.0, 2.0, torch.nan, 2.5, 0.0])
    assert training.train(network, windows, windows, schedule, False) == training.Outcome(8, 4, 4.0)
    assert network.steps == 4
    with pytest.raises(InputError, match="no finite error"):
        training.train(Scripted([torch.nan] * 2), windows, windows, schedule, False)
