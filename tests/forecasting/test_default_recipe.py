"""The parts of the default recipe: the blend, the profile, the correction's share and Muon."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from support.forecasting import quick, waves
from yformer import Forecaster, blending, fitting
from yformer.data.reader import Reading
from yformer.settings import Settings
from yformer.training.muon import Muon


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def test_independent_forecasts_share_by_their_precision():
    errors = noise(3, 9000, 4) * torch.tensor([1, 1, 2])[:, None, None]
    assert_close(blending.shares(errors), torch.tensor([4, 4, 1]) / 9, atol=0.02, rtol=0)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(forecasts=st.integers(1, 5), windows=st.integers(1, 9), seed=st.integers(0, 99))
def test_shares_make_a_mean_whatever_the_errors(forecasts, windows, seed):
    errors = noise(forecasts, windows, 2, seed=seed) + noise(windows, 2)
    errors[:, 0] = [0, torch.nan, 1e6][seed % 3]  # perfect, unknown, or the same for all
    shares = blending.shares(errors)
    assert (shares >= 0).all()
    assert float(shares.sum()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("strengths", "horizons", "share"),
    [
        ((1, 1, 1), 10**6, 1),
        ((2, 2, 2), 10**6, 0.5),  # it overshoots
        ((1, 4, 1), 10**6, 0.25),
        ((1, 1, -1), 10**6, 0),  # it harms in the last stretch
        ((1, 1, 1), 4, 0.5),
    ],
)
def test_a_correction_gets_the_share_that_every_stretch_bears_out(strengths, horizons, share):
    without = noise(30, 5)
    whole = without * (1 - torch.tensor(strengths).repeat_interleave(10)[:, None])
    assert blending.safe_share(without, whole, horizons) == pytest.approx(share, abs=1e-4)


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
    prepared = fitting.prepare(Reading().tidy(table), Settings(1))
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
    outcome = Forecaster.load(tmp_path / "m")._model.outcome
    assert outcome.validation_mse <= outcome.untrained_mse


@pytest.mark.parametrize("shape", [(8, 20), (20, 8), (8, 4, 5)])
def test_muon_steps_evenly_in_every_direction_of_the_gradient(shape):
    left, _, right = torch.linalg.svd(noise(*shape).flatten(1), full_matrices=False)
    weights = [torch.zeros(shape), torch.zeros(shape), idle := torch.ones(shape)]
    for weight, size in zip(weights, (1e-3, 1e3), strict=False):
        weight.grad = (left * torch.logspace(-1.5, 0, 8) @ right).view(shape) * size
    muon = Muon(weights, 0.0)
    muon.param_groups[0]["lr"] = 1 / (0.2 * 20**0.5)
    muon.step()
    assert_close(weights[0], weights[1], atol=1e-4, rtol=0)
    assert_close(left.T @ weights[0].flatten(1) @ right.T, -torch.eye(8), atol=0.35, rtol=0)
    assert (idle == 1).all()
