"""Pictures of forecasts and backtests. Importing its files imports Matplotlib, which is slow."""
