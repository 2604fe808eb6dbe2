"""The benchmarks: `pytest bench/ --benchmark-only`. docs/performance.md has the method."""

from pathlib import Path

# So `python -m bench.suites` finds forecasting/suites.py, and likewise for the other commands.
__path__ += [str(Path(__file__).with_name(folder)) for folder in ("attention", "forecasting")]
