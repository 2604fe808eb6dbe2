"""The time and memory of reading and training on large files.

`python -m bench.forecasting.large_tables` runs it. Each figure comes from a fresh process, whose
peak includes Python and its packages.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bench.forecasting import sweeps
from yformer.benchmark.runs import Record

_SHAPES = [(1_000_000, 10), (26_304, 321)]  # a long table, and one as wide as the ECL data
_STEPS = 100  # of training; more take no more memory
_HORIZON = 96  # a usual one in the papers
_COMMAND_WITH_PEAK = """
import atexit
from yformer.cli import main
from yformer.runtime.memory import resident_peak
atexit.register(lambda: print(resident_peak()))
main()
"""


def _write(path: Path, rows: int, columns: int) -> None:
    waves = np.sin(np.arange(rows)[:, None] * np.pi / 12 + np.arange(columns))
    values = 100 + 20 * waves + np.random.default_rng(0).normal(0, 3, waves.shape)
    table = pd.DataFrame(values.round(4)).add_prefix("x")
    table.insert(0, "date", pd.date_range("1910-01-01", periods=rows, freq="h", unit="s"))
    pyarrow.csv.write_csv(pa.Table.from_pandas(table), path)


def _cost(*arguments: object) -> Record:
    """Runs the `yformer` command, and returns its time and its peak memory."""
    command = [sys.executable, "-c", _COMMAND_WITH_PEAK, *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr)
    return {"seconds": round(seconds, 1), "peak_mb": round(int(done.stdout.split()[-1]) / 1e6)}


def _run(_: Path | None, rows: int, columns: int) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        file, model = Path(folder, "table.csv"), Path(folder, "model.safetensors")
        _write(file, rows, columns)
        return {
            "inspect": _cost("inspect", file),
            "fit": _cost("fit", file, "--horizon", _HORIZON, "--max-steps", _STEPS, "--out", model),
        }


def main() -> None:
    options = sweeps.parser(__doc__, "large_tables.jsonl", seeds=1).parse_args()
    options.results.parent.mkdir(parents=True, exist_ok=True)
    table = {}
    for rows, columns in _SHAPES:  # in turn, so that each has every core
        record = sweeps.recorded(_run, {"rows": rows, "columns": columns}, options)
        cells = ("{seconds:.1f} s, {peak_mb:,} MB".format(**record[x]) for x in ("inspect", "fit"))
        table[f"{rows:,} by {columns}",] = list(cells)
    sweeps.print_table(["`inspect`", f"`fit`, {_STEPS} steps"], table, "rows by columns")


if __name__ == "__main__":
    main()
