import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from support.forecasting import noise
from yformer.data.windows import Inputs
from yformer.recipes.pooled import quantiles
from yformer.recipes.pooled.calibration import calibrate
from yformer.recipes.pooled.members.mixture.features import Features

NORMAL = torch.special.ndtri(torch.tensor(quantiles.LEVELS))


def inputs(past, horizon, known=None, zero=0.0, present=None):
    count, history = past.shape
    none = torch.zeros(count, history + horizon, 0)
    index = torch.zeros(count, dtype=torch.long)
    present = torch.ones_like(past, dtype=torch.bool) if present is None else present
    known = none if known is None else known
    return Inputs(past[..., None], known, none, index, index, present, torch.full([count], zero))


def least_error(series, horizon, seasons, known=None):
    """Of any guess, relative to the values."""
    features = Features(inputs(series[None, :-horizon], horizon, known), seasons, 0)
    guesses = features.ahead(torch.arange(horizon)).guesses[0]
    guesses = guesses * features.plain.unit + features.plain.last
    return float((guesses / series[-horizon:, None] - 1).abs().mean(0).min())


def test_a_guess_continues_a_season_that_multiplies_after_the_level_has_doubled():
    shape = 1 + 0.5 * torch.sin(torch.arange(12) * torch.pi / 6)
    assert (
        least_error(shape.repeat(11)[5:] * (10 + 10 * (torch.arange(127) > 108)), 12, (12,)) < 0.05
    )


def test_a_guess_follows_the_second_season():
    week = 5 + noise(168).abs()
    assert least_error(week.repeat(4)[7:], 30, (24, 168)) < 1e-5


def test_a_guess_follows_the_effect_that_a_predictor_has_in_this_history():
    known = noise(1, 300, 2)
    for effects in ([3.0, 0.0], [-1.0, 2.0]):
        assert least_error(50 + known[0] @ torch.tensor(effects), 10, (7,), known) < 0.003


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(history=st.integers(1, 40), season=st.integers(2, 12), seed=st.integers(0, 99))
def test_features_are_finite_and_the_same_however_a_series_is_standardised(history, season, seed):
    past = noise(4, history, seed=seed).cumsum(1).exp() * torch.tensor([[1], [1], [1], [0]])
    present = noise(4, history, seed=seed + 1) > torch.tensor([[-9], [0], [9], [-9]])
    seasons, known = (season,) * (1.5 * season <= history), noise(4, history + 5, seed % 2)

    def features(values, zero):
        found = Features(inputs(values, 5, known, zero, present), seasons, 0)
        return torch.cat([found.whole(), found.ahead(torch.arange(5)).cues.flatten(1)], 1)

    assert features(past, 0).isfinite().all()
    assert_close(features(past - 2, -2)[0], features(past, 0)[0], rtol=0.02, atol=0.02)


def test_levels_between_and_beyond_the_given_ones():
    wanted = [0.001, 0.01, 0.15, 0.5, 0.93, 0.99, 0.9999]
    logistic = torch.tensor(quantiles.LEVELS).logit()
    assert_close(quantiles.at(logistic, wanted), torch.tensor(wanted).logit(), rtol=1e-3, atol=1e-3)
    assert quantiles.mean((NORMAL / 2).exp()).item() == pytest.approx(np.exp(1 / 8), rel=0.01)


def test_calibration_finds_each_steps_and_each_targets_width():
    sizes = torch.tensor([[1, 2, 3], [0.01, 0.01, 0.01]]).T[..., None]
    errors = noise(8000, 3, 2, 1) * sizes
    errors[::7] = torch.nan
    offsets, floors = NORMAL.expand(8000, 3, 2, -1), torch.full_like(errors, -torch.inf)
    by_step, by_level = calibrate(errors, offsets, floors, 8000)
    assert_close(by_step.T[..., None] * by_level * NORMAL, sizes * NORMAL, rtol=0.08, atol=0)
