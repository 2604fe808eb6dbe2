"""Measurements as JSON Lines. Each row says on what it was measured, so files can be joined."""

import json
import platform
import shutil
import subprocess
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

import probsparse

Row = dict[str, Any]
# These fields say where a row is from, and what it is of. The others are its figures.
ORIGIN = ("card", "device", "driver", "versions", "rehearsal")
SUBJECT = ("step", "case", "length")


def origin(card: str, device: str = "cuda", rehearsal: bool = False) -> Row:
    versions = {"probsparse": probsparse.__version__, "python": platform.python_version()}
    versions |= {"torch": str(torch.__version__), "cuda": torch.version.cuda or "none"}
    versions |= {x.name: x.version for x in metadata.distributions(name="triton")}
    return dict(zip(ORIGIN, (card, device, _driver(), versions, rehearsal), strict=True))


def _driver() -> str:
    if not shutil.which("nvidia-smi"):
        return "none"
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    done = subprocess.run(command, capture_output=True, text=True)
    return "none" if done.returncode else done.stdout.partition("\n")[0]


def append(path: Path, row: Row) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(row) + "\n")


def read(paths: Iterable[Path]) -> list[Row]:
    """Reads the rows of these files.

    Where something was measured again, the later row counts. Rows of other kinds of results files
    are left out.
    """
    lines = (x for path in paths for x in path.read_text(encoding="utf-8").splitlines())
    rows = (x for x in map(json.loads, filter(str.strip, lines)) if "step" in x and "card" in x)
    return list({(x["card"], x["rehearsal"], *map(x.get, SUBJECT)): x for x in rows}.values())


def by_card(rows: Iterable[Row]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(row["card"], []).append(row)
    return found
