"""`python docs/api.py` writes api.md from the docstrings. A test fails while it is out of date."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import probsparse
import yformer
import yformer.models

PAGE = Path(__file__).with_suffix(".md")


def _definition(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _parameters(thing: Any) -> str:
    """Returns the parameters as the source has them, without the annotations."""
    if not inspect.isclass(thing):
        arguments = _definition(thing).args
        arguments.args = [x for x in arguments.args if x.arg not in ("self", "cls")]
        for node in ast.walk(arguments):
            if isinstance(node, ast.arg):
                node.annotation = None
        return ast.unparse(arguments)
    if issubclass(thing, Exception):
        return "message"
    if hasattr(thing, "_fields") or hasattr(thing, "__dataclass_fields__"):
        fields = inspect.signature(thing).parameters.values()
        return ", ".join(str(x.replace(annotation=x.empty)) for x in fields)
    return _parameters(thing.__init__)


def _entry(name: str, thing: Any, depth: int) -> Iterator[str]:
    yield f"{'#' * depth} {name}"
    if isinstance(thing, property):
        thing = thing.fget
    elif not inspect.ismodule(thing):
        yield textwrap.fill(f"`{name.split('.')[-1]}({_parameters(thing)})`", 100)
    source = ast.parse(inspect.getsource(thing)) if inspect.ismodule(thing) else _definition(thing)
    if not (text := ast.get_docstring(source)):
        raise ValueError(f"{name} is public, and has no docstring")
    text = re.sub(r"^    (\w+):", r"- `\1`:", text, flags=re.M)
    text = re.sub(
        r"^(Args|Returns):\n *", lambda x: "Returns " if x[1] == "Returns" else "", text, flags=re.M
    )
    text, prompt, example = text.partition(">>> ")
    yield re.sub(r"^ {4,}", "  ", text.rstrip(), flags=re.M)
    if example:
        yield f"```pycon\n{prompt}{example}\n```"
    for member in vars(thing) if inspect.isclass(thing) else ():
        own = getattr(thing, member)
        if (
            member[0] != "_"
            and (inspect.isroutine(own) or isinstance(own, property))
            and own.__doc__
        ):
            yield from _entry(f"{name}.{member}", own, depth + 1)


def page() -> str:
    parts = ["# API reference", "Built from the docstrings by `docs/api.py`."]
    for module in (probsparse, yformer, yformer.models):
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            parts += _entry(name, getattr(module, name), 3)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
