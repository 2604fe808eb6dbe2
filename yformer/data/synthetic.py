"""The series of `yformer demo`."""

import numpy as np
import pandas as pd


def electric_load(days: int = 365) -> pd.DataFrame:
    """Returns hourly load with two daily peaks, quiet weekends and holidays, a slow drift and
    noise."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2024-01-01", periods=24 * days, freq="h")
    holiday = (rng.random(days) < 0.1).repeat(24)
    hour, off = time.hour.to_numpy(), holiday | (time.day_of_week.to_numpy() >= 5)

    def peak(at: float, width: float) -> np.ndarray:
        return np.exp(-(((hour - at) / width) ** 2))

    day = np.where(off, 130 * peak(13, 4), 220 * peak(9, 2.5) + 280 * peak(18, 2.5))
    load = 600 + rng.normal(0, 1.5, len(time)).cumsum() + day + rng.normal(0, 12, len(time))
    return pd.DataFrame({"time": time, "load": load.round(1), "holiday": holiday.astype(int)})
