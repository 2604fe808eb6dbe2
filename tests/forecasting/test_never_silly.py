"""Inputs that would make a forecast silly, and properties that hold on any synthetic series."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.forecasting import ahead, daily, quick, shops, weekly_wave
from yformer import Forecaster

FEW = settings(max_examples=8, deadline=None, derandomize=True, database=None)
COLUMNS = ["forecast", "lower", "upper"]
RECIPES = pytest.mark.parametrize("recipe", ["quick", "default"])


@FEW
@given(
    seed=st.integers(0, 999),
    row=st.integers(0, 119),
    value=st.sampled_from([400, 1e4, -9999, 2**32 - 1, 1e12, 1e300]),
)
def test_one_wild_value_moves_no_forecast_far(seed, row, value):
    table = daily(weekly_wave(120, seed))
    clean = ahead(table)
    table.loc[row, "y"] = value
    assert np.allclose(ahead(table)[COLUMNS], clean[COLUMNS], atol=2)


@FEW
@given(seed=st.integers(0, 999), kind=st.sampled_from(["huge", "walk", "spike", "short", "flat"]))
def test_an_added_series_changes_no_others_much(seed, kind):
    table, rng = shops(*(weekly_wave(100, seed + i) for i in range(5))), np.random.default_rng(seed)
    added = {
        "huge": 1e9 * weekly_wave(100, seed + 9),
        "walk": 1e3 * rng.normal(size=100).cumsum(),
        "spike": np.where(np.arange(100) == 90, 1e6, weekly_wave(100, seed + 9)),
        "short": [3, 900, 1],
        "flat": np.zeros(100),
    }
    both = ahead(pd.concat([table, daily(added[kind]).assign(shop="new")]), id="shop")
    assert (both.series == "new").sum() == 7
    assert np.allclose(
        both[both.series != "new"][COLUMNS], ahead(table, id="shop")[COLUMNS], atol=2
    )


@FEW
@given(seed=st.integers(0, 999), factor=st.sampled_from([1e-9, 0.3048, 7, 1e12]))
def test_a_change_of_units_changes_nothing(seed, factor):
    table = daily(weekly_wave(120, seed) + np.arange(120) / 9)
    scaled = ahead(table.assign(y=table.y * factor))
    assert np.allclose(scaled[COLUMNS] / factor, ahead(table)[COLUMNS], rtol=1e-4)


@RECIPES
def test_a_spike_is_named_and_steers_nothing(recipe, caplog):
    values = weekly_wave(207)
    table = daily(values[:200])
    table.loc[185, "y"] = 1e4
    result = ahead(table, recipe=recipe)
    assert f"10,000 in 'y' at {table.date[185]}" in caplog.text
    assert np.abs(result.forecast - values[200:]).mean() < 3
    assert (result.upper - result.lower).max() < 15


@pytest.mark.parametrize("rows", [[198, 199], [181, 188], [180, 181, 182], [10, 55, 71, 150, 188]])
@pytest.mark.parametrize("sparse", [False, True])
def test_several_spikes_steer_nothing(rows, sparse):
    table = daily(np.random.default_rng(0).poisson(0.3, 200) if sparse else weekly_wave(200))
    clean = ahead(table)
    table.loc[rows, "y"] = 1500
    assert np.allclose(ahead(table).forecast, clean.forecast, atol=1)


def test_a_spike_that_comes_after_the_fit_is_passed_over(caplog):
    table = daily(values := weekly_wave(200))
    model = quick(7, recipe="quick").fit(table[:150])
    table.loc[190, "y"] = 1e4
    assert np.abs(model.predict(table[:193]).forecast - values[193:]).mean() < 3
    assert "1 wild value" in caplog.text
    rows = model.backtest(table)
    assert rows.forecast.max() < 120
    assert rows.actual.max() == 1e4


@pytest.mark.parametrize("kind", ["recurs", "shared", "explained"])
def test_real_peaks_stay(kind, caplog):
    peaks = np.isin(np.arange(200), {"recurs": [20, 80, 140], "shared": [140]}.get(kind, [31, 140]))
    table = shops(*(weekly_wave(200, i) + 500 * peaks for i in range(4 if kind == "shared" else 1)))
    known = {"sale": peaks.astype(int)} if kind == "explained" else {}
    quick(7, id="shop", known=list(known), recipe="quick").fit(table.assign(**known))
    assert "wild" not in caplog.text


@RECIPES
@pytest.mark.parametrize(("rows", "size"), [(5, 100), (3, -60)])
def test_a_late_change_of_level_is_followed_with_doubt(recipe, rows, size):
    values = weekly_wave(207) + size * (np.arange(207) >= 200 - rows)
    result = ahead(daily(values[:200]), recipe=recipe)
    assert np.abs(result.forecast - values[200:])[:2].max() < 0.2 * abs(size)
    assert ((result.lower < values[200:]) & (values[200:] < result.upper)).all()
    assert (result.upper - result.lower)[2:].min() > 0.5 * abs(size)


def test_a_sudden_swing_like_earlier_ones_is_followed():
    """Each day has its own weather, and the last one's comes within an hour."""
    days = np.r_[np.random.default_rng(0).normal(100, 20, 29), 100]
    values = np.interp(np.arange(720) / 24, np.arange(30), days) + 40 * (np.arange(720) > 712)
    assert np.allclose(ahead(daily(values, "h"), 2).forecast, 140, atol=0.15 * 40)


def test_a_leap_that_scales_the_swings_is_followed():
    values = weekly_wave(207) * np.where(np.arange(207) < 194, 1, 10)
    table = daily(values[:200])
    median = Forecaster(7, recipe="quick").fit(table).predict(table, quantiles=[0.5])["0.5"]
    assert np.allclose(median, values[200:], rtol=0.05)


@RECIPES
def test_a_steady_trend_goes_on_after_a_recession(recipe):
    months = np.arange(264)
    values = 100 + months - np.clip(2.5 * (months - 200), 0, 30) + np.sin(months) / 2
    table = daily(values[:240], "MS")
    assert np.abs(ahead(table, 24, recipe=recipe).forecast - values[240:]).mean() < 6


@RECIPES
def test_a_predictor_beyond_its_range_is_not_extrapolated(recipe, caplog):
    price = np.r_[np.random.default_rng(0).choice([9.98, 9.99], 200), [10.99] * 7]
    table = daily(np.r_[weekly_wave(200), [np.nan] * 7]).assign(price=price)
    assert ahead(table, known="price", recipe=recipe).forecast.between(85, 115).all()
    assert "10.99 lies outside the 9.98 to 9.99" in caplog.text


@pytest.mark.parametrize("end", ["2024-04-02", "2024-10-27", "2024-10-29"])
@pytest.mark.parametrize("as_text", [False, True])
def test_habits_follow_the_local_clock(end, as_text):
    times = pd.date_range(end=end, periods=24 * 21, freq="h", tz="Europe/Berlin")
    if as_text and end == "2024-10-27":  # offsets alone do not say that the clock will change
        times = times - pd.Timedelta("2D")
    values = np.where((times.hour >= 8) & (times.hour < 17), 50, 10)
    table = pd.DataFrame({"t": times.astype(str) if as_text else times, "y": values})
    result = ahead(table.assign(y=values + np.random.default_rng(0).normal(0, 0.5, 504)), 24)
    hours = result.time.dt.tz_convert("Europe/Berlin").dt.hour
    assert np.allclose(result.forecast, np.where((hours >= 8) & (hours < 17), 50, 10), atol=3)


def test_no_series_stops_the_others():
    table = shops(weekly_wave(100), weekly_wave(100, 1), [4.0])
    table = pd.concat([table, daily(np.ones(100)).assign(shop="slow").iloc[[3, 20, 22, 61, 95]]])
    result = ahead(table, 3, id="shop")
    assert result.groupby("series").size().to_dict() == dict.fromkeys(["0", "1", "2", "slow"], 3)
    assert np.allclose(result.forecast[result.series == "slow"], 1, atol=0.1)


@pytest.mark.parametrize("rows", [4, 13, 22, 29])
def test_a_short_series_gets_a_forecast(rows, caplog):
    values = 100 + 20 * np.sin(np.arange(rows + 12) * np.pi / 6)
    table = daily(values[:rows], "MS")
    result = Forecaster(12, max_steps=2).fit(table).predict(table)
    assert result.forecast.between(60, 160).all()
    assert (result.lower < result.upper).all()
    assert "rough" in caplog.text
    assert rows < 22 or np.abs(result.forecast - values[rows:]).mean() < 8
