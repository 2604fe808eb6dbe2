"""Our packages as they were at another commit, renamed so that one process can hold both."""

import functools
import importlib
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

_ROOT = Path(__file__).parents[2]
_SOURCES = ("probsparse", "yformer", "csrc", "build_support", "setup.py", "pyproject.toml")


def load(module: str, revision: str) -> ModuleType:
    """Imports a module as it was at a revision. An empty revision is the installed code."""
    return importlib.import_module(_renamed(module, _build(revision)) if revision else module)


def _renamed(text: str, commit: str) -> str:
    return re.sub(r"(?<![a-z])(probsparse|yformer)(?!_attention)", rf"\1_{commit}", text)


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=_ROOT, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"git {' '.join(arguments)}: {done.stderr.strip()}")
    return done.stdout


@functools.cache
def _build(revision: str) -> str:
    commit = _git("rev-parse", "--short", "--verify", f"{revision}^{{commit}}").strip()
    folder = _ROOT / "build" / "bench" / commit
    if not (folder / "lib").exists():
        for name in _git("ls-tree", "-r", "--name-only", commit, *_SOURCES).splitlines():
            path = folder / "source" / _renamed(name, commit)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(_renamed(_git("show", f"{commit}:{name}"), commit))
        install = ["-m", "pip", "install", "--quiet", "--no-deps", "--target", "lib", "./source"]
        subprocess.run([sys.executable, *install], cwd=folder, check=True)
    sys.path.append(str(folder / "lib"))
    return commit
