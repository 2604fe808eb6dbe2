"""Quality beside speed for pretrained models under variant="blocks", with no training.

`python -m bench.pretrained NAME ... [--text FILE] [--audio FILE.wav] [--length N] [--keys N]`

A language model is scored on the text, and a speech model on the audio. Each is loaded from the
Hugging Face hub or a folder, and takes turns with a converted copy.
"""

import argparse
import copy
import random
import statistics
import time
import wave
from collections.abc import Callable, Iterator
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor
from torch.nn import functional as F

import probsparse
from bench import markdown
from bench.attention.contenders import DEVICE

Pair = tuple[Any, Any]  # dense, and converted
_LEAST_SECONDS, _FEWEST_TURNS = 10, 2


class Row(NamedTuple):
    task: str
    quality: list[str]
    seconds: list[float]


def default_text() -> str:
    """The help topics that ship with Python. They quote each other, so a paragraph is kept once."""
    paragraphs = dict.fromkeys(x for name in sorted(topics) for x in topics[name].split("\n\n"))
    return " ".join(" ".join(paragraphs).split())


def in_turns(
    models: Pair,
    inputs: list[Any],
    run: Callable[[Any, Any], Any],
    score: Callable[[Any, Any], Any],
) -> tuple[list[list[Any]], list[float]]:
    """Each model's scores, one for each input, and the median time that `run` took."""
    scores: list[list[Any]] = [[], []]
    times: list[list[float]] = [[], []]
    turn = 0
    while turn < max(len(inputs), _FEWEST_TURNS) or sum(times[0]) < _LEAST_SECONDS:
        for i in (0, 1) if turn % 2 else (1, 0):
            start = time.perf_counter()
            output = run(models[i], inputs[turn % len(inputs)])
            if DEVICE == "cuda":
                torch.cuda.synchronize()
            times[i].append(time.perf_counter() - start)
            if turn < len(inputs):
                scores[i].append(score(output, inputs[turn]))
            del output
        turn += 1
    return scores, [statistics.median(x) for x in times]


def perplexity(models: Pair, tokenizer: Any, text: str, length: int, causal: bool) -> Row:
    """Of the second half of each window, or of a masked seventh of it. About 16,384 tokens."""
    spare = 0 if causal else 2
    tokens = torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False).input_ids)
    if len(tokens) < length:
        raise SystemExit(f"the text has {len(tokens)} tokens, and {length} are needed")
    windows = tokens.unfold(0, length - spare, length - spare)[: max(16_384 // length, 1)]
    if causal:
        labels = F.pad(windows[:, length // 2 + 1 :], (length // 2, 1), value=-100)
    else:
        hidden = torch.rand(windows.shape, generator=torch.Generator().manual_seed(0)) < 0.15
        labels = F.pad(windows.masked_fill(~hidden, -100), (1, 1), value=-100)
        windows = F.pad(windows.masked_fill(hidden, tokenizer.mask_token_id), (1, 1))
        windows[:, 0], windows[:, -1] = tokenizer.cls_token_id, tokenizer.sep_token_id
    losses, seconds = in_turns(
        models,
        list(zip(windows.to(DEVICE), labels.to(DEVICE), strict=True)),
        lambda model, x: model(x[0][None]).logits[0],
        lambda logits, x: F.cross_entropy(logits[x[1] >= 0], x[1][x[1] >= 0], reduction="none"),
    )
    quality = [f"{torch.cat(x).mean().exp():.2f}" for x in losses]
    return Row(f"{'' if causal else 'masked '}perplexity at {length:,} tokens", quality, seconds)


def hidden_keys(models: Pair, tokenizer: Any, text: str, length: int, count: int) -> Row:
    """A number is planted at a random place in half to all of `length` tokens, and asked for."""
    tokens, rng, prompts = tokenizer(text, verbose=False).input_ids, random.Random(0), []
    for _ in range(count):
        size, key = rng.randint(length // 2, length - 192), str(rng.randint(10_000, 99_999))
        start = rng.randrange(len(tokens) - size)
        cut = start + rng.randrange(size)
        before, after = (
            tokenizer.decode(x) for x in (tokens[start:cut], tokens[cut : start + size])
        )
        prompt = f"{before}\nThe pass key is {key}. Remember it. {key} is the pass key.\n{after}"
        prompt += "\nWhat is the pass key? The pass key is"
        prompts.append((tokenizer(prompt, return_tensors="pt").to(DEVICE), key))
    found, seconds = in_turns(
        models,
        prompts,
        lambda model, x: model.generate(**x[0], max_new_tokens=8, do_sample=False)[0, -8:],
        lambda answer, x: x[1] in tokenizer.decode(answer),
    )
    both = sum(a and b for a, b in zip(*found, strict=True))
    quality = [f"{sum(found[0])} of {count}", f"{sum(found[1])}, {both} of them dense's"]
    return Row(f"keys found in up to {length:,} tokens", quality, seconds)


def read_audio(path: Path, rate: int) -> Tensor:
    with wave.open(str(path)) as file:
        if (file.getsampwidth(), file.getframerate()) != (2, rate):
            raise SystemExit(f"{path} must hold 16-bit samples at {rate} Hz")
        samples = torch.frombuffer(bytearray(file.readframes(-1)), dtype=torch.int16)
        return samples.view(-1, file.getnchannels()).float().mean(1) / 2**15


def edits(a: list[str], b: list[str]) -> int:
    """The fewest words to add, drop or change."""
    row = list(range(len(b) + 1))
    for i, word in enumerate(a):
        above, row = row, [i + 1]
        for j, other in enumerate(b):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def transcripts(models: Pair, name: str, paths: list[Path]) -> Row:
    processor = transformers.AutoProcessor.from_pretrained(name)
    rate, most = processor.feature_extractor.sampling_rate, processor.feature_extractor.n_samples
    clips = [clip for path in paths for clip in read_audio(path, rate).split(most)]
    texts, seconds = in_turns(
        models,
        [processor(x.numpy(), sampling_rate=rate, return_tensors="pt").to(DEVICE) for x in clips],
        lambda model, x: model.generate(**x)[0],
        lambda tokens, _: processor.decode(tokens, skip_special_tokens=True).split(),
    )
    differing = sum(edits(a, b) for a, b in zip(*texts, strict=True))
    quality = [f"{sum(map(len, texts[0]))} words", f"{differing} differ"]
    return Row(f"transcripts of {len(clips)} clips", quality, seconds)


def evaluate(name: str, options: argparse.Namespace) -> Iterator[Row]:
    config = transformers.AutoConfig.from_pretrained(name)
    dense = getattr(transformers, config.architectures[0]).from_pretrained(
        name, dtype=torch.float32, attn_implementation="sdpa"
    )
    dense = dense.to(DEVICE).eval()
    models = (
        dense,
        probsparse.convert(copy.deepcopy(dense), variant="blocks", factor=options.factor),
    )
    if dense.main_input_name == "input_features":
        if not options.audio:
            raise SystemExit(f"{name} is a speech model, so it needs --audio")
        yield transcripts(models, name, options.audio)
        return
    causal = dense.can_generate()
    if config.is_encoder_decoder or not (causal or type(dense).__name__.endswith("MaskedLM")):
        raise SystemExit(f"{name} is not a causal or masked language model, nor a speech model")
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    text = options.text.read_text(encoding="utf-8") if options.text else default_text()
    length = min(options.length, config.max_position_embeddings, tokenizer.model_max_length)
    yield perplexity(models, tokenizer, text, length, causal)
    if causal and options.keys:
        yield hidden_keys(models, tokenizer, text, length, options.keys)


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--text", type=Path, help="by default, Python's help topics")
    parser.add_argument("--audio", type=Path, action="append", help="a WAV file; repeatable")
    parser.add_argument("--length", type=int, default=8192, help="or the model's longest")
    parser.add_argument("--keys", type=int, default=0, help="how many hidden keys to ask for")
    parser.add_argument("--factor", type=int, default=5)
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    rows = (
        (name, task, *quality, f"{dense:.2f}", f"{dense / sparse:.2f}")
        for name in options.names
        for task, quality, (dense, sparse) in evaluate(name, options)
    )
    markdown.stream(["model", "", "dense", "blocks", "dense, s", "speed-up"], rows)


if __name__ == "__main__":
    main()
