"""What users of other Informer packages ran into."""

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from support.forecasting import forecast, quick, waves
from yformer import Forecaster, InputError
from yformer.data.synthetic import electric_load


def test_forecasts_are_dated_and_in_the_tables_units():
    result = forecast(waves(), 24)
    assert list(result) == ["time", "target", "forecast", "lower", "upper"]
    for target, mean, swing in [("big", 1e4, 50), ("small", 5, 1)]:
        rows = result[result.target == target]
        assert list(rows.time) == list(pd.date_range("2024-02-01", periods=24, freq="h"))
        wave = (np.sin if target == "big" else np.cos)(np.arange(200, 224) * np.pi / 12)
        assert np.allclose(rows.forecast, mean + swing * wave, rtol=0, atol=0.15 * swing)
    assert ((result.lower < result.forecast) & (result.forecast < result.upper)).all()


@pytest.mark.parametrize("name", ["Date", "timestamp", "ds", "whenever"])
def test_the_time_column_is_found(name):
    table = waves().rename(columns={"date": name})[["big", name, "small"]]
    assert forecast(table).time[0] == pd.Timestamp("2024-02-01")


def test_an_index_gives_the_times_and_without_any_rows_are_numbered():
    assert forecast(waves().set_index("date").small).time[0] == pd.Timestamp("2024-02-01")
    assert list(forecast(waves().drop(columns="date"), 2).time) == [200, 201] * 2


def test_columns_are_matched_by_name():
    table = waves()
    model = quick(targets=["BIG "], past=["small"]).fit(table)
    result = model.predict(table)
    assert set(result.target) == {"big"}
    assert_frame_equal(
        model.predict(table[["small", "date", "big"]].rename(columns=str.title)), result
    )


def test_a_forecast_depends_on_the_last_window_alone():
    table, state = waves(), torch.get_rng_state()
    table.loc[178:181, "big"] = np.nan  # across the window's start
    model = quick(history=20).fit(table)
    assert torch.equal(state, torch.get_rng_state())
    assert_frame_equal(model.predict(table[-20:]), model.predict(table), check_exact=True)
    with pytest.raises(InputError, match="19 rows, and the model needs the last 20"):
        model.predict(table[-19:])
    with pytest.raises(InputError, match="step is 1 hour, but these rows are at least 24"):
        model.predict(waves(freq="D"))


@pytest.mark.parametrize(
    ("freq", "end", "following"),
    [
        ("15min", "2024-01-31 23:45", ["2024-02-01 00:00", "2024-02-01 00:15"]),
        ("4h", "2024-01-31 21:00", ["2024-02-01 01:00", "2024-02-01 05:00"]),
        ("B", "2024-01-25", ["2024-01-26", "2024-01-29"]),
        ("W", "2024-01-28", ["2024-02-04", "2024-02-11"]),
        ("ME", "2024-01-31", ["2024-02-29", "2024-03-31"]),
        ("MS", "2024-01-01", ["2024-02-01", "2024-03-01"]),
        ("BME", "2024-01-31", ["2024-02-29", "2024-03-29"]),
        ("QE", "2023-12-31", ["2024-03-31", "2024-06-30"]),
        ("YS", "2024-01-01", ["2025-01-01", "2026-01-01"]),
        ("250ms", "2024-01-31", ["2024-01-31 00:00:00.25", "2024-01-31 00:00:00.5"]),
        ("bh", "2024-01-26 15:00", ["2024-01-26 16:00", "2024-01-29 09:00"]),
    ],
)
def test_the_step_is_inferred_and_continued(freq, end, following):
    result = forecast(waves(120, freq, end).drop(index=[7, 30]), 2, targets="big")
    assert list(result.time) == list(map(pd.Timestamp, following))


def test_plain_numeric_time_is_continued():
    result = forecast(waves().drop(columns="date").assign(t=np.arange(200) / 10), 2, targets="big")
    assert list(result.time) == [20.0, 20.1]


@pytest.mark.parametrize("freq", ["h", "D"])
def test_a_time_zone_is_kept_across_a_clock_change(freq):
    end = "2024-03-31 00:00" if freq == "h" else "2024-03-29"
    times = pd.date_range(end=end, periods=200, freq=freq, tz="Europe/Berlin")
    expected = pd.date_range(times[-1], periods=5, freq=freq)[1:]
    assert list(forecast(waves().assign(date=times), 4, targets="big").time) == list(expected)


def test_jitter_is_taken_in_and_irregular_times_are_refused():
    table, rng = waves(), np.random.default_rng(0)
    result = forecast(
        table.assign(date=table.date + pd.to_timedelta(rng.integers(-9, 9, 200), "s"))
    )
    assert abs(result.time[0] - pd.Timestamp("2024-02-01")) < pd.Timedelta("10s")
    with pytest.raises(InputError, match="not evenly spaced"):
        forecast(table.assign(date=table.date + pd.to_timedelta(rng.integers(0, 3599, 200), "s")))


@pytest.mark.parametrize(("history", "horizon"), [(5, 40), (1, 3), (None, 1)])
def test_any_horizon_and_history(history, horizon):
    result = forecast(waves(), horizon, history=history)
    assert len(result) == 2 * horizon
    assert np.isfinite(result[["forecast", "lower", "upper"]]).all(axis=None)


def test_150_rows_give_a_shorter_history():
    model = quick(12).fit(waves(150))
    assert 12 < model._fitted.design.needed < 75
    assert model.history == 150
    assert model.predict(waves(150)).forecast.between(3, 10_100).all()


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_too_few_rows_are_counted(rows):
    with pytest.raises(InputError, match=f"{rows} rows, and a forecast needs 4"):
        quick(24).fit(waves(rows))
    with pytest.raises(InputError, match=f"{rows} rows, and a horizon of 24 needs 52"):
        quick(24, recipe="paper").fit(waves(rows))


def test_the_fewest_rows_suffice_with_one_validation_window():
    model = quick(24).fit(waves(52))
    assert np.isfinite(model._fitted.outcome.validation_mse)
    assert np.isfinite(model.predict(waves(52)).upper).all()


def test_constant_and_mostly_zero_columns():
    rain = np.where(np.arange(200) % 47 == 0, 9.0, 0)
    result = forecast(waves().assign(flat=0.1, zero=0, rain=rain)).set_index("target")
    assert np.isfinite(result[["forecast", "lower", "upper"]]).all(axis=None)
    assert np.allclose(result.forecast["flat"], 0.1, atol=1e-4)
    assert (result.lower[["zero", "rain"]] >= 0).all()


def test_blanks_and_missing_rows_are_counted_and_never_scored(caplog):
    table = waves(400).astype({"small": object})
    table.loc[[350, 351], "small"], table.loc[360, "big"] = ["", "NA"], np.inf
    table = table.drop(index=[50, 370, 371])
    model = quick().fit(table)
    assert "3 blank or infinite cells (big 1, small 2)" in caplog.text
    assert "3 missing rows" in caplog.text
    assert np.isfinite(model.predict(table).forecast).all()
    scored = model.backtest(table).groupby("target").time.unique()
    for target, rows in [("small", [350, 351, 370, 371]), ("big", [360, 370, 371])]:
        unscored = waves(400).date[340:].loc[lambda times, t=target: ~times.isin(scored[t])]
        assert list(unscored.index) == rows


def test_a_column_that_starts_late_is_split_by_its_own_rows():
    table = waves(2000)
    table.loc[:1850, "small"] = np.nan
    assert np.allclose(forecast(table, targets="small").forecast, 5, atol=1.2)
    summary = quick(targets="small").backtest(table).attrs["summary"]
    assert summary["windows"] == 25
    assert summary["baselines"]["ridge"]["mse"] < 0.1


def test_a_column_that_has_stopped_is_forecast_from_its_last_values(caplog):
    table = waves()
    table.loc[100:, "big"] = np.nan
    assert set(forecast(table, history=24).target) == {"big", "small"}
    assert "from old values" in caplog.text
    forecast(table, history=24, past="big")
    assert "no value of 'big' in the last 24 rows" in caplog.text


def test_no_window_spans_a_long_gap(caplog):
    table = pd.concat([waves(end="2023-11-30 23:00"), waves(300)])
    model = quick(history=20).fit(table[:100])
    result = model.backtest(table)
    assert (result.time - result.origin).max() == pd.Timedelta("6h")
    assert result.origin[result.origin > "2024"].min() == table.date.iloc[219]
    assert forecast(table).time[0] == pd.Timestamp("2024-02-01")
    assert "no window spans" in caplog.text
    model.predict(table[:205])
    assert "only 5 rows follow the gap" in caplog.text
    with pytest.raises(InputError, match="ends with 1 row after a gap"):
        model.predict(table[:201])


def test_several_series_with_different_spans():
    parts = {"a": waves(), "b": waves(120, end="2023-05-01 03:00"), "new": waves(9)}
    table = pd.concat(
        x.assign(Shop=name, big=x.big * 10**i) for i, (name, x) in enumerate(parts.items())
    )
    result = forecast(table.sample(frac=1, random_state=0), id="shop", targets="big")
    assert list(result) == ["series", "time", "target", "forecast", "lower", "upper"]
    first = result.groupby("series").first()
    assert list(first.time) == [x.date.iloc[-1] + pd.Timedelta("1h") for x in parts.values()]
    assert np.allclose(first.forecast, [1e4, 1e5, 1e6], rtol=0.01)


@pytest.mark.parametrize("categorical", [False, True])
def test_the_forecast_follows_a_known_predictor(categorical):
    table, offer = waves(400), np.random.default_rng(0).integers(0, 3, 400)
    levels = np.array(["none at all", "coupon", "sale"] if categorical else [0, 1, 2])
    table = table.assign(offer=levels[offer], small=table.small + 4 * offer)
    past, future = table[:-6], table[-6:]
    model = quick(targets="small", known="offer").fit(past)
    result = model.predict(past, future=future[["date", "offer"]])
    assert np.allclose(result.forecast, future.small, atol=0.4)
    lower = model.predict(past, future=future.assign(offer=levels[0]))
    assert np.allclose(result.forecast - lower.forecast, 4 * offer[-6:], atol=0.4)
    assert_frame_equal(model.predict(pd.concat([past, future.assign(small=np.nan)])), result)
    with pytest.raises(
        InputError, match="'offer' are missing for 2024-01-31 22:00:00, 2024-01-31 23"
    ):
        model.predict(past, future=future[:4])
    with pytest.raises(InputError, match="6 steps from 2024-01-31 18:00:00 to 2024-01-31 23:00:00"):
        model.predict(past)


@pytest.mark.slow
def test_the_network_learns_what_no_linear_forecast_can(capsys):
    """Holidays change the shape of the day."""
    table = electric_load(150)
    model = quick(24, known="holiday", width=32, history=48, max_steps=250, verbose=True)
    outcome = model.fit(table[:3000])._fitted.outcome
    assert outcome.validation_mse < 0.7 * outcome.untrained_mse
    assert "% below the linear forecast alone" in capsys.readouterr().err
    summary = model.backtest(table).attrs["summary"]
    assert summary["mse"] < summary["baselines"]["ridge"]["mse"]


def test_a_backtest_scores_only_rows_that_the_model_never_saw(caplog):
    table = waves(300)
    model = quick().fit(table[:250])
    result = model.backtest(table)
    assert list(result)[:6] == ["origin", "time", "step", "target", "actual", "forecast"]
    assert (result.time.min(), result.attrs["summary"]["windows"]) == (table.date[250], 45)
    first = result[result.origin == table.date[260]]
    assert np.allclose(first.forecast, model.predict(table[:261]).forecast, rtol=1e-6)
    assert list(first.actual) == [*table.big[261:267], *table.small[261:267]]

    rows, summary = result[result.target == "big"], result.attrs["summary"]
    by_time = table.set_index("date").big
    guesses = {"last_value": rows.origin, "seasonal": rows.time - pd.Timedelta("24h")}
    for name, times in guesses.items():
        error = np.abs(by_time[times].to_numpy() - rows.actual).mean()
        assert summary["baselines"][name]["targets"]["big"]["mae"] == pytest.approx(error, rel=1e-4)
    assert summary["coverage"] == result.actual.between(result.lower, result.upper).mean()

    before = model.predict(table)
    assert model.backtest(table[:250]).time.min() == table.date[200]
    assert "a new model" in caplog.text
    assert_frame_equal(model.predict(table), before)


def test_intervals_widen_with_the_step_and_hold_their_level():
    walk = pd.DataFrame({"x": np.random.default_rng(0).normal(size=6000).cumsum()})
    model = quick(9, history=32).fit(walk[:4500])
    for level in (50, 90):
        summary = model.backtest(walk, level=level).attrs["summary"]
        assert np.allclose(summary["coverage_by_step"], level / 100, atol=0.09)
    width = model.predict(walk).eval("upper - lower")
    assert width[8] / width[0] == pytest.approx(3, rel=0.2)


def test_intervals_hold_their_level_on_short_files():
    held = []
    for values in np.random.default_rng(0).normal(size=(30, 43)):
        table = pd.DataFrame({"x": values[:40]})
        result = Forecaster(3, width=4, max_steps=1).fit(table).predict(table)
        held.append((result.lower <= values[40:]) & (values[40:] <= result.upper))
    assert np.mean(held) == pytest.approx(0.9, abs=0.08)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Forecaster(0), "horizon must be a whole number from 1 to 10,000, not 0"),
        (lambda: Forecaster(2.5), "horizon must be"),
        (lambda: Forecaster(1, history=10**6), "history must be"),
        (lambda: Forecaster(1, model="gpt"), "model must be one of"),
        (lambda: Forecaster(1, device="cuda:99"), "device 'cuda:99' cannot be used"),
        (lambda: quick().predict(waves()), "no model yet"),
        (lambda: quick().predict(waves(), level=0.9), "level is in percent"),
        (lambda: quick().fit("load.csv"), "DataFrame is needed"),
        (lambda: quick(targets="large").fit(waves()), "'large'; there are big, small"),
        (lambda: quick(targets="big", known="big").fit(waves()), "two roles"),
        (lambda: quick(targets="x").fit(waves().assign(x="red")), "holds text, such as 'red'"),
        (lambda: quick().fit(waves().assign(big=np.arange(200) // 190 * 1e300)), "absurdly far"),
        (lambda: quick().fit(waves()).predict(waves().drop(columns="date")), "times were dates"),
        (lambda: quick().fit(waves(3000)[lambda x: x.index % 40 < 2]), "resample"),
    ],
)
def test_what_cannot_be_done_is_named(act, message):
    with pytest.raises(InputError, match=message):
        act()
