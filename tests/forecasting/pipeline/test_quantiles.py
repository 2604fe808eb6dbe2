import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from support.forecasting import quick, waves
from yformer import InputError

DECILES = [x / 10 for x in range(1, 10)]


def panel(values):
    """[series, months] as a long table."""
    months = pd.date_range("2000-01-01", periods=values.shape[1], freq="MS")
    wide = pd.DataFrame(values.T, months).add_prefix("s").rename_axis("month")
    return wide.reset_index().melt("month", var_name="item", value_name="sold")


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_quantiles_never_cross_and_give_the_interval(recipe):
    table, asked = waves(), [0.9, 1e-4, 0.5, 0.4999, 0.05, 0.1, 0.95, 0.9, 0.9999]
    model = quick(recipe=recipe).fit(table)
    result = model.predict(table, quantiles=np.array(asked, np.float32))
    names = ["0.0001", "0.05", "0.1", "0.4999", "0.5", "0.9", "0.95", "0.9999"]
    assert list(result) == ["time", "target", "forecast", "lower", "upper", *names]
    assert (np.diff(result[names]) >= 0).all()
    assert (result["0.05"] < result["0.1"]).all()
    assert_frame_equal(result.iloc[:, :5], model.predict(table), check_exact=True)
    for level, names in ((90, ["0.05", "0.95"]), (80, ["0.1", "0.9"])):
        bounds = model.predict(table, level=level)[["lower", "upper"]]
        assert np.array_equal(bounds, result[names])


@pytest.mark.parametrize("asked", [[0], [0.5, 1], [90], [np.nan], ["0.5"], "0.5", [[0.1]], [True]])
def test_what_is_no_quantile_is_refused(asked):
    with pytest.raises(InputError, match="a quantile is a number between 0 and 1"):
        quick().backtest(waves(), quantiles=asked)


def test_counts_that_are_mostly_zero():
    rng = np.random.default_rng(0)
    table = panel((rng.random((300, 60)) < 0.2) * rng.integers(1, 6, (300, 60)))
    result = quick(3, id="item", max_steps=120).fit(table).predict(table, quantiles=[0.5, 0.6])
    assert (result[["lower", "0.5", "0.6"]] == 0).to_numpy().mean() > 0.9
    assert result.forecast.mean() == pytest.approx(0.2 * 3, rel=0.15)
    assert result.upper.median() == pytest.approx(4, abs=1)


def test_skewed_values_get_lopsided_intervals_that_hold():
    values = np.random.default_rng(0).lognormal(0, 0.8, (300, 63))
    table = panel(values[:, :60])
    result = quick(3, id="item", max_steps=120).fit(table).predict(table, quantiles=[0.5])
    actual = pd.DataFrame(values[:, 60:]).rename(index="s{}".format).loc[result.series.unique()]
    actual = actual.to_numpy().flatten()
    assert (actual < result.lower).mean() == pytest.approx(0.05, abs=0.03)
    assert (actual > result.upper).mean() == pytest.approx(0.05, abs=0.03)
    assert (result.upper - result["0.5"]).mean() > 2 * (result["0.5"] - result.lower).mean()
    assert result["0.5"].mean() == pytest.approx(1, rel=0.1)
    assert result.forecast.mean() == pytest.approx(np.exp(0.32), rel=0.1)


@pytest.mark.parametrize("asked", [None, [0.25, 0.5]])
def test_a_backtest_reports_mase_and_wql(asked):
    values = np.random.default_rng(0).uniform(1, 2, (3, 80)) * [[1], [10], [0]]
    table = panel(values)
    model = quick(4, id="item").fit(table[table.month < table.month[70]])
    summary = model.backtest(table, quantiles=asked).attrs["summary"]
    rows = model.backtest(table, quantiles=asked or DECILES)
    changes = np.abs(values[:2, 12:70] - values[:2, :58]).mean(1)
    divisor = rows.series.map({"s0": changes[0], "s1": changes[1]})  # s2 never changes
    assert summary["mase"] == pytest.approx(((rows.actual - rows["0.5"]).abs() / divisor).mean())
    losses = [
        np.maximum(x * (rows.actual - rows[str(x)]), (x - 1) * (rows.actual - rows[str(x)])).sum()
        for x in asked or DECILES
    ]
    assert summary["wql"] == pytest.approx(2 * np.mean(losses) / rows.actual.sum())
    last = rows.merge(table, left_on=["series", "origin"], right_on=["item", "month"]).sold
    naive = ((rows.actual - last).abs() / divisor).mean()
    assert summary["baselines"]["last_value"]["mase"] == pytest.approx(naive, rel=1e-5)
