"""The blocks variant's log sums and exact keys, on every backend."""

import math

import pytest
import torch
from torch.testing import assert_close

import probsparse
from support import oracle, targets
from support.cases import Case, with_gradients


@pytest.fixture(params=[name for name in targets.NAMES if name != "cuda"])
def target(request):
    with targets.activate(request.param) as active:
        yield active


def blocks(*inputs, **options):
    return probsparse.probsparse_attention(*inputs, variant="blocks", factor=1, **options)


def merged(query, key, value, attention=blocks, **options):
    parts = zip(key.chunk(3, 2), value.chunk(3, 2), strict=True)
    outputs, sums = zip(
        *(attention(query, *x, return_lse=True, **options) for x in parts), strict=True
    )
    return (torch.stack(outputs) * torch.stack(sums).softmax(0)[..., None]).sum(0)


@pytest.mark.parametrize("cap", [None, 2.0])
def test_merged_parts_are_the_whole_and_have_its_gradients(target, cap):
    tensors = Case(1, 2, 9, 200).tensors(target.device)
    assert_close(
        with_gradients(lambda *x: merged(*x, softcap=cap), *tensors),
        with_gradients(lambda *x: blocks(*x, softcap=cap), *tensors),
    )


@pytest.mark.slow_on("triton")
def test_the_log_sum_counts_what_was_sampled_and_the_sinks(target):
    query, key, value, _ = Case(1, 2, 9, 1500, 16).tensors(target.device)
    query, key, sinks = query.round(), key.round(), query.new_tensor([0.0, 9.0])
    padding = (torch.arange(9) == 3)[None]
    kept = oracle.kept_keys(query.cpu(), key.cpu(), None, padding, None, 0.25, 1)
    assert kept.max() > 1

    def ours(query, key, sinks):
        options = {"query_padding_mask": padding.to(target.device), "return_lse": True}
        assert blocks(query, key, value, **options)[1][0, 0, 3] == -math.inf
        output, sums = blocks(query, key, value, sinks=sinks, **options)
        options["return_lse"] = False
        assert_close(output, blocks(query, key, value, sinks=sinks, **options))
        return sums

    def theirs(query, key, sinks):
        return (((query @ key.mT / 4).exp() * kept.to(query)).sum(3) + sinks[:, None].exp()).log()

    tensors = query, key, sinks, torch.randn(1, 2, 9, device=target.device)
    assert_close(with_gradients(ours, *tensors), with_gradients(theirs, *tensors))


def test_both_options_under_compile_and_torch_func():
    *tensors, given = Case(1, 2, 9, 3000).tensors("cpu")

    def attend(*x):
        return merged(*x, exact_keys=slice(-99, None))

    expected = with_gradients(attend, *tensors, given)
    compiled = torch.compile(attend, backend="aot_eager", fullgraph=True)
    assert_close(with_gradients(compiled, *tensors, given), expected)
    assert_close(torch.func.vjp(attend, *tensors)[1](given), tuple(expected[1:]))


@pytest.mark.parametrize("named", [slice(500, 630), slice(-70, None), slice(None)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"is_causal": True, "key_padding_mask": (torch.arange(1800) % 9 == 4)[None]},
        {"is_causal": True, "window": (1000, 0)},
        {"segment_ids": (torch.arange(1800) >= 555).int()[None]},
    ],
    ids=["plain", "padded", "window", "packed"],
)
def test_exact_keys_count_once_in_every_row_that_sees_them(named, options):
    """All scores are equal, and each key has its own value column, so a row is its weights."""
    zeros, column = torch.zeros(1, 1, 1800, 4), torch.arange(0, 1800, 9)
    value = (torch.arange(1800)[:, None] == column).float()[None, None]
    output, sums = blocks(zeros, zeros, value, exact_keys=named, return_lse=True, **options)
    seen = (
        probsparse.probsparse_attention(zeros, zeros, value, variant="blocks", factor=99, **options)
        > 0
    )
    counts, inside = output * sums.exp()[..., None], torch.isin(column, torch.arange(1800)[named])
    assert_close(counts[..., inside], seen[..., inside].float())
    assert not counts[~seen].any()

    # The blocks that hold none of them are as they were.
    output, sums = blocks(zeros, zeros, value, return_lse=True, **options)
    far = (column[:, None] - column[inside]).abs().amin(1) > 50
    assert_close(counts[..., far], (output * sums.exp()[..., None])[..., far])
    assert (output * sums.exp()[..., None]).max() > 1.2  # so blocks were sampled


@pytest.mark.parametrize("option", [{"return_lse": True}, {"exact_keys": slice(3)}])
def test_the_other_variants_refuse_them(option):
    with pytest.raises((ValueError, NotImplementedError), match="blocks"):
        probsparse.probsparse_attention(*torch.randn(3, 1, 1, 40, 8), **option)


@pytest.mark.parametrize("keys", [(0, 5), slice(0, 9, 2)])
def test_exact_keys_are_one_run(keys):
    with pytest.raises(TypeError, match="slice without a step"):
        blocks(*torch.randn(3, 1, 1, 40, 8), exact_keys=keys)
