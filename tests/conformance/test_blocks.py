"""The blocks variant against the float64 oracle and known answers, on every backend."""

import dataclasses
import math
import random

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

import probsparse
from probsparse import backend_for, variants
from probsparse.blocks import layout, ops
from probsparse.blocks.calls import PickCall
from probsparse.core import tracing
from probsparse.core.options import Pattern, Summaries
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
    """On whole numbers and a scale that is a power of 2, every backend has the same codes."""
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
    # Over many keys the output is far smaller than the values, at whose size its sum is rounded.
    sizes = (1, term, term * math.sqrt(case.query_length), None)
    for name, *results in zip(("O", "dQ", "dK", "dV"), actual, exact, plain, sizes, strict=True):
        assert results[0].dtype == case.dtype
        assert_accurate(f"{name} of {case}, diagonal {diagonal}", *results)


@pytest.mark.parametrize("batch", range(3))
def test_random_problems(target, batch):
    for seed in range(8 * batch, 8 * batch + (2 if target.simulated else 8)):
        case, rng = Case.random(seed), random.Random(-seed)
        queries, keys = rng.choice((1, 7, 16, 37)), rng.choice((1, 33, 257, 300, 570, 700))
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
@pytest.mark.slow_on("triton")
def test_self_attention_in_several_chunks(target, threads, diagonal, padding):
    threads(2)
    if target.simulated and (diagonal, padding) != (0, None):
        pytest.skip("too slow in the interpreter")
    length = 300 if target.simulated else 700
    case = Case(1, 1, length, length, 8, 5, key_padding=padding, seed=2)
    check(case, target.device, diagonal)


@pytest.mark.parametrize(
    ("queries", "keys", "dim", "padding"), [(1, 4200, 24, "holes"), (3, 9001, 130, None)]
)
@pytest.mark.slow_on("triton")
def test_a_few_queries_share_a_long_scan_among_threads(
    target, threads, queries, keys, dim, padding
):
    threads(2)
    if target.simulated and queries > 1:
        pytest.skip("too slow in the interpreter")
    case = Case(1, 3, queries, keys, dim, 2, key_padding=padding, seed=1)
    check(case, target.device, keys - queries, factor=2, group=3)


def picks(query, key, device, factor=1, **pattern):
    query, key = query.to(device), key.to(device)
    order, reach, window = layout.lay_out(query, key, Pattern(**pattern))
    call = PickCall(query, key, order, reach, None, window, 1.0, factor, backend_for(query))
    return ops.pick(call, tracing.EAGER).cpu()


def test_the_count_follows_how_widely_the_weight_is_spread(target):
    """Of 250 blocks, one query looks at 1, one at 7, one at 40, and one evenly at all."""
    key = torch.zeros(1, 1, 8000, 4)
    for column, count in enumerate((1, 7, 40)):
        key[0, 0, 1000 : 1000 + 32 * count : 32, column] = 30
    found = picks(torch.eye(4)[None, None], key, target.device)[0, 0]
    one, seven, *many = ([x for x in row if x >= 0] for row in found.tolist())
    assert (one, seven) == ([0, 31], [0, *range(31, 38)])
    for (first, *drawn), among in zip(many, (range(31, 71), range(1, 250)), strict=True):
        assert first == 0
        assert 16 < len(drawn) < 20
        assert all(x % layout.BOOST_UNIT in among for x in drawn)
        counted = sum(2 ** (x // layout.BOOST_UNIT / 8) for x in drawn)
        assert counted == pytest.approx(len(among), rel=0.15)


def last_rows(query, key, value, device, factor=5):
    """Causal attention of queries that stand at the last keys, and dense attention's."""
    diagonal = key.shape[2] - query.shape[2]
    inputs = (x.to(device) for x in (query, key, value))
    options = {"variant": "blocks", "factor": factor}
    actual = attend_in_pattern(*inputs, Pattern(None, None, diagonal), **options)[0].cpu()
    mask = torch.ones(query.shape[2], key.shape[2], dtype=torch.bool).tril(diagonal)
    return actual, F.scaled_dot_product_attention(query, key, value, mask)


def error(actual, expected):
    return float((actual - expected).norm() / expected.norm())


@pytest.mark.parametrize("factor", [2, 5])
def test_weight_that_is_spread_thinly_is_counted(target, factor):
    """Half is on the first key. The values say whether a key is another, and a late one."""
    rows, length = (64, 4096) if target.simulated else (512, 16_384)
    query, key = torch.randn(1, 1, rows, 16) / 10, torch.randn(1, 1, length, 16) / 10
    query[..., 0], key[..., 0] = 1, 0
    key[:, :, 0, 0] = 4 * math.log(length)
    value = (torch.arange(length)[:, None] >= torch.tensor([1, length // 2])).float()[None, None]
    actual, expected = last_rows(query, key, value, target.device, factor)
    assert_close(expected.mean(2), torch.tensor([[[0.5, 0.25]]]), atol=0.01, rtol=0)
    assert_close(actual.mean(2), expected.mean(2), atol=0.03, rtol=0)


def test_a_larger_factor_is_more_exact(target):
    query, key, value = (torch.randn(1, 1, n, 16) for n in (16, 4000, 4000))
    errors = [error(*last_rows(2 * query, key, value, target.device, x)) for x in (1, 3, 8)]
    assert errors[0] > 1.5 * errors[1] > 3 * errors[2]


@pytest.mark.parametrize("gain", [100, 1 / 100])
def test_it_does_not_matter_how_a_model_scales_its_columns(target, gain):
    query, key, value = (torch.randn(1, 1, n, 64) for n in (16, 4000, 4000))
    gains = torch.where(torch.arange(64) < 4, gain, 1)
    assert error(*last_rows(4 * query * gains, key / gains, value, target.device)) < 0.05


@pytest.mark.parametrize("first", ["tiny", "repeated"])
def test_first_keys_that_are_unlike_the_rest_hide_nothing(target, first):
    query, key, value = (torch.randn(1, 1, n, 64) for n in (16, 4000, 4000))
    if first == "tiny":
        key[:, :, :32, :4] *= 1e-9
    else:  # as under rotary embeddings, where only the fast columns vary then
        key[:, :, :32, 16:] = key[:, :, :1, 16:].clone()
    assert error(*last_rows(4 * query, key, value, target.device)) < 0.06


def test_a_row_whose_scores_drown_in_rounding_keeps_more(target):
    """After the first block, the keys have a huge column that no query looks at."""
    query, key, value = (torch.randn(1, 1, n, 64) for n in (16, 3000, 3000))
    query[..., 0], key[:, :, 32:, 0] = 0, 3e4
    assert error(*last_rows(4 * query, key, value, target.device)) < 1e-3


def test_a_constant_column_or_a_huge_key_hides_nothing(target):
    query, key = torch.randn(1, 1, 1, 16), torch.randn(1, 1, 2000, 16)
    query[..., :2] = 0
    key[0, 0, 777] = 12 * query / query.square().sum()
    key[..., 0], key[0, 0, 778, 1] = 1e4, 1e6
    assert 777 // 32 in picks(query, key, target.device)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_key_that_is_not_finite_is_picked_beside_the_best(target, value):
    query, key = torch.ones(1, 1, 1, 4), torch.zeros(1, 1, 1000, 4)
    key[0, 0, 300], key[0, 0, 600, 2], key[0, 0, 999, 1] = 10, value, value
    assert picks(query, key, target.device)[0, 0, 0, :5].tolist() == [0, 9, 18, 31, -1]


def test_summaries_give_the_same_rows_as_keys_are_added_and_the_padding_changes(target):
    query, key, value, _ = Case(2, 1, 1, 700).tensors(target.device)
    key[:, :, :40] += 9
    summaries, options = Summaries(712), {"variant": "blocks", "factor": 1}
    for length, padded in [(600, 0), (601, 0), (670, 0), (671, 40), (650, 40)]:
        padding = (torch.arange(length) < torch.tensor([[0], [padded]])).to(target.device)
        inputs = 3 * query, key[:, :, :length], value[:, :, :length]
        inputs += (Pattern(None, padding, length - 1),)
        actual, _ = attend_in_pattern(*inputs, summaries=summaries, **options)
        assert torch.equal(actual, attend_in_pattern(*inputs, **options)[0])
        assert summaries.keys == (0 if target.backend == "reference" else length)


@pytest.mark.parametrize("causal", [False, True])
def test_with_every_block_kept_it_is_dense_attention(target, causal):
    tensors = Case(1, 2, 100, 100).tensors(target.device)
    assert_close(
        with_gradients(lambda *x: blocks(*x, is_causal=causal), *tensors),
        with_gradients(lambda *x: F.scaled_dot_product_attention(*x, is_causal=causal), *tensors),
    )


@pytest.mark.parametrize("later", [5.0, math.nan])
def test_nothing_later_changes_a_bit(target, later):
    query, key, value, _ = Case(1, 1, 40, 720).tensors(target.device)
    options = {"variant": "blocks", "factor": 1, "dropout_p": 0.0}
    before, _ = attend_in_pattern(query, key, value, Pattern(None, None, 680), **options)
    query[:, :, 21:], key[:, :, 701:], value[:, :, 701:] = later, later, later
    after, _ = attend_in_pattern(query, key, value, Pattern(None, None, 680), **options)
    assert torch.equal(before[:, :, :21], after[:, :, :21])
    assert after[:, :, 21:].isnan().all() == math.isnan(later)


@pytest.mark.parametrize("causal", [False, True])
def test_a_padded_item_equals_the_item_alone(target, causal):
    if target.simulated:
        pytest.skip("too slow in the interpreter; the random problems have padding")
    tensors = Case(3, 2, 900, 900).tensors(target.device)
    padding = torch.rand(3, 900) < 0.2
    padding[0], padding[1] = torch.arange(900) < 77, torch.arange(900) >= 810
    padding = padding.to(target.device)
    masks = {"key_padding_mask": padding, "query_padding_mask": padding}
    with_nan = [x.masked_fill(padding[:, None, :, None], math.nan) for x in tensors]
    together = with_gradients(lambda *x: blocks(*x, is_causal=causal, **masks), *with_nan)
    for i, hidden in enumerate(padding.cpu()):
        item = (x[i : i + 1, :, ~hidden] for x in tensors)
        alone = with_gradients(lambda *x: blocks(*x, is_causal=causal), *item)
        assert_close([x[i : i + 1, :, ~hidden] for x in together], alone)
        assert all((x[i, :, hidden] == 0).all() for x in together)


def test_a_lone_key_with_half_of_the_weight_is_found_anywhere(target):
    queries, length = 16, 4096 if target.simulated else 262_144
    query, key = torch.randn(1, 1, queries, 64) / 8, torch.randn(1, 1, length, 64)
    place = torch.randperm(length)[:queries]
    others = (query @ key.mT).logsumexp(3, keepdim=True)
    key[:, :, place] = query * others / query.square().sum(3, keepdim=True)
    assert (picks(query, key, target.device, 5)[0, 0] == place[:, None] // 32).any(1).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dropout_matches_the_reference(target, dtype):
    case = Case(2, 1, 20, 1000, key_padding="holes", dtype=dtype)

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
