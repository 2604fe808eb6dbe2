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


@pytest.mark.parametrize("other", ["CAFÉ NORD", "Café  Nord", "Cafe\u0301 Nord", "CaféNord"])
def test_an_id_that_is_spelled_two_ways_is_one_series_unless_both_occur_at_once(read, other):
    days = pd.date_range("2024-05-01", periods=20)
    table = pd.concat(
        pd.DataFrame({"date": days, "shop": x, "y": 1.5}) for x in ("Café Nord", "Süd")
    )
    table.iloc[15:20, 1] = other
    assert read(table).shop.value_counts().to_dict() == {"Café Nord": 20, "Süd": 20}
    both = pd.concat([table, table[:5].assign(shop=other)])
    assert read(both).shop.nunique() == 3


def test_the_items_in_a_log_of_orders_do_not_split_its_total(read):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.integers(0, 20 * 86400, 150), unit="s")
    lines = [
        (f"#{i}", time, item, 2.0)
        for i, time in enumerate(times)
        for item in rng.choice(["mug", "cap", "pen"], rng.integers(1, 4), replace=False)
    ]
    table = read(
        pd.DataFrame(lines, columns=["order", "created", "item", "total"]),
        every="1d",
        repeats="sum",
    )
    assert table.time.is_unique
    assert table.total[0] == sum(x[3] for x in lines if x[1].day == 1)


def test_references_among_numbers_are_text_and_one_typo_is_an_error(read):
    table = pd.DataFrame({"t": range(30), "y": 1.5, "invoice": [str(88000 + i) for i in range(30)]})
    table.loc[4, "invoice"] = "CN-4"
    with pytest.raises(InputError, match="'CN-4' is not a number"):
        read(table)
    table.loc[9, "invoice"] = "CN-9"
    assert list(read(table).invoice) == list(table.invoice)
