"""Public suites of many series, two of day-ahead prices, and the figures published for them."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from yformer import InputError


class Suite(NamedTuple):
    horizon: int
    season: int  # of MASE's divisor
    naive: float | None  # the MASE of repeating the last season
    tirex: float  # its MASE
    tirex_wql: float | None = None


# From the tables of the fev benchmark, and for M4 from GIFT-Eval's.
SUITES = {
    "m3_monthly": Suite(18, 12, 1.1462, 0.8308, 0.0899),
    "m3_yearly": Suite(6, 1, 3.1717, 2.7099, 0.1264),
    "tourism_monthly": Suite(24, 12, 1.6309, 1.4488, 0.0749),
    "hospital": Suite(12, 12, 0.9205, 0.7632, 0.0519),
    "car_parts": Suite(12, 12, 1.2015, 0.8392, 0.9915),
    "nn5_daily": Suite(56, 1, 1.2917, 0.548, 0.1429),
    "m4_hourly": Suite(48, 24, None, 0.722),
    "m4_weekly": Suite(13, 1, None, 1.990),
}
PRICES = {"price_np": 1.683, "price_fr": 3.866}  # the MAE of Lago et al.'s DNN ensemble
PRICE_TEST_ROWS = 728 * 24  # two years, as in Lago et al.


def load(folder: Path | None, name: str) -> pd.DataFrame:
    path = Path(folder or ".", "suites", f"{name}.csv.gz")
    if not path.is_file():
        raise InputError(f"there is no {path}; docs/accuracy.md says where the suites come from")
    return pd.read_csv(path, parse_dates=["date" if name in PRICES else "ds"])
