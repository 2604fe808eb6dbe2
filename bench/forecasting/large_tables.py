"""The time and memory of reading and training on large files.

`python -m bench.forecasting.large_tables` runs it.

Each figure comes from a fresh process, whose peak includes Python, torch and pandas.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

_SHAPES = [(100_000, 10), (300_000, 10), (1_000_000, 10), (26_304, 321)]
_STEPS = 100


def _write(path: Path, rows: int, columns: int) -> None:
    rng = np.random.default_rng(0)
    waves = np.sin(np.arange(rows)[:, None] * np.pi / 12 + np.arange(columns))
    table = pd.DataFrame((100 + 20 * waves + rng.normal(0, 3, waves.shape)).round(4)).add_prefix(
        "x"
    )
    table.insert(0, "date", pd.date_range("1910-01-01", periods=rows, freq="h", unit="s"))
    pyarrow.csv.write_csv(pa.Table.from_pandas(table), path)


def _cost(*arguments: object) -> str:
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"this failed: python {' '.join(map(str, arguments))}")
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return f"{time.perf_counter() - start:.1f} s, {peak:,.0f} MB"


def main() -> None:
    if sys.argv[1:]:  # apart, since a child's peak starts from its parent's
        _write(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
        return
    print(f"| rows | columns | `inspect` | `fit`, {_STEPS} steps |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder, "table.csv"), Path(folder, "model.safetensors")
        for rows, columns in _SHAPES:
            _cost("-m", "bench.forecasting.large_tables", file, rows, columns)
            read = _cost("-m", "yformer", "inspect", file)
            fit = _cost(
                "-m", "yformer", "fit", file, "--horizon", 96, "--max-steps", _STEPS, "--out", model
            )
            print(f"| {rows:,} | {columns} | {read} | {fit} |", flush=True)


if __name__ == "__main__":
    main()
