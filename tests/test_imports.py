"""Imports run one way: a part of a package imports only those after it here."""

import ast
import graphlib
import itertools
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import probsparse
from probsparse.variants import VARIANTS
from yformer import extra

ROOT = Path(__file__).parent.parent
ORDER = {
    "probsparse": "__main__ __init__ stored integrations modules folded sdpa "
    "functional variants blocks queries core",
    "yformer": "__main__ cli __init__ forecaster plots benchmark pipeline recipes training linear "
    "models reading data runtime settings limits errors extra stored",
    "bench": "conftest test_benchmarks test_memory report scaling __init__ gpu attention learning "
    "forecasting rows markdown",
}


def imported(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (x.name.split(".") for x in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*base.split("."), x.name] for x in node.names)


def files(package):
    return sorted((ROOT / package).rglob("*.py"))


@pytest.mark.parametrize("package", ORDER)
def test_a_part_imports_only_those_below_it(package):
    order = ORDER[package].split()
    for path in files(package):
        allowed = order[order.index(path.relative_to(ROOT).parts[1].removesuffix(".py")) :]
        for name in imported(path):
            part = name[1] if name[0] == package and name[1] in order else None
            top = name[0] == package and not part  # a name of the package's own __init__
            assert (not part or part in allowed) and (not top or "__init__" in allowed), (  # noqa: PT018
                f"{path} imports {'.'.join(name)}"
            )


@pytest.mark.parametrize("package", ORDER)
def test_no_files_import_each_other_in_a_circle(package):
    def module(path):
        return tuple(x for x in path.relative_to(ROOT).with_suffix("").parts if x != "__init__")

    modules = {module(path): path for path in files(package)}
    graph = {
        name: {x if x in modules else x[:-1] for x in map(tuple, imported(path))} & modules.keys()
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_variants_do_not_import_each_other_and_nobody_compares_their_names():
    for own, other in itertools.permutations(("blocks", "queries")):
        paths = files(f"probsparse/{own}")
        assert not [x for path in paths for x in imported(path) if x[:2] == ["probsparse", other]]
    for path in files("probsparse"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Compare):
                texts = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
                assert not texts & VARIANTS.keys(), f"{path}:{node.lineno}"


def test_yformer_uses_only_what_probsparse_makes_public():
    names = {x[1] for path in files("yformer") for x in imported(path) if x[:-1] == ["probsparse"]}
    deeper = [
        x for path in files("yformer") for x in imported(path) if x[0] == "probsparse" and x[2:]
    ]
    assert names <= set(probsparse.__all__)
    assert not deeper


def test_nothing_imports_the_package_above_it():
    assert not {x[0] for path in files("probsparse") for x in imported(path)} & {"yformer", "bench"}
    assert "bench" not in {x[0] for path in files("yformer") for x in imported(path)}


def without_the_extra(code):
    """Runs the code as if only torch and NumPy were installed."""
    hidden = [x for x in extra.PACKAGES if x != "typing_extensions"]  # Torch brings that one.
    script = f"import sys; sys.modules.update(dict.fromkeys({hidden})); {code}"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_the_attention_and_the_models_need_no_extra():
    done = without_the_extra(
        "import torch, probsparse; from yformer.models import *; x = torch.ones(1, 96, 1); "
        "nothing = torch.ones(1, 120, 0); "
        "print(Yformer(YformerConfig(1, width=16))(x, nothing, nothing).future.shape)"
    )
    assert done.stdout == "torch.Size([1, 24, 1])\n", done.stderr


def test_without_the_extra_the_forecaster_says_what_to_install():
    (line,) = without_the_extra("from yformer.__main__ import main; main()").stderr.splitlines()
    assert "probsparse[forecast]" in line
    error = without_the_extra("from yformer import Forecaster").stderr.splitlines()[-1]
    assert error == line.replace("yformer:", "ImportError:")


def test_the_extra_is_the_one_that_is_declared():
    declared = (ROOT / "pyproject.toml").read_text().split("\nforecast = [")[1].split("]")[0]
    assert tuple(re.findall(r'"(\w+)', declared.replace("-", "_"))) == extra.PACKAGES
