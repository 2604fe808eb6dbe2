"""The benchmarks: `pytest bench/ --benchmark-only`. docs/performance.md has the method."""
