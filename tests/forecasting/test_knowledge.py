"""What a user can tell the forecaster, or it can find: seasons, holidays and bounds."""

import holidays
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from support.forecasting import ahead, as_table, daily, quick, shops, weekly_wave, yformer
from yformer import Forecaster, InputError

RNG = np.random.default_rng


@pytest.mark.parametrize("recipe", ["quick", "default"])
def test_a_peak_that_many_series_had_once_comes_again(recipe):
    peak = np.arange(99) % 52 == 40
    table = shops(*(RNG(i).normal(100 + 60 * peak, 2)[:86] * (i + 1) for i in range(8)), freq="W")
    result = ahead(table, 13, id="shop", recipe=recipe)
    assert np.allclose(result.forecast[:13], 100 + 60 * peak[86:], atol=12)


def test_daily_rows_meet_last_years_weekday():
    fair = np.isin(np.arange(878) % 364, [141, 142])
    values = weekly_wave(878) + 40 * fair
    assert np.allclose(ahead(daily(values[:864]), 14).forecast, values[864:], atol=10)


def test_a_named_season_is_used_and_saved(tmp_path):
    values = RNG(0).normal(100, 10, 11)[np.arange(71) % 11] + RNG(1).normal(0, 0.5, 71)
    daily(values[:60]).to_csv(file := tmp_path / "in.csv", index=False)
    options = ("--horizon", 11, "--recipe", "quick", "--season", 11)
    yformer("fit", file, *options, "--out", tmp_path / "m")
    assert "seasons: 11 rows" in yformer("inspect", tmp_path / "m")
    result = as_table(yformer("forecast", file, "--from", tmp_path / "m"))
    assert np.allclose(result.forecast, values[60:], atol=2)


def test_holidays_need_no_future_table(tmp_path):
    """Easter moves, so last year's values cannot say when it comes."""
    dates = pd.date_range("2021-01-01", "2024-04-05")
    off = dates.isin(pd.to_datetime(list(holidays.Germany(years=range(2021, 2025)))))
    table = pd.DataFrame({"date": dates, "y": weekly_wave(len(dates)) - 50 * off})
    model = quick(14, recipe="quick", holidays="DE").fit(table[:-14])
    assert off[-14:].sum() == 2
    result = model.predict(table[:-14])
    assert np.allclose(result.forecast, table.y[-14:], atol=8)
    model.save(tmp_path / "m")
    assert_frame_equal(Forecaster.load(tmp_path / "m", device="cpu").predict(table[:-14]), result)


@pytest.mark.parametrize("recipe", ["quick", "paper"])
def test_bounds_hold_the_forecast_and_its_quantiles(recipe, caplog):
    result = ahead(daily(weekly_wave(100)), bounds=(99.5, 100.2), recipe=recipe)
    assert result[["forecast", "lower", "upper"]].stack().agg(["min", "max"]).tolist() == [
        99.5,
        100.2,
    ]
    assert "above the bound 100.2" in caplog.text


@pytest.mark.parametrize(("top", "cap"), [(1, 1), (100, 100), (250, 250)])
def test_a_capacity_is_found(top, cap):
    table = daily(top * (weekly_wave(200) / 20 - 4.3).clip(0, 1))
    assert ahead(table).upper.max() == cap


def test_a_trend_that_pauses_is_no_capacity():
    values = np.minimum(np.arange(120), 70) + 100 + RNG(0).normal(0, 0.5, 120)
    assert ahead(daily(values, "MS"), 12).upper.max() > values.max()


def test_a_flag_that_has_always_meant_zero_gives_zero():
    shut = RNG(0).random(207) < 0.1
    shut[[202, 205]] = True
    table = daily(np.r_[(weekly_wave(207) * ~shut)[:200], [np.nan] * 7]).assign(shut=shut)
    result = ahead(table, known="shut")
    assert (result.forecast[shut[200:]] == 0).all()
    assert (result.upper[shut[200:]] < 1).all()
    assert (result.lower[~shut[200:]] > 50).all()


def test_trees_find_an_effect_that_is_not_linear(tmp_path):
    heat = RNG(0).uniform(-1, 1, 807)
    values = 100 + 40 * heat**2 + RNG(1).normal(0, 1, 807)
    table = daily(np.r_[values[:800], [np.nan] * 7]).assign(heat=heat, junk=RNG(2).random(807))
    model = quick(7, known=["heat", "junk"], recipe="quick").fit(table)
    result = model.predict(table)
    assert np.abs(result.forecast - values[800:]).mean() < 3
    rises = model._fitted.validation["predictors"]
    assert rises["heat"] > 1 > 0.1 > rises["junk"]
    model.save(tmp_path / "m")
    assert_frame_equal(Forecaster.load(tmp_path / "m", device="cpu").predict(table), result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"season": 1}, "a season is day, week, year or from 2"),
        ({"season": "day"}, "season"),
        ({"holidays": "Atlantis"}, "no holidays for 'Atlantis'"),
        ({"holidays": "DE-XX"}, "no holidays for 'DE-XX'"),
        ({"bounds": (2, 1)}, "must be below"),
        ({"bounds": 0}, "bounds are two numbers"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options).fit(daily(weekly_wave(60)))
