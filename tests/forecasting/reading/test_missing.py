"""Codes and words for missing or bounded values, and real values that only look like them."""

import numpy as np
import pandas as pd
import pytest

from support.forecasting import as_table, quick, waves, yformer
from yformer import InputError

RNG = np.random.default_rng(0)
SMALL, WIDE = RNG.uniform(1, 5, 200).round(2), RNG.uniform(0, 1500, 200).round(1)
ABOUT_ZERO = RNG.normal(5, 6, 200).round(1)


def planted(values, *cells):
    values = np.array(values, object)
    values[10 : 10 * len(cells) + 1 : 10] = cells
    return waves().assign(big=values).drop(columns="small")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (SMALL, [-200] * 3),
        (ABOUT_ZERO, [-200] * 3),
        (SMALL + 370, [-99.99] * 2),
        (WIDE, [-999] * 2),
        (SMALL, [999.9] * 2),
        (ABOUT_ZERO, [-9999, -9999, -999, -999, 9999, 9999]),
        (SMALL > 3, [-9] * 2),
    ],
)
def test_a_repeated_value_far_from_all_others_is_missing(read, caplog, values, codes):
    table = planted(values * 1, *codes)
    assert read(table).big.isna().sum() == len(codes)
    assert f"{codes[0]:g} in 'big'" in caplog.text
    real = read(table, missing="none")
    assert real.big.notna().all()
    assert not quick().fit(real)._fitted.settings.codes


@pytest.mark.parametrize(
    ("values", "cells"),
    [
        (ABOUT_ZERO, [-20] * 4),
        (SMALL + 1000, [0] * 9),
        (SMALL, [5000] * 5),
        (SMALL, [-300, -310, -290]),
        (SMALL, [9999]),
        (WIDE, [999] * 3),
        (WIDE, [-50] * 3),
        (0 * SMALL, [-1, 99, 99, -1, -1]),
    ],
)
def test_real_negatives_zeros_and_outliers_stay(read, values, cells):
    table = planted(values, *cells)
    assert list(read(table).big) == list(table.big)


def test_a_code_that_one_column_shows_holds_for_the_others(read):
    table = planted(SMALL, *[-200] * 3).assign(wide=planted(WIDE, -200).big)
    assert list(read(table).isna().sum()) == [0, 3, 1]


def test_a_model_keeps_its_codes_for_a_window_that_has_only_one(tmp_path):
    table = planted(SMALL, *[-200] * 3)
    quick(history=12).fit(table).save(tmp_path / "m")
    table.loc[199, "big"] = -200
    table[-12:].to_csv(tmp_path / "last.csv", index=False)
    result = as_table(yformer("forecast", tmp_path / "last.csv", "--from", tmp_path / "m"))
    assert result.forecast.between(1, 5).all()


@pytest.mark.parametrize(
    ("word", "value"),
    [
        *((x, np.nan) for x in ("n/e", "***", ":", "unavailable", "Unknown", "<LOD")),
        ("<1", 0.5),
        ("< 0.2", 0.1),
        (">90", 90),
        ("T", 0),
    ],
)
def test_words_and_bounds_among_numbers(read, caplog, word, value):
    np.testing.assert_array_equal(read(planted(SMALL, word)).big[9:11], [SMALL[9], value])
    assert repr(word) in caplog.text


def test_any_other_word_names_the_option_that_settles_it(read, tmp_path):
    table = planted(SMALL, "shut", 7)
    with pytest.raises(InputError, match="pass missing='shut'"):
        read(table)
    assert read(table, missing=["shut", 7]).big.isna().sum() == 2
    printed = yformer("inspect", tmp_path / "f", "--csv", "--missing", "Shut", "--missing", "7.0")
    assert as_table(printed).big.isna().sum() == 2
    assert quick(missing="shut").fit(table).predict(table).forecast.notna().all()


def test_categories_that_look_like_those_words_stay(read):
    bands = ["<18", "18-65", ">65", "unknown"] * 50
    assert list(read(waves().assign(age=bands)).age) == bands


@pytest.mark.parametrize("mark", ["fair", "yes", "x"])
def test_blank_is_a_category_of_a_column_that_is_mostly_blank(read, mark):
    fair = np.random.default_rng(0).random(300) < 0.15
    fair[-4:] = False, True, False, False
    table = pd.DataFrame(
        {"date": pd.date_range("2022", periods=300), "event": np.where(fair, mark, "")}
    )
    table = table.assign(sales=50 + 30 * fair + RNG.normal(size=300))
    model = quick(4, known="event").fit(past := read(table[:-4]))
    future = table[-4:].drop(columns="sales")
    assert np.allclose(model.predict(past, future=future).forecast, [50, 80, 50, 50], atol=4)
    assert np.allclose(model.predict(past, future=future.assign(event=None)).forecast, 50, atol=4)
    with pytest.raises(InputError, match="future values of 'event' are missing"):
        model.predict(past, future=future[:-1])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["21.5 °C", "-3 °C", "", "0"], [21.5, -3, np.nan, 0]),
        (["1,5kWh", "2,25kWh"], [1.5, 2.25]),
        (["300 K", "290.5 K"], [300, 290.5]),
        (["5m", "7m"], [5, 7]),
        (["900.00K", "1.13M", "2B", "17", "-"], [9e5, 1.13e6, 2e9, 17, np.nan]),
        (["1.5 e", "2.5", ": c", "3.5 bp", "4.5*", ":"], [1.5, 2.5, np.nan, 3.5, 4.5, np.nan]),
    ],
)
def test_a_unit_a_size_or_a_flag_after_a_number(read, caplog, cells, values):
    table = read(waves().assign(x=np.resize(cells, 200)))
    np.testing.assert_array_equal(table.x, np.resize(values, 200))
    assert "column 'x': took" in caplog.text


@pytest.mark.parametrize(
    "cells",
    [["5 kg", "300 g"], ["1st", "2nd"], ["A1 b", "A2 b"], ["card", "4001", "4002", "4003", "cash"]],
)
def test_mixed_units_and_codes_among_words_are_text(read, cells):
    assert list(read(waves().assign(x=np.resize(cells, 200))).x[: len(cells)]) == cells


def test_a_column_that_was_not_asked_for_never_stops_the_file(caplog):
    table = waves().assign(faulty=planted(SMALL, "shut").big, mixed=["12%", "0.1"] * 100)
    assert quick(targets="big").fit(table).predict(table).forecast.notna().all()
    assert "'shut' is not a number; kept as text" in caplog.text
    with pytest.raises(InputError, match="'shut' is not a number"):
        quick(targets="big", past="faulty").fit(table)
