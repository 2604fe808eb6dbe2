import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from support.forecasting import noise
from yformer.recipes.pooled.shares import pooled, safe_share, shares


def test_independent_forecasts_share_by_their_precision():
    errors = noise(3, 9000, 4) * torch.tensor([1, 1, 2])[:, None, None]
    assert_close(shares(errors, 3000), torch.tensor([4, 4, 1]) / 9, atol=0.02, rtol=0)


def test_few_horizons_lean_to_equal_shares_or_away_from_the_doubted():
    errors = noise(2, 9000, 4) * torch.tensor([1, 2])[:, None, None]
    assert shares(errors, 1)[0] == pytest.approx(5 / 7, abs=0.02)
    assert shares(errors, 1e-3)[0] == pytest.approx(0.5, abs=0.01)
    assert shares(errors, 1e-3, torch.tensor([3, 1]))[0] == pytest.approx(0.25, abs=0.01)


def test_the_absolute_share_prefers_the_median_to_the_mean():
    sales = (noise(3000, 4) > 1).float()
    errors = torch.stack([sales.mean() - sales, -sales])
    errors, equal = errors.movedim(0, -1), torch.ones(2)
    assert pooled(errors, 3000, equal, absolute=True)[0] < 0.15
    assert pooled(errors, 3000, equal, absolute=False)[0] > 0.7


@pytest.mark.parametrize("absolute", [False, True])
def test_a_pool_leans_to_its_prior_as_far_as_horizons_are_few(absolute):
    errors, prior = noise(9000, 4, 3) * torch.tensor([1, 2, 0.1]), torch.tensor([1.0, 3, 0])
    few, many = (pooled(errors, x, prior, absolute) for x in (1e-2, 1e4))
    assert_close(few, torch.tensor([0.25, 0.75, 0]), atol=0.01, rtol=0)
    assert_close(many, torch.tensor([0.8, 0.2, 0]), atol=0.04, rtol=0)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(forecasts=st.integers(1, 5), windows=st.integers(1, 9), seed=st.integers(0, 99))
def test_shares_make_a_mean_whatever_the_errors(forecasts, windows, seed):
    errors = noise(forecasts, windows, 2, seed=seed) + noise(windows, 2)
    errors[:, 0] = [0, torch.nan, 1e6][seed % 3]  # perfect, unknown, or the same for all
    found = shares(errors, windows)
    assert (found >= 0).all()
    assert float(found.sum()) == pytest.approx(1)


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
    assert safe_share(without, whole, horizons) == pytest.approx(share, abs=1e-4)
