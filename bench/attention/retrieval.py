"""Plants facts in a long text, and asks a language model for each of them.

The model reads the text once, and the questions reuse its cache. An answer is found if greedy
decoding would give it, which one pass over the question and the answer tells.
"""

import itertools
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

KINDS = ("one code", "one among many", "two values for a name", "a chain of two")
_ALONE = ("pass key", "combination of the safe", "winning ticket", "serial number of the engine")
_NAMES = (
    "Amber Basil Cedar Dahlia Elm Fennel Ginger Hazel Iris Juniper Kestrel Laurel Maple Nettle "
    "Olive Poppy Quince Rowan Saffron Thistle Umber Violet Walnut Yarrow Zinnia Acorn Birch Clover"
)
_FOR_A_QUESTION = 64  # tokens of the length that are left free


class Question(NamedTuple):
    kind: str
    facts: list[str]
    parts: list[str]  # what the model is given, and what it must add, in turn


def questions(rng: random.Random) -> Iterator[Question]:
    names = rng.sample(_NAMES.split(), 28)
    codes = map(str, rng.sample(range(10_000, 100_000), 32))

    def ask(question: str) -> str:
        return f"\n\nQuestion: {question}?\nAnswer:"

    for kind, subject in (
        *((KINDS[0], x) for x in _ALONE),
        *((KINDS[1], f"secret code of {name}") for name in names[:16]),
    ):
        given, code = f"{ask(f'What is the {subject}')} The {subject} is", next(codes)
        yield Question(kind, [f"The {subject} is {code}."], [given, f" {code}"])
    for name in names[16:20]:
        steps = [(f"The {x} lucky number of {name} is", next(codes)) for x in ("first", "second")]
        yield _in_two_steps(KINDS[2], ask(f"What are the two lucky numbers of {name}"), steps)
    for name, other in zip(names[20:24], names[24:], strict=True):
        steps = [(f"{name} uses the locker of", other)]
        steps.append((f"The locker number of {other} is", next(codes)))
        question = ask(f"What is the number of the locker that {name} uses")
        yield _in_two_steps(KINDS[3], question, steps)


def _in_two_steps(kind: str, question: str, steps: list[tuple[str, str]]) -> Question:
    (first, one), (second, two) = steps
    parts = [f"{question} {first}", f" {one}", f". {second}", f" {two}"]
    return Question(kind, [f"{given} {answer}." for given, answer in steps], parts)


def haystack(tokenizer: Any, text: str, length: int, seed: int) -> tuple[Tensor, list[Question]]:
    """Returns a prompt with each fact at a random place, and the questions on them."""
    rng = random.Random(seed)
    asked = list(questions(rng))
    facts = [_tokens(tokenizer, f"\n{fact}\n") for x in asked for fact in x.facts]
    opening = tokenizer("").input_ids[:1]
    size = length - _FOR_A_QUESTION - len(opening) - sum(map(len, facts))
    whole = _tokens(tokenizer, text)
    if not 0 < size <= len(whole):
        least = length - size + 1
        raise SystemExit(f"with this text, the length must be from {least} to {least + len(whole)}")
    start = rng.randrange(len(whole) - size + 1)
    pieces = [[token] for token in whole[start : start + size]]
    for fact in facts:
        pieces[rng.randrange(size)] += fact
    return torch.tensor([opening + [token for piece in pieces for token in piece]]), asked


def read(model: Any, prompt: Tensor) -> Any:
    """Returns the cache after the prompt."""
    return model.base_model(prompt.to(model.device), use_cache=True).past_key_values


def found(model: Any, tokenizer: Any, cache: Any, question: Question) -> bool:
    texts = [_tokens(tokenizer, x) for x in itertools.accumulate(question.parts)]
    tokens = torch.tensor(texts[-1], device=model.device)
    logits = model(tokens[None], past_key_values=cache).logits[0]
    cache.crop(-len(tokens))
    right = logits[:-1].argmax(1) == tokens[1:]
    spans = zip(texts[::2], texts[1::2], strict=True)
    return all(right[len(given) - 1 : len(answered) - 1].all() for given, answered in spans)


def _tokens(tokenizer: Any, text: str) -> list[int]:
    return list(tokenizer(text, add_special_tokens=False, verbose=False).input_ids)
