"""Runs of `yformer benchmark`, a process to a core, and tables of their results."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from bench import markdown
from yformer.benchmark import datasets, runs
from yformer.benchmark.published import Cell
from yformer.benchmark.runs import Record
from yformer.settings import Settings, Tuning

Job = tuple[Cell, str, str | None]  # with the model and its ablation
Summaries = dict[Job, dict[str, Any]]


def parser(description: str | None, results: str, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=Path, default=os.environ.get("YFORMER_DATA"))
    parser.add_argument("--results", type=Path, default=Path("build/bench", results))
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--any-code", action="store_true", help="use runs that other code made")
    return parser


def run(jobs: list[Job], options: argparse.Namespace, **settings: Any) -> Summaries:
    """Makes the runs that the results file lacks."""
    summaries = _on_each_core(_summary, [(job, options, settings) for job in jobs], options)
    return dict(zip(jobs, summaries, strict=True))


def measure(
    make: Callable[..., Record], keys: list[Record], options: argparse.Namespace
) -> list[Record]:
    """Returns `make(data_dir, **key)` for each key, unless the results file has it."""
    return _on_each_core(recorded, [(make, key, options) for key in keys], options)


def _on_each_core(
    work: Callable[..., Record], arguments: list[tuple[Any, ...]], options: argparse.Namespace
) -> list[Record]:
    options.results.parent.mkdir(parents=True, exist_ok=True)
    processes = 1 if torch.cuda.is_available() else None
    with multiprocessing.get_context("spawn").Pool(processes, torch.set_num_threads, [1]) as pool:
        return pool.starmap(work, arguments, chunksize=1)


def recorded(make: Callable[..., Record], key: Record, options: argparse.Namespace) -> Record:
    """Does what `measure` does, for one key and in this process."""
    code = runs.code_checksum()
    for record in reversed(runs.read(options.results)):
        if record["run"] == key and (options.any_code or record["code"] == code):
            return record
    record = {"run": key, "code": code, **make(options.data_dir, **key)}
    runs.append(options.results, record)
    return record


def _summary(job: Job, options: argparse.Namespace, settings: dict[str, Any]) -> dict[str, Any]:
    (name, features, horizon), model, ablation = job
    data = datasets.load(name, features, options.data_dir)
    sweep = runs.Sweep(data, options.results, any_code=options.any_code)
    chosen = Settings(horizon, model=model, tuning=Tuning(ablation=ablation), **settings)
    return sweep.summary(chosen, options.seeds)


def print_table(
    titles: list[str], rows: Mapping[Any, Sequence[str]], corner: str = "data, features, horizon"
) -> None:
    """Prints a Markdown table. A row's key is a tuple."""
    markdown.stream([corner, *titles], ([", ".join(map(str, key)), *x] for key, x in rows.items()))
