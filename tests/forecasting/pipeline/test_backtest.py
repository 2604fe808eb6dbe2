import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from support.forecasting import daily, quick, shops, weekly_wave, yformer
from yformer import InputError

TABLE = shops(weekly_wave(120), 3 * weekly_wave(120, 1))
DAYS = TABLE.date[:120].tolist()


def new():
    return quick(7, id="shop", recipe="quick")


def up_to(day):
    return TABLE[TABLE.date <= day]


@pytest.mark.parametrize("refit", [False, True])
def test_each_origin_gives_what_a_user_would_have_had_then(refit):
    rows = new().backtest(TABLE, start=DAYS[89], stride=10, refit=refit)
    assert list(rows.origin.drop_duplicates().sort_values()) == DAYS[89:110:10]
    for origin, own in rows.groupby("origin"):
        then = new().fit(up_to(origin if refit else DAYS[89])).predict(up_to(origin))
        assert np.allclose(own.forecast, then.forecast, rtol=1e-4)


@pytest.mark.parametrize("refit", [False, True])
def test_a_model_that_has_seen_later_rows_is_not_the_one_scored(refit, caplog):
    model = new().fit(TABLE)
    before, options = model.predict(TABLE), {"start": str(DAYS[105]), "refit": refit}
    assert_frame_equal(model.backtest(TABLE, **options), new().backtest(TABLE, **options))
    assert "scores a new one" in caplog.text
    assert_frame_equal(model.predict(TABLE), before)


def test_each_series_has_scores_and_a_baselines_win_is_named(tmp_path):
    stuck = np.r_[weekly_wave(90, 2), np.tile(np.random.default_rng(0).normal(99, 9, 7), 9)]
    shops(weekly_wave(153), stuck).to_csv(file := tmp_path / "in.csv", index=False)
    options = (file, "--horizon", 7, "--id", "shop", "--recipe", "quick", "--stride", 7)
    summary = json.loads(yformer("backtest", *options, "--json", "--out", tmp_path / "rows.csv"))
    rows, each = pd.read_csv(tmp_path / "rows.csv"), pd.DataFrame(summary["series"])
    errors = (rows.forecast - rows.actual).groupby(rows.series)
    assert np.allclose(each.bias, errors.mean(), atol=1e-2)
    assert np.allclose(each.mae, errors.agg(lambda x: x.abs().mean()), atol=1e-2)
    assert "1" in summary["baseline_wins"]
    assert "A baseline has the lower MAE on" in yformer("backtest", *options)


@pytest.mark.parametrize(("start", "missed"), [(59, None), (99, "December")])
def test_a_year_of_weeks_gives_a_seasonal_baseline_and_a_missed_part_is_named(start, missed):
    table = daily(100 + 9 * np.sin(np.arange(115) * np.pi / 26), "W")
    table["date"] = pd.date_range(end="2023-11-26", periods=115, freq="W")
    summary = quick(4, recipe="quick").backtest(table, start=table.date[start]).attrs["summary"]
    assert summary["baselines"]["seasonal"]["mae"] < 1e-3
    assert missed in summary["missed"] if missed else summary["missed"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "soon"}, "must be a time such as"),
        ({"start": "1999-01-01"}, "lacks rows before it"),
        ({"start": DAYS[-3]}, "a horizon of 7 after it"),
        ({"stride": 0}, "stride must be"),
    ],
)
def test_origins_that_cannot_be_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        new().backtest(TABLE, **options)
