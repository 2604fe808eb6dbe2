"""A guess about the data is a weight in the forecast. Each rule is tried beside a twin that it must
leave alone."""

import dataclasses

import holidays
import numpy as np
import pandas as pd
import pytest

from support.forecasting import ahead, as_table, daily, quick, weekly_wave, yformer
from yformer import Forecaster, InputError, read_series

RNG = np.random.default_rng
RECIPES = pytest.mark.parametrize("recipe", ["quick", "default"])
ODD = "the last rows are unlike those before them"


def ending_in(factor, rows, seed=0):
    values = weekly_wave(250, seed)
    values[-rows:] *= factor
    return daily(values)


def with_median(table, horizon):
    return quick(horizon, recipe="quick").fit(table).predict(table, quantiles=[0.5])


def on(result, day):
    return result.set_index("time").loc[pd.Timestamp(day)]


def dated(first, last, seed=0):
    times = pd.date_range(first, last)
    return pd.DataFrame({"date": times, "y": weekly_wave(len(times), seed).round(1)})


@RECIPES
@pytest.mark.parametrize("factor", [0, 4], ids=["closure", "rush"])
def test_two_odd_days_fade_from_a_long_forecast(recipe, factor, caplog):
    result = ahead(ending_in(factor, 2), 42, recipe)
    usual, last = weekly_wave(292)[-7:], result[-7:]
    assert ODD in caplog.text
    assert (abs(last.forecast - usual) < abs(last.forecast - factor * usual) / 2).all()
    assert ((last.lower < usual + 2) & (usual - 2 < last.upper)).all()
    assert ((last.lower <= factor * (usual + 2)) & (factor * (usual - 2) <= last.upper)).all()


def test_the_longer_a_level_has_stood_the_more_it_counts():
    means = [ahead(ending_in(3, x), 28).forecast[-7:].mean() for x in (2, 6, 20, 80)]
    assert means == sorted(means)
    assert means[0] < 160
    assert means[-1] == pytest.approx(300, rel=0.1)


def test_usual_last_rows_get_no_note_and_a_narrow_interval(caplog):
    result = ahead(ending_in(1, 2), 42)
    assert ODD not in caplog.text
    assert (result.upper - result.lower).max() < 10


def test_a_season_that_drifts_is_no_jump(caplog):
    hours = np.arange(700)
    values = 20 + 7 * np.sin(2 * np.pi * (hours + (hours - 640).clip(0) / 12) / 24)
    values += RNG(0).normal(0, 0.02, len(hours))
    model = quick(24, recipe="quick").fit(daily(values[:600], "h"))
    for origin in range(684, 700, 4):
        model.predict(daily(values[:origin], "h"))
    assert ODD not in caplog.text


@pytest.mark.parametrize(("hours", "level"), [(20, 100), (68, 40)])
def test_one_odd_day_of_hours_ends_with_that_day_and_three_do_not(hours, level, caplog):
    values = 100 + 20 * np.sin(2 * np.pi * np.arange(800) / 24) + RNG(0).normal(0, 2, 800)
    values[-hours:] *= 0.4
    result = with_median(daily(values, "h"), 36)[-24:]
    assert ODD in caplog.text
    assert result["0.5"].mean() == pytest.approx(level, rel=0.15)
    assert result.lower.mean() < 45
    assert result.upper[-6:].mean() > 85


@pytest.mark.parametrize("earlier", [0, 1])
@pytest.mark.parametrize(("last", "odd"), [([1, 2], False), ([50, 56], True)])
def test_a_slow_sellers_next_sale_is_no_jump_but_a_rush_is(earlier, last, odd, caplog):
    values = np.zeros(60)
    values[21], values[-2:] = earlier, last
    result = with_median(daily(values, "W"), 8)
    assert (ODD in caplog.text) == odd
    assert odd or result["0.5"][1:].max() < 1.5


@pytest.mark.parametrize("jitter", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("last", [[1, 0, 0], [1, 2], [3, 3, 3, 3], [-2]])
def test_a_first_move_in_the_last_rows_blows_nothing_up(jitter, last):
    values = 5 + jitter * RNG(0).normal(size=60)
    values[-len(last) :] += last
    result = ahead(daily(values, "W"), 8, keep_all=True)
    assert result.forecast.between(0, 12).all()


def test_the_smoothings_spread_leaves_the_mean_as_it_is():
    table = daily(50 + 10 * RNG(0).normal(size=200))
    model = quick(7).fit(table)
    pool, blended = model._require_fitted().network, model.predict(table)
    pool.config = dataclasses.replace(pool.config, plain_spread=0.0)
    alone = model.predict(table)
    assert not np.allclose(blended.lower, alone.lower)
    np.testing.assert_allclose(blended.forecast, alone.forecast)


def test_the_interval_of_a_random_walk_widens_with_the_lead():
    result = ahead(daily(1000 + 10 * RNG(0).normal(size=250).cumsum(), "W"), 26, "default")
    widths = (result.upper - result.lower).to_numpy()
    assert widths[-1] > 2.5 * widths[0]


@pytest.mark.parametrize("since", [2, 9])
def test_a_closure_that_is_over_is_forgotten(since, caplog):
    values = weekly_wave(264)
    past = values[:250].copy()
    past[-since - 6 : -since] = 0
    assert np.allclose(ahead(daily(past), 14).forecast, values[250:], atol=6)
    assert ODD not in caplog.text


@RECIPES
def test_after_one_last_zero_every_interval_holds_the_old_level(recipe):
    values = np.r_[7, 7, 60, 40, 12, [7] * 60, [6] * 40, 0]
    result = ahead(daily(values, "W"), 8, recipe)
    assert ((result.lower <= 6) & (result.upper >= 6)).all()


@RECIPES
def test_a_slump_that_is_over_blows_up_no_mean(recipe):
    months = np.arange(180)
    values = 500 * (1 + 0.2 * np.sin(months * np.pi / 6)) * RNG(0).lognormal(0, 0.03, 180)
    values *= np.interp(months, [134, 135, 155, 168], [1, 0.02, 0.05, 1])
    result = ahead(daily(values, "MS"), 12, recipe)
    assert result.forecast.mean() == pytest.approx(500, rel=0.35)
    assert (result.lower > 0).all()


@pytest.mark.parametrize("rule", ["ME", "BME", "WOM-2TUE"])
def test_a_monthly_peak_is_forecast_on_its_day(rule):
    table = dated("2021-01-01", "2022-09-05")
    days = pd.date_range("2021-01-01", "2022-10-02", freq=rule)
    table.loc[table.date.isin(days), "y"] *= 3
    result = ahead(table, 27)
    assert list(result.time[result.forecast > 200]) == [days[-1]]
    assert (result.forecast[result.time != days[-1]] < 120).all()


@pytest.mark.parametrize("by_rule", [True, False])
def test_a_payment_on_a_rule_is_kept_and_one_at_random_is_a_code(by_rule, tmp_path):
    table = dated("2023-01-01", "2023-12-20")
    paid = (table.date.dt.day == 1).to_numpy()
    table.loc[paid if by_rule else RNG(0).permutation(paid), "y"] = -2000
    table.to_csv(tmp_path / "account.csv", index=False)
    table = read_series(tmp_path / "account.csv")
    assert table.y.isna().sum() == (0 if by_rule else 12)
    expected = -2000 if by_rule else 100
    assert on(ahead(table, 14), "2024-01-01").forecast == pytest.approx(expected, rel=0.12)


def test_three_codes_and_a_spike_do_not_hide_each_other(caplog):
    values = (50 + RNG(0).normal(size=200)).round(1)
    values[[17, 64, 171, 109]] = -200, -200, -200, 500
    (row,) = ahead(daily(values, "h"), 1).itertuples()
    assert "-200" in caplog.text
    assert "500" in caplog.text
    assert 46 < row.lower < 49 < 51 < row.upper < 54


def test_the_day_after_a_moving_holiday_is_learned():
    table = dated("2020-06-01", "2024-03-25")
    fridays = holidays.country_holidays("GB", years=range(2021, 2025)).get_named("Good Friday")
    table.loc[table.date.isin(pd.DatetimeIndex(fridays) + pd.Timedelta(days=1)), "y"] = 600
    result = ahead(table, 14, holidays="GB")
    assert on(result, "2024-03-30").forecast == pytest.approx(600, rel=0.15)
    assert (result.forecast > 150).sum() == 1


def test_a_lone_spike_stays_out_of_the_level_and_counts_at_its_anniversary():
    table = dated("2022-06-01", "2023-11-15")
    table.loc[table.date == "2022-11-25", "y"] = 700
    result = ahead(table, 21)
    assert result.forecast.max() < 120
    assert on(result, "2023-11-24").upper > 600
    assert (result.upper > 130).sum() <= 3  # The same date, and the same weekday on either side.


@RECIPES
def test_a_fee_that_rises_each_january_is_at_no_capacity(recipe):
    fees = 20 * 1.06 ** (np.arange(108) // 12)
    result = ahead(daily(fees[:96].round(2), "MS"), 12, recipe)
    assert np.allclose(result.forecast, fees[96:], rtol=0.02)
    assert (result.upper > result.lower).all()


@pytest.mark.parametrize("rooms_ahead", [105, 125])
def test_a_capacity_gives_way_only_to_a_new_value_of_its_predictor(rooms_ahead):
    rooms = np.r_[[95] * 100, [100] * 100, [105] * 200, [rooms_ahead] * 14]
    sold = np.minimum(weekly_wave(414), rooms).round()
    sold[400:] = np.nan
    result = ahead(daily(sold).assign(rooms=rooms), 14, known="rooms")
    assert (result.upper.max() > 107) == (rooms_ahead > 105)


@pytest.mark.parametrize("varied", [True, False])
def test_only_a_history_that_never_varied_may_get_an_interval_without_width(varied):
    result = ahead(daily(np.r_[[3 * varied] * 40, [0] * 80]))
    assert (result.upper > result.lower).all() or not varied
    assert result.forecast.max() < 0.5


@RECIPES
def test_a_series_that_moves_by_factors_has_a_lower_bound_above_zero(recipe):
    values = 100 * np.exp(RNG(3).normal(0, 0.12, 300).cumsum())
    assert (ahead(daily(values, "W"), 52, recipe).lower > 0).all()


def test_keep_all_takes_no_value_for_a_spike_or_a_code(tmp_path, caplog):
    table = ending_in(0, 2)
    table.loc[[31, 77, 160, 200], "y"] = -999, -999, -999, 5000
    table.to_csv(tmp_path / "a.csv", index=False)
    common = tmp_path / "a.csv", "--horizon", 7, "--recipe", "quick"
    yformer("fit", *common, "--keep-all", "--out", tmp_path / "m")
    yformer("forecast", tmp_path / "a.csv", "--from", tmp_path / "m")
    notes = "code for missing", "wild value", ODD
    assert not any(x in caplog.text for x in notes)
    yformer("forecast", *common)
    assert all(x in caplog.text for x in notes)


def test_a_stretch_that_is_left_out_changes_nothing_whatever_it_holds(tmp_path):
    table = dated("2020-01-01", "2020-12-31")
    inside = table.date.between("2020-03-01", "2020-05-31") | (table.date >= "2020-12-29")
    stretches = ["--leave-out", "2020-03..2020-05", "--leave-out", "2020-12-29..2020-12-31"]
    results = []
    for factor in (1, 0.1):
        table.assign(y=table.y * np.where(inside, factor, 1)).to_csv(
            tmp_path / "a.csv", index=False
        )
        options = "--horizon", 7, "--recipe", "quick", *stretches
        yformer("fit", tmp_path / "a.csv", *options, "--out", tmp_path / "m")
        results.append(as_table(yformer("forecast", tmp_path / "a.csv", "--from", tmp_path / "m")))
    assert np.allclose(results[0].forecast, results[1].forecast, atol=0.01)
    assert np.allclose(results[1].forecast, weekly_wave(373)[-7:], atol=5)


@pytest.mark.parametrize(
    "stretch", ["2020-05..2020-03", "03/04/2020", "spring", "2020..2021..2022"]
)
def test_a_stretch_that_cannot_be_read_is_quoted(stretch):
    with pytest.raises(InputError, match=f"first and its last time.*{stretch}"):
        quick(recipe="quick", leave_out=[stretch]).fit(dated("2020-01-01", "2020-06-30"))


def test_leaving_out_every_row_is_an_error():
    with pytest.raises(InputError, match="leaves no rows"):
        Forecaster(3, leave_out="2020").fit(dated("2020-01-01", "2020-06-30"))
