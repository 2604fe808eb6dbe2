"""Events and irregular readings on a grid."""

import numpy as np
import pandas as pd
import pytest

from support.forecasting import as_table, quick, waves, yformer
from yformer import InputError


def events(days=90, zone=None):
    """From 9 to 18 o'clock, and none on the fourth day."""
    rng = np.random.default_rng(0)
    day, second = np.arange(days).repeat(30), rng.integers(9 * 3600, 18 * 3600, 30 * days)
    second[-1] = 18 * 3600
    times = pd.Timestamp("2023-01-02") + pd.to_timedelta(day * 86_400 + second, "s")
    table = pd.DataFrame({"time": times.tz_localize(zone), "total": rng.integers(1, 50, len(day))})
    return table[day != 3]


@pytest.mark.parametrize("how", ["mean", "sum", "first", "last"])
@pytest.mark.parametrize(
    ("every", "rule"), [("6h", "6h"), ("1d", "D"), ("1w", "W-MON"), ("1mo", "MS")]
)
def test_it_agrees_with_pandas(read, every, rule, how):
    table = events(119)  # to the end of a week and of a month
    expected = table.set_index("time").sort_index(kind="stable").total
    expected = expected.resample(rule, label="left", closed="left").agg(how)
    actual = read(table, every=every, repeats=how).set_index("time").total
    assert len(expected) - (every == "6h") <= len(actual)
    assert list(actual.index) == list(expected.index[: len(actual)])
    np.testing.assert_allclose(actual, expected[: len(actual)])


def test_days_follow_the_local_clock():
    table = events(120, "Europe/Berlin")
    result = quick(2, every="1d", repeats="sum").fit(table).predict(table)
    assert [str(x) for x in result.time] == [f"2023-05-0{i} 00:00:00+02:00" for i in (2, 3)]


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_an_unfinished_last_step_does_not_pass_for_a_low_one(read, caplog, how):
    table = events()
    cut = read(table[table.time < "2023-04-01 12:00"], every="1d", repeats=how)
    assert str(cut.time.iloc[-1])[:10] == "2023-03-31"
    assert "unfinished step at 2023-04-01" in caplog.text
    regular = read(waves(24 * 6 + 5, end="2024-01-31 22:00"), every="1d", repeats=how)
    assert str(regular.time.iloc[-1])[:10] == "2024-01-30"
    assert len(regular) == 6 - (how == "sum")  # whose first day is short too
    assert read(regular, every="1d", repeats=how).equals(regular)


def test_a_product_that_has_not_sold_lately_sold_nothing(read):
    table = events().assign(
        product=lambda x: np.where((x.index % 7 == 0) & (x.index < 2000), "rare", "usual")
    )
    last = read(table, id="product", every="1d", repeats="sum").groupby("product").last()
    assert (last.time.nunique(), last.total["rare"]) == (1, 0)


def test_the_error_names_the_option_and_a_model_keeps_it(tmp_path):
    events().drop_duplicates("time").to_csv(file := tmp_path / "in.csv", index=False)
    fit = ("fit", file, "--horizon", 3, "--max-steps", 1, "--out", tmp_path / "m")
    with pytest.raises(InputError, match="--every 1h"):
        yformer(*fit)
    yformer(*fit, "--every", "1d", "--repeats", "sum")
    result = as_table(yformer("forecast", file, "--from", tmp_path / "m"))
    assert list(result.time) == list(pd.date_range("2023-04-02", periods=3))
    assert result.forecast.between(500, 1000).all()
    with pytest.raises(InputError, match="another --every"):
        yformer("forecast", file, "--from", tmp_path / "m", "--every", "1w")


def test_plain_numbers(read):
    table = read(pd.DataFrame({"step": range(40), "x": 1}), every="10", repeats="sum")
    assert table.to_numpy().tolist() == [[0, 10], [10, 10], [20, 10], [30, 10]]


@pytest.mark.parametrize(
    ("every", "message"),
    [
        ("1m", "such as 15min"),
        ("MS", "such as"),
        ("0h", "such as"),
        ("5", "needs a unit"),
        ("1s", "take a longer one"),
        ("1ms", "limit"),
    ],
)
def test_a_step_that_cannot_be(read, every, message):
    with pytest.raises(InputError, match=message):
        read(events(), every=every)


CHANGES = pd.DataFrame(
    [
        ("00:15", "a", 2000),
        ("00:30", "a", 100),
        ("00:31", "a", 100),
        ("00:32", "a", None),
        ("02:45", "a", 500),
        ("01:00", "b", 0.1),
        ("03:30", "b", 0.1),
        ("04:10", "a", 0),
    ],
    columns=["time", "room", "watts"],
).assign(time=lambda x: "2024-03-04 " + x.time)


def test_hold_weighs_each_value_by_how_long_it_stood(read, caplog):
    table = read(CHANGES, id="room", every="1h", repeats="hold")
    assert list(table.time.dt.hour) == [0, 1, 2, 3, 1, 2, 3]
    assert list(table.watts) == [pytest.approx(2200 / 3), 100, 200, 500, 0.1, 0.1, 0.1]
    assert "unfinished step at 2024-03-04 04:00" in caplog.text
    assert read(table, id="room", every="1h", repeats="hold").equals(table)


def test_the_error_for_uneven_times_names_hold():
    times = pd.Timestamp("2024") + pd.to_timedelta(np.random.default_rng(0).random(200), "D")
    with pytest.raises(InputError, match="repeats='hold'"):
        quick().fit(pd.DataFrame({"time": times, "x": 1.5}))


def test_too_fine_a_step_is_refused_at_once(read):
    table = (
        pd.DataFrame(np.ones((300, 30)))
        .add_prefix("x")
        .assign(date=pd.date_range("2023", periods=300))
    )
    with pytest.raises(InputError, match="cells at a step of 1s are more than the limit"):
        read(table, every="1s", repeats="sum")
