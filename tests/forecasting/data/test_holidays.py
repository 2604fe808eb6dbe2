"""Holidays follow the `holidays` package: its names, its weekends and its regions."""

import numpy as np
import pandas as pd
import pytest

from yformer.data.public_holidays import Holidays


def days(*dates):
    return pd.DatetimeIndex(dates).to_numpy("M8[D]").astype(np.int64)


def test_a_date_that_is_only_estimated_is_the_same_holiday():
    past, future = (Holidays.around("PK", days(x)).names for x in ("2024-06-01", "2040-06-01"))
    assert set(future.str.split("; ").explode()) <= set(past.str.split("; ").explode())


@pytest.mark.parametrize(("region", "weekend"), [("DE", [0, 1, 1]), ("SA", [1, 1, 0])])
def test_the_weekend_is_the_countrys_own(region, weekend):
    friday_to_sunday = days("2024-05-10", "2024-05-11", "2024-05-12")
    found = Holidays.around(region, friday_to_sunday)
    assert list(found.on_the_weekend(friday_to_sunday)) == weekend


@pytest.mark.parametrize(("region", "is_off"), [("DE-Augsburg", True), ("DE-BY", False)])
def test_a_region_may_be_a_city(region, is_off):
    (peace_festival,) = day = days("2024-08-08")
    assert (peace_festival in Holidays.around(region, day).days) == is_off
