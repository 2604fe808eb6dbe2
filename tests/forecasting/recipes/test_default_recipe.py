import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

from support.forecasting import quick, waves
from yformer import Forecaster
from yformer.data.prepare import prepare
from yformer.reading.reader import Reading
from yformer.runtime.machine import Machine
from yformer.settings import Settings


@pytest.mark.parametrize(
    ("freq", "phases", "place"),
    [
        ("h", 24, lambda x: x.hour),
        ("15min", 96, lambda x: 4 * x.hour + x.minute // 15),
        ("bh", 24, lambda x: x.hour),
        ("D", 7, lambda x: x.day_of_week),
        ("B", 7, lambda x: x.day_of_week),
        ("MS", 12, lambda x: x.month),
        ("ME", 12, lambda x: x.month),
        ("QS", 4, lambda x: x.quarter),
    ],
)
def test_a_phase_is_a_place_on_the_clock(freq, phases, place):
    table = waves(300, freq, "2024-01-31 16:00" if freq in ("h", "bh") else "2024-01-31")
    prepared = prepare(Reading().tidy(table).table, Settings(1))
    windows, cycle = prepared.split.training(200), prepared.timeline.cycle
    found = windows.batch(torch.tensor([0])).inputs.phases(cycle)[0].tolist()
    wanted = place(table.date[windows.origins[0].item() - 200 :][:201].dt)
    assert cycle.phases == phases
    assert len(set(zip(found, wanted, strict=True))) == len(set(found)) == len(set(wanted))


def test_each_targets_daily_shape_is_forecast_from_less_than_a_day():
    shapes = np.random.default_rng(0).normal(size=(24, 2))
    table = waves(1200)
    table[["big", "small"]] = shapes[table.date.dt.hour]
    result = quick(24, history=4).fit(table).predict(table)
    assert np.allclose(result.forecast, shapes.T.flatten(), atol=0.25)


def test_the_summary_says_when_the_network_adds_nothing(capsys, tmp_path):
    walk = pd.DataFrame({"x": np.random.default_rng(0).normal(size=1500).cumsum()})
    quick(history=16, max_steps=100, verbose=True).fit(walk).save(tmp_path / "m")
    assert "the correction adds nothing to the linear forecast" in capsys.readouterr().err
    outcome = Forecaster.load(tmp_path / "m")._fitted.outcome
    assert outcome.validation_mse <= outcome.untrained_mse


def test_scoring_leaves_the_network_as_it_was():
    table = Reading().tidy(waves()).table
    network = quick(history=16).fit(table)._fitted.network.members.regression.network
    windows = prepare(table, Settings(6)).split.validation(16).but(by_column=True)
    network.share.fill_(0.123)
    before = {name: x.clone() for name, x in network.state_dict().items()}
    assert set(network.score(windows, Machine(torch.device("cpu"))).chosen) == {"share"}
    assert_close(dict(network.state_dict()), before, rtol=0, atol=0)


def test_the_validation_rows_are_learned_from_but_not_the_rows_of_a_backtest():
    """A predictor gains most of its effect in the last 15% of the rows."""
    rng = np.random.default_rng(0)
    offer = rng.normal(size=700) * np.where(np.arange(700) < 510, 0.1, 1)
    table = pd.DataFrame({"offer": offer, "y": offer * np.where(np.arange(700) < 510, 2, 4)})
    table.y += rng.normal(0, 0.05, 700)
    model = quick(2, known="offer", history=4).fit(table[:600])
    pool = model._fitted.network
    pool.mean_shares.copy_(torch.tensor([name == "regression" for name in pool.members]))
    change = [
        model.predict(table[:600], future=table[600:602].assign(offer=x)).forecast for x in (0, 1)
    ]
    assert (change[1] - change[0]).min() > 3.7

    def scored(table):
        result = quick(2, known="offer", history=4).backtest(table)
        return result[result.origin == result.origin.min()].drop(columns="actual")

    first = scored(table)
    spoiled = table.assign(y=table.y.where(table.index < first.time.min(), table.y + 9))
    assert_frame_equal(scored(spoiled), first, check_exact=True)


def test_short_series_train_with_what_rows_they_have_and_never_with_a_neighbours():
    lengths = [40, 9, 30]
    table = pd.concat(
        pd.DataFrame({"id": f"s{i}", "t": range(n), "y": np.arange(n) + 100.0 * i})
        for i, n in enumerate(lengths)
    )
    tidy = Reading(id=("id",), time=("t",)).tidy(table)
    split = prepare(tidy.table, tidy.settle(Settings(5, id=("id",)))).split
    windows = split.ragged_training(20, 4).but(by_column=True)
    batch, (mean, deviation) = windows.batch(torch.arange(len(windows))), windows.scaling()
    values = (torch.cat([batch.past, batch.future], 1).numpy() * deviation + mean)[..., 0]
    series = split.panel.grid.recording(windows.origins.numpy())
    rows = (windows.origins.numpy() - split.starts[series])[:, None] + np.arange(-20, 5)
    real = (rows >= 0) & (rows < (split.cuts - split.starts)[series, None])
    assert set(series) == {0, 1, 2}
    assert np.allclose(values, np.where(real, rows + 100 * series[:, None], np.nan), 0, 1e-3, True)
    assert np.array_equal(batch.inputs.present, real[:, :20])
    assert batch.inputs.past.isfinite().all()


def test_a_lone_series_needs_only_the_rows_of_the_linear_part(caplog):
    model = quick(12).fit(waves(150))
    needed = model._fitted.design.needed
    assert np.isfinite(model.predict(waves(needed)).upper).all()
    assert f"{needed} rows, of the {model.history} that the model looks back" in caplog.text
