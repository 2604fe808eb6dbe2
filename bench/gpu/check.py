"""Checks and measures the GPU kernels on the card at hand, within 9 minutes.

It needs no network and no installation. Each step is a process of its own, and each result is
appended to rows.jsonl at once, so a crash or the time limit loses nothing. A second run with the
same folder adds to it.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from .. import rows
from . import page
from .steps import STEPS
from .steps.visit import LIBRARIES, ROOT, Visit

SECONDS = 520  # which leaves time to start, and to write the page
_POLL_SECONDS = 0.05  # between looks at a step's process
_TAIL_LINES = 40  # of a failed step's output, which its row keeps


def environment(rehearsal: bool) -> dict[str, str]:
    """Returns the environment of a step's process.

    The checks on first use have a step of their own, so no other step waits for them.
    """
    found = {x: y for x, y in os.environ.items() if x != "PROBSPARSE_BACKEND"}
    inherited = (str(Path(x).resolve()) for x in found.get("PYTHONPATH", "").split(os.pathsep) if x)
    found["PYTHONPATH"] = os.pathsep.join([*inherited, str(ROOT), str(ROOT / "tests")])
    found |= {"PROBSPARSE_SELF_CHECK": "0", "PYTHONUNBUFFERED": "1"}
    found["TRITON_INTERPRET"] = str(int(rehearsal))
    return found | ({"CUDA_VISIBLE_DEVICES": ""} if rehearsal else {})


def run(visit: Visit, deadline: float) -> str:
    """Runs a step, and records how it ended: "passed", "failed" or "cut off"."""
    start, path = time.monotonic(), visit.folder / "log.txt"
    LIBRARIES.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as log, path.open(encoding="utf-8", errors="replace") as reader:
        reader.seek(0, os.SEEK_END)
        log.write(f"\n== {visit.step}\n".encode())
        log.flush()
        process = subprocess.Popen(
            visit.command(),
            cwd=ROOT if visit.step == "build" else LIBRARIES,  # Python looks there first
            env=environment(visit.rehearsal),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        output, status, cause, heard = "", "", "", start
        try:
            while not status:
                code, text, now = process.poll(), reader.read(), time.monotonic()
                print(text, end="", flush=True)
                output, heard = output + text, now if text else heard
                if code is not None:
                    status, cause = ("failed", f"exit status {code}") if code else ("passed", "")
                elif now > deadline:
                    status = "cut off"
                elif now - heard > STEPS[visit.step].patience:
                    status, cause = "failed", f"it printed nothing for {now - heard:.0f} s"
                else:
                    time.sleep(_POLL_SECONDS)
        finally:
            with contextlib.suppress(ProcessLookupError):  # its workers and compilers too
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    tail = "\n".join([*output.splitlines()[-_TAIL_LINES:], cause]) if cause else ""
    _record(visit, status, seconds=round(time.monotonic() - start), output=tail)
    return status


def _record(visit: Visit, status: str, **more: object) -> None:
    visit.append({"step": page.OUTCOME, "case": visit.step, "status": status, **more})
    text = page.page(rows.read([visit.rows_file]))
    (visit.folder / "page.md").write_text(text, encoding="utf-8")


def _steps(text: str) -> list[str]:
    names = [x.strip() for x in text.split(",")]
    if unknown := [x for x in names if x not in STEPS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(STEPS)}")
    return names


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a step failed, and else 0, whether or not steps remain."""
    deadline = time.monotonic() + SECONDS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "gpu-check" / "results")
    parser.add_argument(
        "--steps",
        type=_steps,
        default=list(STEPS),
        help=f"some of {','.join(STEPS)}. They run in this order, and always after the build",
    )
    parser.add_argument(
        "--rehearse", action="store_true", help="run at small sizes, on a stand-in for a card"
    )
    options = parser.parse_args(arguments)
    if not (options.rehearse or torch.cuda.is_available()):
        sys.exit(f"torch {torch.__version__} of {sys.executable} sees no GPU; try --rehearse")
    folder, statuses = options.out.resolve(), {}
    folder.mkdir(parents=True, exist_ok=True)
    for name in (x for x in STEPS if x == "build" or x in options.steps):
        visit = Visit(name, folder, options.rehearse)
        if time.monotonic() < deadline:
            statuses[name] = run(visit, deadline)
        else:
            _record(visit, statuses.setdefault(name, "not run"))

    print(f"\nThe rows and the page are in {folder}.")
    if options.rehearse:
        print("This was a rehearsal: nothing ran on a GPU.")
    if failed := [x for x, status in statuses.items() if status == "failed"]:
        print(f"These steps failed: {', '.join(failed)}")
    remaining = [x for x, status in statuses.items() if status in ("cut off", "not run")]
    print(f"These steps remain: --steps {','.join(remaining)}" if remaining else "No step remains.")
    return bool(failed)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the step is stopped too
    sys.exit(main())
