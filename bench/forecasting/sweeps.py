"""Runs of `yformer benchmark`, a process to a core, and tables of their results."""

import argparse
import multiprocessing
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from yformer.benchmark import datasets, runs
from yformer.benchmark.published import Cell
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
    options.results.parent.mkdir(parents=True, exist_ok=True)
    processes = 1 if torch.cuda.is_available() else None
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        summaries = pool.starmap(_summary, [(job, options, settings) for job in jobs], chunksize=1)
    return dict(zip(jobs, summaries, strict=True))


def _summary(job: Job, options: argparse.Namespace, settings: dict[str, Any]) -> dict[str, Any]:
    (name, features, horizon), model, ablation = job
    torch.set_num_threads(1)
    data = datasets.load(name, features, options.data_dir)
    sweep = runs.Sweep(data, options.results, any_code=options.any_code)
    chosen = Settings(horizon, model=model, tuning=Tuning(ablation=ablation), **settings)
    return sweep.summary(chosen, options.seeds)


def print_table(titles: list[str], rows: Mapping[Cell, Sequence[str]]) -> None:
    lines = [["data, features, horizon", *titles], ["---"] * (len(titles) + 1)]
    lines += [[", ".join(map(str, cell)), *row] for cell, row in rows.items()]
    print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")
