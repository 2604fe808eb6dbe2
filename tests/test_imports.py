"""Imports run one way: a part of a package imports only those after it here."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import probsparse

ROOT = Path(__file__).parent.parent
ORDER = {
    "yformer": "__main__ cli __init__ forecaster benchmark pipeline training networks linear "
    "models reading data runtime settings limits errors",
    "bench": "conftest test_benchmarks report accuracy finetune full_size large_tables "
    "papers pretrained rivals suites tokens "
    "__init__ gpu attention forecasting markdown",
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
            assert name[0] != package or name[1] in allowed, f"{path} imports {'.'.join(name)}"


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
