import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from support.forecasting import quick, waves
from yformer import Forecaster
from yformer.pipeline.prepare import prepare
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
    assert "the network adds nothing to the linear forecast" in capsys.readouterr().err
    outcome = Forecaster.load(tmp_path / "m")._fitted.outcome
    assert outcome.validation_mse <= outcome.untrained_mse


def test_scoring_leaves_the_network_as_it_was():
    table = Reading().tidy(waves()).table
    network = quick(history=16).fit(table)._fitted.network
    windows = prepare(table, Settings(6)).split.validation(16).but(by_column=True)
    network.share.fill_(0.123)
    before = {name: x.clone() for name, x in network.state_dict().items()}
    assert set(network.score(windows, Machine(torch.device("cpu"))).chosen) == {"share"}
    assert_close(dict(network.state_dict()), before, rtol=0, atol=0)
