"""Reads a module's code for its attention: calls of torch's function, or one written by hand."""

import ast
import dis
import functools
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch import nn
from torch._C._nn import scaled_dot_product_attention

_NAME = "scaled_dot_product_attention"
_DISPATCH = "dispatch_attention_fn"  # diffusers keeps its call behind a table, which this looks up
_LIBRARIES = ("torch.", "probsparse.")
_READS = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
_DEPTH = 3  # of helpers that call helpers
_PRODUCTS = {"matmul", "bmm", "baddbmm", "mm", "einsum"}
_ATTENTION = re.compile(r"att(n|en|\b)|quer|\bq\b", re.IGNORECASE)


def methods(kind: type) -> list[tuple[str, FunctionType]]:
    """Returns the functions of a class, without those that it has from torch or from us.

    An overridden one counts only if its replacement may call it.
    """
    found, replaced = [], set()
    for base in kind.__mro__:
        if "_probsparse_methods" in vars(base) or base.__module__.startswith(_LIBRARIES):
            continue
        for name, x in vars(base).items():
            x = x.__func__ if isinstance(x, (staticmethod, classmethod)) else x
            x = inspect.unwrap(x) if inspect.isfunction(x) else x
            if name not in replaced and inspect.isfunction(x):
                found.append((name, x))
                replaced |= set() if name in names(x.__code__) else {name}
    return found


def names(code: CodeType) -> set[str]:
    inner = (names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)


def calling_methods(module: nn.Module) -> tuple[str, ...]:
    """Returns the methods within which the module calls torch's attention, if there are any."""
    own = _calling_methods(type(module))  # type: ignore[arg-type]
    if not own and not any(map(_is_a_call, _held(module))):
        return ()
    return tuple({"forward": None} | dict.fromkeys(own))


@functools.cache
def _calling_methods(kind: type) -> tuple[str, ...]:
    return tuple(
        name if inspect.isfunction(inspect.getattr_static(kind, name)) else "forward"
        for name, x in methods(kind)
        if name != "__init__" and _reaches_a_call(x, _DEPTH)
    )


def _held(module: nn.Module) -> Iterator[Any]:
    """Yields the functions and callable objects that are its attributes, such as diffusers'
    processors."""
    for x in vars(module).values():
        x = x.func if isinstance(x, functools.partial) else x
        if inspect.isfunction(x) or inspect.isbuiltin(x):
            yield x
        elif callable(x) and not isinstance(x, (type, nn.Module)):
            yield from (function for _, function in methods(type(x)))


def _is_a_call(x: Any, depth: int = _DEPTH) -> bool:
    is_a_helper = inspect.isfunction(x) and inspect.isfunction(x := inspect.unwrap(x))
    return x is scaled_dot_product_attention or (is_a_helper and _reaches_a_call(x, depth))


@functools.cache
def _reaches_a_call(function: FunctionType, depth: int) -> bool:
    if str(function.__module__).startswith(_LIBRARIES):
        return False
    known = _named(function)
    is_ours = any(str(getattr(x, "__module__", "")) == "probsparse.sdpa" for x in known)
    if _DISPATCH in names(function.__code__) or (
        _reads_the_name(function.__code__) and not is_ours
    ):
        return True
    return depth > 0 and any(_is_a_call(x, depth - 1) for x in known)


def _reads_the_name(code: CodeType) -> bool:
    """Tells whether the code reads the name from another object than `self`.

    Many models give this name to a method of their own.
    """
    if any(_reads_the_name(x) for x in code.co_consts if isinstance(x, CodeType)):
        return True
    steps = dis.get_instructions(code) if _NAME in code.co_names else ()
    return any(
        step.argval == _NAME and step.opname in _READS and before.argval not in ("self", "cls")
        for before, step in itertools.pairwise(steps)
    )


def _named(function: FunctionType) -> list[Any]:
    """Returns the functions that a function names: as globals, or as attributes of a
    global module."""
    used, scope = names(function.__code__), function.__globals__
    found = [scope[name] for name in used if name in scope]
    within = [vars(x).get(name) for x in found if issubclass(type(x), ModuleType) for name in used]
    # `F.relu` beside a method with the name of torch's function is no call of the latter.
    found += [x for x in within if x is not scaled_dot_product_attention or _NAME not in used]
    return [x for x in found if type(x) in (FunctionType, type(len))]


def written_by_hand(module: nn.Module) -> str:
    """Returns the advice for a module with a softmax between two products, which names
    that line."""
    held = [x for x in _held(module) if inspect.isfunction(x)]
    own = [*(x for _, x in methods(type(module))), *held]
    helpers = [x for function in own for x in _named(function) if inspect.isfunction(x)]
    return next(filter(None, map(_advice, [*own, *helpers])), "")


@functools.cache
def _advice(function: FunctionType) -> str:
    code = function.__code__
    has_softmax = any("softmax" in x.lower() for x in names(code))
    speaks_of_it = _ATTENTION.search(" ".join([function.__qualname__, *code.co_varnames]))
    if not (has_softmax and speaks_of_it) or str(function.__module__).startswith(_LIBRARIES):
        return ""
    change = "call F.scaled_dot_product_attention there instead"
    try:
        lines, first = inspect.getsourcelines(function)
        tree = ast.parse(textwrap.dedent("".join(lines)))
    except (OSError, SyntaxError):  # it was typed at a prompt, so only its names are known
        return f"it writes its attention out by hand in {function.__qualname__}; {change}"
    softmaxes = [x for x in ast.walk(tree) if "softmax" in _called(x).lower()]
    if not softmaxes or sum(map(_is_a_product, ast.walk(tree))) < 2:
        return ""
    line = min(x.lineno for x in softmaxes if isinstance(x, ast.Call))
    where = f"{code.co_filename}:{first + line - 1}"
    return f"it writes its attention out by hand at {where}, `{lines[line - 1].strip()}`; {change}"


def _called(node: ast.AST) -> str:
    function = node.func if isinstance(node, ast.Call) else None
    return str(getattr(function, "attr", getattr(function, "id", "")))


def _is_a_product(node: ast.AST) -> bool:
    return isinstance(node, ast.MatMult) or _called(node) in _PRODUCTS
