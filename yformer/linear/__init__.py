"""Ridge regressions from history to horizon, and their blend."""
