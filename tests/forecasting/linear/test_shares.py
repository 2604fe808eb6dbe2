import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from support.forecasting import noise
from yformer.linear.shares import safe_share, shares


def test_independent_forecasts_share_by_their_precision():
    errors = noise(3, 9000, 4) * torch.tensor([1, 1, 2])[:, None, None]
    assert_close(shares(errors), torch.tensor([4, 4, 1]) / 9, atol=0.02, rtol=0)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(forecasts=st.integers(1, 5), windows=st.integers(1, 9), seed=st.integers(0, 99))
def test_shares_make_a_mean_whatever_the_errors(forecasts, windows, seed):
    errors = noise(forecasts, windows, 2, seed=seed) + noise(windows, 2)
    errors[:, 0] = [0, torch.nan, 1e6][seed % 3]  # perfect, unknown, or the same for all
    found = shares(errors)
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
