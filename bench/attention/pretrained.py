"""Quality beside speed for pretrained models under variant="blocks", with no training.

`python -m bench.attention.pretrained NAME ... [--text FILE] [--length N] [--task TASK]`

A language model is scored on the text, a speech model on `--audio`, a vision model on `--image`.
Each is loaded from the Hugging Face hub or a folder. It takes turns with a copy that runs our exact
kernel, and with one that runs the drop-in.
"""

import argparse
import copy
import math
import statistics
import time
import wave
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from torch import Tensor
from torch.nn import functional as F

import probsparse
from bench import markdown, rows
from bench.attention import activations, generation, retrieval
from bench.attention.contenders import DEVICE
from probsparse.blocks.layout import LARGEST_FACTOR

_LEAST_SECONDS = 5  # Short inputs are timed again until this much time has passed.
_FEWEST_TURNS = 2  # so that no time rests on one run
_TASKS = ("perplexity", "retrieval", "generation")


class Models(NamedTuple):
    sdpa: Any
    exact: Any
    blocks: Any


class Row(NamedTuple):
    task: str
    dense: str
    blocks: str
    seconds: Sequence[float | None] = ()  # of each of the Models


def default_text() -> str:
    """Returns the help topics that ship with Python.

    They quote each other, so a paragraph is kept once.
    """
    paragraphs = dict.fromkeys(x for name in sorted(topics) for x in topics[name].split("\n\n"))
    return " ".join(" ".join(paragraphs).split())


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def in_turns(
    models: Models,
    inputs: list[Any],
    run: Callable[[Any, Any], Any],
    score: Callable[[Any, Any], Any],
) -> tuple[list[list[Any]], list[float]]:
    """Returns the scores of SDPA and of the drop-in, one for each input, and each model's median
    time."""
    scores: list[list[Any]] = [[] for _ in models]
    times: list[list[float]] = [[] for _ in models]
    turn = 0
    while turn < max(len(inputs), _FEWEST_TURNS) or sum(times[0]) < _LEAST_SECONDS:
        for i in (0, 1, 2) if turn % 2 else (2, 1, 0):
            output, seconds = timed(run, models[i], inputs[turn % len(inputs)])
            times[i].append(seconds)
            if turn < len(inputs) and i != 1:
                scores[i].append(score(output, inputs[turn]))
            del output
        turn += 1
    return scores[::2], [statistics.median(x) for x in times]


def divergence(dense: Tensor, ours: Tensor) -> Row:
    """Compares two models, from the logarithms of the predictions."""
    mean = F.kl_div(ours, dense, reduction="batchmean", log_target=True).clamp(min=0)
    agreement = (ours.argmax(1) == dense.argmax(1)).float().mean()
    return Row("KL divergence; same top token", "", f"{mean:.5f}; {agreement:.1%}")


def attention_error(models: Models, x: Tensor) -> Row:
    errors = activations.errors(models.blocks, x) or [0.0]
    found = f"{statistics.mean(errors):.1%}; {max(errors):.1%}"
    return Row("attention's error: mean; worst layer", "", found)


def predictions(
    models: Models, tokenizer: Any, text: str, length: int, causal: bool
) -> Iterator[Row]:
    """Scores the predictions of the second half of each window, or of a masked seventh of it, on
    about 16,384 tokens in all."""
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

    def score(logits: Tensor, x: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        """Returns the losses, and the last predictions. All of them would take gigabytes."""
        logits, wanted = logits[x[1] >= 0].float(), x[1][x[1] >= 0]
        last = logits[-length // 8 :].log_softmax(1)
        return F.cross_entropy(logits, wanted, reduction="none"), last

    scores, seconds = in_turns(
        models,
        list(zip(windows.to(DEVICE), labels.to(DEVICE), strict=True)),
        lambda model, x: model(x[0][None]).logits[0],
        score,
    )
    losses, (dense, ours) = ([torch.cat([x[i] for x in own]) for own in scores] for i in (0, 1))
    quality = [f"{x.mean().exp():.3f}" for x in losses]
    name = f"{'' if causal else 'masked '}perplexity at {length:,} tokens"
    yield Row(name, quality[0], quality[1], seconds)
    yield divergence(dense, ours)
    yield attention_error(models, windows[:1].to(DEVICE))


def answers(models: Models, tokenizer: Any, text: str, length: int, texts: int) -> Iterator[Row]:
    """Scores the answers to questions on facts in a long text.

    Dense is the exact kernel, since SDPA would take minutes. The time is that of reading.
    """
    kinds: list[str] = []
    found: list[list[bool]] = [[], []]
    seconds = [0.0, 0.0]
    for seed in range(texts):
        prompt, questions = retrieval.haystack(tokenizer, text, length, seed)
        kinds += (x.kind for x in questions)
        for i, model in enumerate(models[1:]):
            cache, taken = timed(retrieval.read, model, prompt)
            seconds[i] += taken / texts
            found[i] += (retrieval.found(model, tokenizer, cache, x) for x in questions)
    for kind in retrieval.KINDS:
        dense, ours = ([x for x, y in zip(own, kinds, strict=True) if y == kind] for own in found)
        both = sum(map(min, dense, ours))
        quality = f"{sum(dense)} of {len(dense)}", f"{sum(ours)}, {both} of them dense's"
        yield Row(f"{kind}, in {length:,} tokens", *quality, [None, *seconds])


def cosines(models: Models, inputs: list[Any], run: Callable[[Any, Any], Tensor], of: str) -> Row:
    (dense, ours), seconds = in_turns(models, inputs, run, lambda x, _: x.float())
    found = F.cosine_similarity(torch.cat(dense), torch.cat(ours))
    return Row(f"cosine of {of}", "", f"{found.mean():.4f}, at worst {found.min():.4f}", seconds)


def sentences(models: Models, tokenizer: Any, text: str, length: int) -> Row:
    """Scores a text encoder without a head, on batches of 8."""
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, device=DEVICE)
    batches = list(tokens.unfold(0, length, length)[:32].split(8))
    name = f"the mean vector at {length:,} tokens"
    return cosines(models, batches, lambda model, x: model(x)[0].mean(1), name)


def images(models: Models, paths: list[Path], length: int) -> Iterator[Row]:
    """Scores an image encoder.

    Each image is resized to about `length` patches, and normalised as for ImageNet.
    """
    from PIL import Image

    patches = math.isqrt(length)
    side, like = patches * models.sdpa.config.patch_size, next(models.sdpa.parameters())
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    pixels = (np.array(Image.open(x).convert("RGB").resize((side, side))) for x in paths)
    inputs = [((torch.tensor(x) / 255 - mean) / deviation).movedim(2, 0).to(like) for x in pixels]
    name = f"the CLS vector at {patches**2 + 1:,} tokens"
    yield cosines(models, inputs, lambda model, x: model(x[None])[0][:, 0], name)
    yield attention_error(models, inputs[0][None])


def read_audio(path: Path, rate: int) -> Tensor:
    with wave.open(str(path)) as file:
        if (file.getsampwidth(), file.getframerate()) != (2, rate):
            raise SystemExit(f"{path} must hold 16-bit samples at {rate} Hz")
        samples = torch.frombuffer(bytearray(file.readframes(-1)), dtype=torch.int16)
        return samples.view(-1, file.getnchannels()).float().mean(1) / 2**15


def edits(a: list[str], b: list[str]) -> int:
    """Returns the fewest words to add, drop or change."""
    row = list(range(len(b) + 1))
    for i, word in enumerate(a):
        above, row = row, [i + 1]
        for j, other in enumerate(b):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def transcripts(models: Models, name: str, paths: list[Path]) -> Iterator[Row]:
    """Scores a speech model with a decoder, such as Whisper."""
    processor, like = (
        transformers.AutoProcessor.from_pretrained(name),
        next(models.sdpa.parameters()),
    )
    rate, most = processor.feature_extractor.sampling_rate, processor.feature_extractor.n_samples
    clips = [clip.numpy() for path in paths for clip in read_audio(path, rate).split(most)]
    features = (processor(x, sampling_rate=rate, return_tensors="pt").input_features for x in clips)
    inputs = [x.to(like) for x in features]
    yield cosines(models, inputs, lambda model, x: model.get_encoder()(x)[0].mean(1), "the encoder")
    texts, seconds = in_turns(
        models,
        inputs,
        lambda model, x: model.generate(x)[0],
        lambda tokens, _: processor.decode(tokens, skip_special_tokens=True).split(),
    )
    differing = sum(edits(a, b) for a, b in zip(*texts, strict=True))
    quality = f"{sum(map(len, texts[0]))} words", f"{differing} differ"
    yield Row(f"transcripts of {len(clips)} clips", *quality, seconds)


def letters(models: Models, name: str, paths: list[Path]) -> Iterator[Row]:
    """Scores a speech encoder that predicts a letter for each frame, such as wav2vec 2.0."""
    extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
    rate, like = extractor.sampling_rate, next(models.sdpa.parameters())
    clips = (read_audio(x, rate).numpy() for x in paths)
    inputs = [extractor(x, sampling_rate=rate, return_tensors="pt").input_values for x in clips]
    inputs = [x.to(like) for x in inputs]
    found, seconds = in_turns(
        models, inputs, lambda model, x: model(x).logits[0], lambda x, _: x.float().log_softmax(1)
    )
    row = divergence(*map(torch.cat, found))
    yield row._replace(task=f"{row.task}, at {len(found[0][0]):,} frames", seconds=seconds)
    yield attention_error(models, inputs[0])


def evaluate(name: str, options: argparse.Namespace) -> Iterator[Row]:
    config = transformers.AutoConfig.from_pretrained(name)
    dense = getattr(transformers, config.architectures[0]).from_pretrained(
        name, dtype=getattr(torch, options.dtype), attn_implementation="sdpa"
    )
    dense = dense.to(DEVICE).eval()
    copies = (
        probsparse.convert(copy.deepcopy(dense), factor=x) for x in (LARGEST_FACTOR, options.factor)
    )
    models = Models(dense, *copies)
    if dense.main_input_name in ("input_features", "input_values"):
        if not options.audio:
            raise SystemExit(f"{name} is a speech model, so it needs --audio")
        speech = letters if dense.main_input_name == "input_values" else transcripts
        yield from speech(models, name, options.audio)
        return
    if dense.main_input_name == "pixel_values":
        if not options.image:
            raise SystemExit(f"{name} is a vision model, so it needs --image")
        yield from images(models, options.image, options.length or 4096)
        return
    causal = dense.can_generate()
    if config.is_encoder_decoder:
        raise SystemExit(f"{name} has an encoder and a decoder, and is no speech model")
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    text = options.text.read_text(encoding="utf-8") if options.text else default_text()
    length = options.length or min(8192, config.max_position_embeddings, tokenizer.model_max_length)
    if not (causal or type(dense).__name__.endswith("MaskedLM")):
        yield sentences(models, tokenizer, text, length)
        return
    tasks = set(options.task or ["perplexity"])
    if options.keys:
        tasks.add("retrieval")
    if "perplexity" in tasks:
        yield from predictions(models, tokenizer, text, length, causal)
    if causal and "retrieval" in tasks:
        yield from answers(models, tokenizer, text, length, max(-(-options.keys // 28), 1))
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, device=DEVICE)
    if len(tokens) < length + 64:
        raise SystemExit(f"the text has {len(tokens)} tokens, and {length + 64} are needed")
    if causal and "generation" in tasks:
        seconds = generation.seconds(*models, tokens, length)
        yield Row(f"a generated token after {length:,}", "", "", seconds)


HEADER = ["model", "", "dense", "blocks", "over SDPA", "over our exact kernel", "blocks, s"]


def cells(record: dict[str, Any]) -> list[str]:
    name = record["model"].split("/")[-1] + (", bfloat16" if record["dtype"] == "bfloat16" else "")
    name += f", factor {record['factor']}" if record["factor"] != 5 else ""
    *rivals, ours = record["seconds"] or (None, None, None)
    gains = (f"{x / ours:.2f}" if x else "" for x in rivals)
    seconds = f"{ours:.3g}" if ours else ""
    return [name, record["task"], record["dense"], record["blocks"], *gains, seconds]


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--text", type=Path, help="by default, Python's help topics")
    parser.add_argument("--audio", type=Path, action="append", help="a WAV file; repeatable")
    parser.add_argument("--image", type=Path, action="append", help="repeatable")
    parser.add_argument("--length", type=int, help="by default 8,192, or the model's longest")
    parser.add_argument("--task", choices=_TASKS, action="append", help="repeatable")
    parser.add_argument("--keys", type=int, default=0, help="retrieval questions, 28 to a text")
    parser.add_argument("--dtype", choices=("float32", "bfloat16", "float16"), default="float32")
    parser.add_argument("--factor", type=int, default=5)
    parser.add_argument("--results", type=Path, default=Path("build/bench/pretrained.jsonl"))
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()

    def records() -> Iterator[dict[str, Any]]:
        for name in options.names:
            for row in evaluate(name, options):
                record = {"model": name, "dtype": options.dtype, "factor": options.factor}
                rows.append(options.results, record := record | row._asdict())
                yield record

    markdown.stream(HEADER, map(cells, records()))


if __name__ == "__main__":
    main()
