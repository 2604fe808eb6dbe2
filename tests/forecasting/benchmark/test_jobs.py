"""Pins the default recipe's errors on the seven jobs. `make test-jobs` runs this."""

import os
import statistics
from argparse import Namespace
from pathlib import Path

import pytest

from bench.forecasting import jobs, sweeps

pytestmark = pytest.mark.skipif(not os.environ.get("YFORMER_JOBS"), reason="it takes minutes")


def test_the_mae_and_the_wql_are_below_those_of_chronos_2(tmp_path):
    options = Namespace(data_dir=Path(os.environ.get("YFORMER_DATA", ".")), any_code=False)
    options.results = tmp_path / "jobs.jsonl"
    keys = [{"name": name, "variant": "default"} for name in jobs.JOBS]
    pairs = list(zip(sweeps.measure(jobs.run, keys, options), jobs.JOBS.values(), strict=True))
    assert statistics.geometric_mean(ours["mae"] / job.mae for ours, job in pairs) < 0.96
    assert statistics.geometric_mean(ours["wql"] / job.wql for ours, job in pairs) < 0.96
