"""Several series: finding the id, several ids, and a forecast for each."""

import numpy as np
import pandas as pd
import pytest

from support.forecasting import as_table, quick, waves, yformer
from yformer import InputError

RNG = np.random.default_rng(0)


def shops(**levels):
    index = pd.MultiIndex.from_product([pd.date_range("2023", periods=40), *levels.values()])
    table = index.set_names(["date", *levels]).to_frame(index=False)
    return table.assign(sales=RNG.permutation(10 * len(table))[: len(table)], row=table.index + 1)


@pytest.mark.parametrize(
    "levels",
    [
        {"name": ["a", "b"]},
        {"branch": [7, 11, 12]},
        {"store": [1, 2], "item": [1, 2, 3]},
        {"a": ["p", "q"], "b": [1, 2], "c": ["r", "s"]},
    ],
)
def test_the_smallest_set_of_columns_that_makes_the_times_unique(caplog, levels):
    table = shops(**levels).assign(promo=lambda x: RNG.integers(0, 2, len(x)))
    result = quick(2, targets="sales").fit(table).predict(table)
    assert f"took {', '.join(map(repr, levels))} as the id" in caplog.text
    names = list(levels) if len(levels) > 1 else ["series"]
    assert list(result.columns[: len(names) + 1]) == [*names, "time"]
    assert len(result.drop_duplicates(names)) == len(table) / 40


def test_a_measurement_or_a_row_number_is_never_suggested(read):
    table = shops(name=["a", "b"]).drop(columns="name")
    table["stock"] = np.tile([100, 500], 40) + np.arange(80) // 8
    with pytest.raises(InputError, match="id='COLUMN'"):
        read(table)


def test_repeats_still_merges_across_what_could_be_an_id(read):
    assert len(read(shops(name=["a", "b"]), repeats="sum")) == 40


def test_several_ids_through_every_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = shops(store=[1, 2], item=["p", "q"]).assign(open=lambda x: x.date.dt.day % 2)
    table.loc[table.store == 2, "sales"] += 100_000
    table[:-8].to_csv("in.csv", index=False)
    table[-8:][["date", "store", "open"]].drop_duplicates().to_csv("next.csv", index=False)
    options = ("--id", "Store", "--id", "item", "--target", "sales", "--known", "open")
    assert "in 4 series" in yformer("inspect", "in.csv")
    yformer("fit", "in.csv", *options, "--horizon", 2, "--max-steps", 1, "--out", "m")
    result = as_table(
        yformer(
            "forecast", "in.csv", "--from", "m", *options, "--future", "next.csv", "--plot", "f.png"
        )
    )
    assert list(result.store) == [1] * 4 + [2] * 4
    assert list(result.forecast > 50_000) == [False] * 4 + [True] * 4
    yformer("backtest", "in.csv", "--from", "m", "--out", "b.csv", "--plot", "b.png")
    listing = pd.read_csv("b.csv", parse_dates=["time"]).merge(
        table, left_on=["store", "item", "time"], right_on=["store", "item", "date"]
    )
    assert len(listing) > 0
    assert (listing.actual == listing.sales).all()


def test_a_series_whose_values_are_old_is_forecast_in_their_season(caplog):
    table = pd.concat([waves(400).assign(part=name) for name in "abc"], ignore_index=True)
    expected = quick(history=48).fit(table).predict(table)
    table.loc[(table.part == "b") & (table.index % 400 >= 290), "big"] = np.nan
    table.loc[table.part == "c", "small"] = np.nan
    result = quick(history=48).fit(table).predict(table)
    assert "forecast from old values" in caplog.text
    assert "no forecast for 'small' of series 'c'" in caplog.text
    assert np.allclose(result.forecast, expected.forecast[:-6], atol=15)
