"""The way from a tidy table to a forecast, a step to a file: fit, predict, backtest.

`Forecaster` and the command line both run these.
"""
