"""The blocks variant's windows, packed sequences, soft caps and sinks, on every backend."""

import dataclasses
import math
import random

import pytest
import torch
from torch.testing import assert_close

import probsparse
from probsparse import variants
from probsparse.blocks.selfcheck import Form
from probsparse.core import backends, intervals
from probsparse.core.options import Pattern
from support import oracle, targets
from support.cases import Case, assert_accurate, lay_out, with_gradients


@pytest.fixture(params=[name for name in targets.NAMES if name != "cuda"])
def target(request):
    with targets.activate(request.param) as active:
        yield active


def blocks(*inputs, factor=1, **options):
    return probsparse.probsparse_attention(*inputs, variant="blocks", factor=factor, **options)


def differentiated(function, tensors, sinks):
    sinks = None if sinks is None else sinks.detach().to(tensors[0]).requires_grad_()
    leaves = [x.detach().requires_grad_() for x in tensors[:3]]
    output = function(*leaves, sinks)
    leaves += [] if sinks is None else [sinks]
    return [x.detach().cpu() for x in (output, *torch.autograd.grad(output, leaves, tensors[3]))]


def check(case, device, diagonal, window, cap, has_sinks, group):
    """On whole numbers and a scale that is a power of 2, every backend has the same codes."""
    query, key, value, grad_output = case.tensors(device)
    query, key = (lay_out(x.round(), y) for x, y in zip((query, key), case.layouts, strict=False))
    tensors = query, key[:, ::group], value[:, ::group], grad_output
    scale = math.copysign(2.0 ** -(case.dim.bit_length() // 2), case.scale or 1)
    sinks = (
        torch.randn(case.heads, generator=case.generator(3)).mul(4).round() if has_sinks else None
    )
    pattern = intervals.restrict(Pattern(*case.masks(device), diagonal), query, key, window, None)

    def ours(query, key, value, sinks):
        wide = torch.promote_types(case.dtype, torch.float32)
        sinks = None if sinks is None else sinks.to(wide)[None]
        options = variants.options("blocks", case.dim, 1, scale, softcap=cap, sinks=sinks)
        return options.variant.attend(query, key, value, pattern, options)[0]

    def theirs(query, key, value, sinks):
        return oracle.attend_masked(query, key, value, kept, scale, cap, sinks)

    actual, tensors = differentiated(ours, tensors, sinks), [x.cpu() for x in tensors]
    kept = oracle.kept_keys(*tensors[:2], diagonal, *case.masks(), scale, 1, window, cap)
    exact, plain = (
        differentiated(theirs, [x.to(dtype) for x in tensors], sinks)
        for dtype in (torch.float64, case.dtype)
    )
    term, rows = 3 * math.sqrt(case.value_dim), math.sqrt(case.query_length)
    sizes = (None, term * abs(scale), term * abs(scale) * rows, None, term * rows)
    for name, *results in zip(("O", "dQ", "dK", "dV", "dS"), actual, exact, plain, sizes):  # noqa: B905
        assert_accurate(f"{name} of {case}, {diagonal}, {window}, {cap}", *results)


@pytest.mark.parametrize("batch", range(3))
def test_random_problems(target, batch):
    for seed in range(8 * batch, 8 * batch + (2 if target.simulated else 8)):
        case, rng = Case.random(100 + seed), random.Random(seed)
        queries, keys = rng.choice((1, 7, 16, 37)), rng.choice((33, 257, 700, 900))
        if target.backend == "triton" and case.dtype == torch.float64:
            case = dataclasses.replace(case, dtype=torch.float32)
        group = rng.choice((1, 1, 2))
        case = dataclasses.replace(
            case, query_length=queries, key_length=keys, heads=min(case.heads, 2) * group
        )
        window = rng.choice((0, 20, 511, 560, 700)), rng.choice((0, 3, 40))
        window = window if window[0] < keys - 1 else None
        diagonal, cap = keys - queries if case.causal else None, rng.choice((None, 2.0, 50.0))
        check(case, target.device, diagonal, window, cap, rng.random() < 0.5, group)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.slow_on("triton")
def test_a_long_window_is_picked_from(target, threads, causal):
    threads(2)
    queries = 18 if target.simulated else 150
    case = Case(1, 1, queries, 4500, 8, 5, key_padding="holes" if causal else None, seed=2)
    check(case, target.device, 4500 - queries if causal else None, (2200, 50), None, False, 1)


@pytest.mark.parametrize(
    "options",
    [
        {"is_causal": True},
        {"softcap": 3.0},
        {"is_causal": True, "window": (540, 0), "padded": True},
    ],
    ids=["causal", "capped", "padded window"],
)
@pytest.mark.slow_on("triton")
def test_a_packed_sequence_gives_the_rows_that_it_gives_alone(target, options):
    lengths = [[5, 701, 1, 30, 720, 43], [513, 512, 475]]
    if target.simulated:
        if len(options) == 1 and "is_causal" in options:
            pytest.skip("too slow in the interpreter")
        lengths = [[5, 517]]
    options, size = dict(options), sum(lengths[0])
    ids = torch.stack([torch.repeat_interleave(torch.tensor(x)) for x in lengths])
    padding = torch.rand(ids.shape) < 0.01 * options.pop("padded", False)
    tensors = Case(len(lengths), 1, size, size, 8, 8).tensors(target.device)
    tensors[1] += 3 * ids[:, None, :, None].to(target.device)  # each has a centre of its own

    def run(tensors, padding, **more):
        more["key_padding_mask"] = padding.to(target.device) if padding.any() else None
        return with_gradients(lambda *x: blocks(*x, **options, **more), *tensors)

    together = run(tensors, padding, segment_ids=(7 - ids).to(target.device))
    for item, row in enumerate(ids):
        for own in row == row.unique()[:, None]:
            alone = run([x[item : item + 1, :, own] for x in tensors], padding[item, own][None])
            assert_close(
                [x[item : item + 1, :, own] for x in together], alone, atol=1e-4, rtol=1e-4
            )


@pytest.mark.parametrize("before", [10, 600])
def test_a_nan_reaches_only_the_rows_that_see_it(target, before):
    query, key, value, _ = Case(1, 1, 20, 700).tensors(target.device)
    query[:], first = 0, 680 - before  # so the estimates are level, whatever the centre
    expected = blocks(query, key, value, window=(before, 0))
    key[:, :, :3], key[:, :, first + 2], value[:, :, first + 5, 1] = math.nan, math.nan, math.nan
    actual = blocks(query, key, value, window=(before, 0))
    assert actual[:, :, :3].isnan().all()
    assert actual[0, 0, 3:6].isnan().nonzero()[:, 1].tolist() == [1, 1, 1]
    assert torch.equal(actual[:, :, 6:], expected[:, :, 6:])


def test_a_soft_cap_counts_in_the_pick(target):
    """One key has nearly all the weight, until the cap levels it with keys in nine more blocks."""
    query, key = torch.ones(1, 1, 1, 2), torch.full((1, 1, 3200, 2), -60.0)
    key[0, 0, 320:640:32, 0], key[0, 0, 640, 0] = 200, 400
    value = torch.eye(100).repeat_interleave(32, 0)[None, None]
    inputs = [x.to(target.device) for x in (query, key, value)]
    assert_close(
        blocks(*inputs, softcap=10.0)[0, 0, 0, 10:21].cpu(),
        torch.full((11,), 1 / 11),
        atol=2e-3,
        rtol=0,
    )


@pytest.mark.parametrize("packed", [False, True])
def test_the_check_on_first_use_passes(target, packed):
    if target.backend == "reference" or (target.simulated and not packed):
        pytest.skip("it is the definition, or too slow in the interpreter")
    form = Form(queries=7, intervals=True, packed=packed, capped=packed)
    assert (
        backends.failure("blocks", target.backend, torch.device(target.device), form=form) is None
    )
