"""What a fitted forecaster says and shows."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from support.forecasting import as_table, quick, shops, weekly_wave, yformer
from yformer import Forecaster, InputError

NAMES = [*range(9), "$\\frac{$", "_a\nb", "東京", "x" * 300]
WHOLE = shops(*(1e5 * weekly_wave(67, i) for i in range(len(NAMES))))
WHOLE = WHOLE.assign(shop=[str(NAMES[int(x)]) for x in WHOLE.shop], sale=WHOLE.date.dt.day % 5)
TABLE, FUTURE = WHOLE[WHOLE.index < 60], WHOLE[WHOLE.index >= 60].drop(columns="y")


@pytest.fixture(scope="module")
def model():
    table = TABLE.assign(y=TABLE.y.mask((TABLE.index == 9) & (TABLE.shop == "0"), 1e12))
    return quick(7, id="shop", known="sale", recipe="quick").fit(table)


def test_the_summary_is_saved_with_the_model(model, tmp_path):
    model.save(tmp_path / "m")
    assert yformer("inspect", tmp_path / "m").strip() == (text := model.summary())
    for part in ("step: 1 day", "7 rows (a week)", "history: 60", "smoothing", "seasonal 0."):
        assert part in text
    assert "\n  sale: " in text
    assert "1 wild value" in text
    assert repr(model) == (
        "<Forecaster: horizon 7 of 'y', quick recipe, fitted on 13 series at a step of 1 day>"
    )
    assert repr(Forecaster(3)) == "<Forecaster: horizon 3, default recipe, not fitted>"


@pytest.mark.parametrize("name", ["1", "2", "2-mixture"])
def test_an_earlier_format_has_a_summary(name):
    model = Forecaster.load(Path(__file__).with_name("formats") / f"{name}.safetensors")
    assert "shares of the mean: regression with yformer" in model.summary()


@pytest.mark.filterwarnings("ignore:Glyph")  # A machine may have no font for a name.
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_plot_shows_the_chosen_series_whatever_their_names(model):
    assert len(model.plot(TABLE, future=FUTURE).axes) == 8
    figure = model.plot(TABLE, future=FUTURE, series=NAMES[8:])
    figure.savefig(io.BytesIO())
    assert len({x.get_title("left") for x in figure.axes}) == 5
    assert "10,000,000" in [x.get_text() for x in figure.axes[0].get_yticklabels()]
    assert not figure.axes[0].yaxis.get_offset_text().get_text()
    with pytest.raises(InputError, match="no series 'Paris'"):
        model.plot(TABLE, future=FUTURE, series="Paris")


def test_a_shorter_horizon_needs_predictors_only_that_far(model):
    whole = model.predict(TABLE, future=FUTURE).groupby("series").head(3)
    short = model.predict(TABLE, future=FUTURE[FUTURE.index < 63], horizon=3)
    assert_frame_equal(short, whole.reset_index(drop=True), rtol=0.01)
    with pytest.raises(InputError, match="fitted for 7 steps"):
        model.predict(TABLE, future=FUTURE, horizon=8)
    with pytest.raises(InputError, match="level is one number"):
        model.predict(TABLE, future=FUTURE, level=[80, 90])


@pytest.mark.parametrize("kind", [int, str, "category"])
def test_a_forecast_with_the_users_names_merges_back(kind):
    whole = shops(weekly_wave(37), weekly_wave(37, 1)).astype({"shop": int}).astype({"shop": kind})
    past = whole[whole.index < 30]
    result = quick(7, id="shop", recipe="quick").fit(past).predict(past, keep_names=True)
    merged = whole.merge(result, on=["shop", "date"])
    assert len(merged) == 14
    assert np.allclose(merged.forecast, merged.y, atol=5)


def test_the_command_takes_the_same_options(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("m")
    pd.concat([TABLE, FUTURE[FUTURE.index < 62]]).to_csv("in.csv", index=False)
    options = ("forecast", "in.csv", "--from", "m", "--horizon", 2, "--max", 9.5e6)
    text = yformer(*options, "--keep-names", "--series", 8, "--plot", "f.svg")
    assert text.startswith("shop,date,target,forecast")
    assert "8: y" in (picture := Path("f.svg").read_text())
    assert "0: y" not in picture
    result = as_table(yformer(*options))
    assert (len(result), result.upper.max()) == (26, 9.5e6)
