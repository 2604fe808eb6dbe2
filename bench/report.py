"""Prints the tables of a run's results, and draws its time and memory against the length.

Rows of memory and of `bench.gpu.check` are read from the .jsonl files beside the results.
"""

import argparse
import re
from pathlib import Path

from . import rows, scaling
from .attention import growth, results, tables
from .gpu import page
from .rows import Row

ROOT = Path(__file__).parents[1]
RECORDED = ROOT / "bench" / "results"
_MARKED = re.compile(r"(<!-- written by bench.report: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def read_rows(folder: Path) -> list[Row]:
    """Reads the recorded rows. A rehearsal measured nothing, so its rows are left out."""
    return [x for x in rows.read(sorted(folder.glob("*.jsonl"))) if not x["rehearsal"]]


def sections(found: list[Row]) -> dict[str, str]:
    on_a_cpu, on_cards = ([x for x in found if x["device"] == y] for y in ("cpu", "cuda"))
    return {
        "memory": growth.as_table(growth.curves(on_a_cpu)) + "\n",
        "speed_ups": page.speed_ups(on_cards),
        "cards": page.page(on_cards, level=2),
    }


def docs(found: list[Row]) -> dict[Path, str]:
    """Returns each page that has a marked section, as these rows make it."""
    texts, pages = sections(found), {}
    for path in sorted([*(ROOT / "docs").glob("*.md"), *RECORDED.glob("*.md")]):
        text, count = _MARKED.subn(lambda x: x[1] + texts[x[2]] + x[3], path.read_text("utf-8"))
        if count:
            pages[path] = text
    return pages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=Path("build/bench/results.csv"))
    parser.add_argument("picture", nargs="?", type=Path, default=Path("build/bench/scaling.png"))
    parser.add_argument(
        "--docs", action="store_true", help="write the docs' tables and picture from bench/results"
    )
    options = parser.parse_args()
    if options.docs:
        options.results, options.picture = RECORDED / "results.csv", ROOT / "docs" / "scaling.png"
    if not options.results.is_file():
        parser.error(f"{options.results} does not exist; run pytest bench/ --benchmark-only")
    (measured, hardware), found = results.read(options.results), read_rows(options.results.parent)
    options.picture.parent.mkdir(parents=True, exist_ok=True)
    scaling.draw(measured, hardware, found, options.picture)
    if options.docs:
        for path, text in docs(found).items():
            path.write_text(text, encoding="utf-8")
    else:
        print(tables.summary(measured), *sections(found).values(), sep="\n\n")


if __name__ == "__main__":
    main()
