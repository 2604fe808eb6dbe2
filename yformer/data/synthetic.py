"""The series of `yformer demo`."""

import numpy as np
import pandas as pd


def electric_load(days: int = 180) -> pd.DataFrame:
    """Hourly load with two daily peaks, quiet weekends, a slow drift and noise."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2024-01-01", periods=24 * days, freq="h")
    hour, weekend = time.hour.to_numpy(), time.day_of_week.to_numpy() >= 5
    peaks = np.exp(-(((hour - 9) / 3) ** 2)) + 1.3 * np.exp(-(((hour - 18) / 2.5) ** 2))
    drift = rng.normal(0, 1.5, len(time)).cumsum()
    load = 600 + drift + peaks * np.where(weekend, 90, 220) + rng.normal(0, 12, len(time))
    return pd.DataFrame({"time": time, "load": load.round(1)})
