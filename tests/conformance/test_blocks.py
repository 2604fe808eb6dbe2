"""The blocks variant against the float64 oracle and known answers, on every backend."""

import dataclasses
import math
import random

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

import probsparse
from probsparse import variants
from probsparse.core.options import Pattern
from support import oracle, targets
from support.cases import Case, assert_accurate, lay_out, with_gradients


@pytest.fixture(params=[name for name in targets.NAMES if name != "cuda"])
def target(request):
    with targets.activate(request.param) as active:
        yield active


def blocks(*inputs, factor=1, **options):
    return probsparse.probsparse_attention(*inputs, variant="blocks", factor=factor, **options)


def attend_in_pattern(query, key, value, pattern, **given):
    options = variants.options(head_dim=query.shape[3], **given)
    return options.variant.attend(query, key, value, pattern, options)


def check(case, device, diagonal, factor=1, group=1):
    """On whole numbers and a scale that is a power of 2, estimates are exact and ties are true."""
    query, key, value, grad_output = case.tensors(device)
    query, key = (
        lay_out(x.round(), how) for x, how in zip((query, key), case.layouts, strict=False)
    )
    tensors = query, key[:, ::group], value[:, ::group], grad_output
    scale = math.copysign(2.0 ** -(case.dim.bit_length() // 2), case.scale or 1)
    options = {"variant": "blocks", "factor": factor, "scale": scale, "dropout_p": 0.0}
    pattern = Pattern(*case.masks(device), diagonal)
    actual = with_gradients(lambda *x: attend_in_pattern(*x, pattern, **options)[0], *tensors)

    tensors = [x.cpu() for x in tensors]
    kept = oracle.kept_keys(*tensors[:2], diagonal, *case.masks(), scale, factor)
    exact, plain = (
        with_gradients(
            lambda *x: oracle.attend_masked(*x, kept, scale), *(x.to(dtype) for x in tensors)
        )
        for dtype in (torch.float64, case.dtype)
    )
    term = 3 * math.sqrt(case.value_dim) * abs(scale)
    sizes = (None, term, term * math.sqrt(case.query_length), None)
    for name, *results in zip(("O", "dQ", "dK", "dV"), actual, exact, plain, sizes, strict=True):
        assert results[0].dtype == case.dtype
        assert_accurate(f"{name} of {case}, diagonal {diagonal}", *results)


@pytest.mark.parametrize("batch", range(3))
def test_random_problems(target, batch):
    for seed in range(8 * batch, 8 * batch + (2 if target.simulated else 8)):
        case, rng = Case.random(seed), random.Random(-seed)
        queries, keys = rng.choice((1, 7, 16, 37)), rng.choice((1, 33, 257, 300, 470, 700))
        if target.backend == "triton" and case.dtype == torch.float64:
            case = dataclasses.replace(case, dtype=torch.float32)
        group = rng.choice((1, 1, 2))
        case = dataclasses.replace(
            case, query_length=queries, key_length=keys, heads=min(case.heads, 2) * group
        )
        diagonal = rng.choice((keys - queries, keys - queries, keys // 2, -3))
        check(case, target.device, diagonal if case.causal else None, rng.choice((1, 1, 2)), group)


@pytest.mark.parametrize(
    ("diagonal", "padding"), [(0, None), (0, "left"), (None, None), (None, "holes")]
)
def test_self_attention_in_several_chunks(target, threads, diagonal, padding):
    threads(2)
    if target.simulated and (diagonal, padding) != (0, None):
        pytest.skip("too slow in the interpreter")
    length = 300 if target.simulated else 470
    case = Case(1, 1, length, length, 8, 5, key_padding=padding, seed=2)
    check(case, target.device, diagonal)


@pytest.mark.parametrize(("keys", "diagonal"), [(8_234, 8_214), (10_001, None), (140_000, None)])
def test_the_search_down_the_tree(target, keys, diagonal):
    """The first case crosses from a search of all blocks to one of their groups."""
    if target.simulated and diagonal is None:
        pytest.skip("too slow in the interpreter")
    case = Case(1, 1, 16 if diagonal else 3, keys, 4, 2, seed=1)
    query, key, value, _ = case.tensors(target.device)
    options = {"variant": "blocks", "factor": 2, "dropout_p": 0.0}
    actual, _ = attend_in_pattern(query, key, value, Pattern(None, None, diagonal), **options)
    query, key, value = (x.cpu().double() for x in (query, key, value))
    kept = oracle.kept_keys(query, key, diagonal, None, None, 0.5, 2)
    assert_close(actual.cpu(), oracle.attend_masked(query, key, value, kept, 0.5).float())


@pytest.mark.parametrize("causal", [False, True])
def test_with_every_block_kept_it_is_dense_attention(target, causal):
    tensors = Case(1, 2, 100, 100).tensors(target.device)
    assert_close(
        with_gradients(lambda *x: blocks(*x, is_causal=causal), *tensors),
        with_gradients(lambda *x: F.scaled_dot_product_attention(*x, is_causal=causal), *tensors),
    )


@pytest.mark.parametrize("later", [5.0, math.nan])
def test_nothing_later_changes_a_bit(target, later):
    query, key, value, _ = Case(1, 1, 40, 400).tensors(target.device)
    options = {"variant": "blocks", "factor": 1, "dropout_p": 0.0}
    before, _ = attend_in_pattern(query, key, value, Pattern(None, None, 360), **options)
    query[:, :, 21:], key[:, :, 381:], value[:, :, 381:] = later, later, later
    after, _ = attend_in_pattern(query, key, value, Pattern(None, None, 360), **options)
    assert torch.equal(before[:, :, :21], after[:, :, :21])
    assert after[:, :, 21:].isnan().all() == math.isnan(later)


@pytest.mark.parametrize("causal", [False, True])
def test_a_padded_item_equals_the_item_alone(target, causal):
    if target.simulated:
        pytest.skip("too slow in the interpreter; the random problems have padding")
    tensors = Case(3, 2, 500, 500).tensors(target.device)
    padding = torch.rand(3, 500) < 0.2
    padding[0], padding[1] = torch.arange(500) < 77, torch.arange(500) >= 410
    padding = padding.to(target.device)
    masks = {"key_padding_mask": padding, "query_padding_mask": padding}
    with_nan = [x.masked_fill(padding[:, None, :, None], math.nan) for x in tensors]
    together = with_gradients(lambda *x: blocks(*x, is_causal=causal, **masks), *with_nan)
    for i, hidden in enumerate(padding.cpu()):
        item = (x[i : i + 1, :, ~hidden] for x in tensors)
        alone = with_gradients(lambda *x: blocks(*x, is_causal=causal), *item)
        assert_close([x[i : i + 1, :, ~hidden] for x in together], alone)
        assert all((x[i, :, hidden] == 0).all() for x in together)


def test_a_passage_is_found_anywhere_in_65536_keys(target):
    starts = [45, 511 - 15, 20_000, 32_768 - 7, 50_011, 65_536 - 32][
        :: 5 if target.simulated else 1
    ]
    query = torch.randn(1, 1, len(starts), 32)
    key, value = torch.randn(1, 1, 65_536, 32), torch.zeros(1, 1, 65_536, len(starts))
    for i, start in enumerate(starts):
        key[0, 0, start : start + 32] += 3 * query[0, 0, i]
        value[0, 0, start : start + 32, i] = 1
    output = blocks(*(x.to(target.device) for x in (query, key, value)), factor=5)
    assert (output[0, 0].diagonal() > 0.99).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dropout_matches_the_reference(target, dtype):
    case = Case(2, 1, 20, 400, key_padding="holes", dtype=dtype)

    def run(device, dtype):
        options = {"key_padding_mask": case.masks(device)[1], "generator": case.generator(4)}
        tensors = (x.to(dtype) for x in case.tensors(device))
        return with_gradients(lambda *x: blocks(*x, dropout_p=0.3, **options), *tensors)

    actual = run(target.device, dtype)
    with probsparse.use_backend("reference"):
        exact, plain = run("cpu", torch.float64), run("cpu", dtype)
    for name, *results in zip(("O", "dQ", "dK", "dV"), actual, exact, plain, strict=True):
        assert_accurate(name, *results)


@pytest.mark.parametrize("empty", ["batch", "heads", "query_length", "key_length"])
def test_empty_inputs(target, empty):
    tensors = Case(**{"query_length": 5, empty: 0}).tensors(target.device)
    results = with_gradients(blocks, *tensors)
    assert [x.shape for x in results] == [tensors[i].shape for i in (3, 0, 1, 2)]
    assert not any(x.any() for x in results)
