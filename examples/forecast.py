"""Forecasts two weeks of a shop's daily sales, given its planned offers, and scores the method.

python examples/forecast.py
"""

import numpy as np
import pandas as pd

from yformer import Forecaster

HORIZON = 14

# The sales are synthetic. For your own, use pd.read_csv or yformer.read_series.
rng, days = np.random.default_rng(0), pd.date_range("2023-01-01", periods=730 + HORIZON)
offer = (rng.random(len(days)) < 0.1).astype(int)
sales = rng.poisson(100 + 40 * (days.day_of_week >= 5) + 60 * offer)
table = pd.DataFrame({"day": days, "sales": sales, "offer": offer})
history, plans = table[:-HORIZON], table[-HORIZON:].drop(columns="sales")

forecaster = Forecaster(HORIZON, targets="sales", known="offer").fit(history[:-140])
summary = forecaster.backtest(history).attrs["summary"]
seasonal = summary["baselines"]["seasonal"]["mase"]
print(f"MASE on the last 140 days: {summary['mase']:.2f}, against {seasonal:.2f} for the last week")
print(forecaster.predict(history, future=plans).round({"forecast": 0, "lower": 0, "upper": 0}))
