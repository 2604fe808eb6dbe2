"""Windows, packed sequences, soft caps and sinks through each entry point."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import probsparse
from support import oracle
from support.cases import Case, with_gradients


def sdpa(*arguments, variant="blocks", **options):
    return probsparse.scaled_dot_product_attention(*arguments, variant=variant, **options)


def band(queries, keys, before, after, offset=0):
    distance = torch.arange(keys) - torch.arange(queries)[:, None] - offset
    return (distance >= -before) & (distance <= after)


@pytest.mark.parametrize("window", [(0, 0), (5, 9), (None, 3), (7, -1), (99, 99), (10**20, 0)])
@pytest.mark.parametrize(("queries", "causal"), [(70, False), (70, True), (9, False), (9, True)])
def test_a_short_window_is_torchs_attention_under_its_mask(window, queries, causal):
    tensors = Case(query_length=queries).tensors()
    before, after = (99 if x in (None, -1) else min(x, 99) for x in window)
    mask = band(queries, 70, before, 0 if causal else after, 0 if causal else 70 - queries)
    expected = with_gradients(lambda *x: F.scaled_dot_product_attention(*x, mask), *tensors)
    actual = with_gradients(lambda *x: sdpa(*x, is_causal=causal, window=window), *tensors)
    assert_close(actual, expected)
    assert_close(with_gradients(lambda *x: sdpa(*x, mask), *tensors), expected)


def test_a_short_window_takes_linear_work():
    def flops(length):
        with FlopCounterMode(display=False) as counter:
            sdpa(*torch.randn(3, 1, 1, length, 8), window=(64, 64))
        return counter.get_total_flops()

    assert flops(16_000) == 8 * flops(2000)


def test_a_mask_for_each_head_with_segments_a_cap_and_sinks():
    query, key, value = torch.randn(3, 2, 3, 4, 50, 8)
    mask = torch.stack([band(50, 50, 3 * head, head) for head in range(4)])
    ids, sinks = torch.randint(9, (2, 3, 50)).sort()[0], torch.randn(4)
    actual = sdpa(query, key, value, mask, segment_ids=ids, softcap=2, sinks=sinks)
    kept = mask & (ids[..., None, :, None] == ids[..., None, None, :])
    inputs = (x.flatten(0, 1) for x in (query, key, value, kept))
    assert_close(actual.flatten(0, 1), oracle.attend_masked(*inputs, 8**-0.5, 2, sinks))


@pytest.mark.parametrize("compiled", [False, True])
def test_a_converted_encoder_takes_its_own_mask_of_a_window(compiled):
    torch.compiler.reset()
    dense, x = nn.TransformerEncoderLayer(16, 2, 16, 0.0, batch_first=True), torch.randn(2, 60, 16)
    masks = ~band(60, 60, 20, 4), torch.arange(60) >= torch.tensor([[60], [50]])
    expected, sparse = dense(x, *masks), probsparse.convert(dense, variant="blocks")
    run = torch.compile(sparse, fullgraph=True, backend="aot_eager") if compiled else sparse
    assert_close(run(x, *masks)[:, :50], expected[:, :50])
    with pytest.raises(ValueError, match="variant='blocks'"):
        probsparse.convert(sparse, variant="standard")(x, *masks)


def test_the_weights_of_packed_sequences_stay_at_their_keys():
    module, x = (
        probsparse.ProbSparseAttention(8, 1, variant="blocks", factor=1),
        torch.randn(800, 8),
    )
    ids = torch.arange(800) >= 45
    weights = module(x, x, x, need_weights=True, attn_mask=ids != ids[:, None])[1]
    alone = module(*[x[45:]] * 3, need_weights=True)[1]
    assert_close(weights[45:], F.pad(alone, (45, 0)))


@pytest.mark.slow
def test_they_compile_whole_export_and_map():
    class Model(nn.Module):
        def forward(self, x, ids, sinks):
            options = {"window": (660, 0), "softcap": 5.0, "factor": 1, "is_causal": True}
            return sdpa(x, x.flip(3), x, segment_ids=ids, sinks=sinks, **options)

    def inputs(length):
        ids = (torch.arange(length) >= torch.tensor([[13], [200]])).int()
        return torch.randn(2, 3, length, 8).requires_grad_(), ids, torch.randn(3).requires_grad_()

    def results(function, x, ids, sinks):
        output = function(x, ids, sinks)
        return output, *torch.autograd.grad(output.square().sum(), (x, sinks))

    torch.compiler.reset()
    model, auto = Model(), torch.export.Dim.DYNAMIC
    exported = torch.export.export(model, inputs(700), dynamic_shapes=({2: auto}, {1: auto}, None))
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for given in (inputs(700), inputs(901)):
        expected = results(model, *given)
        assert_close(results(compiled, *given), expected, atol=1e-4, rtol=1e-4)
        assert_close(results(exported.module(), *given), expected, atol=1e-4, rtol=1e-4)
    x, ids, sinks = given
    each = torch.func.grad(lambda s, *item: model(*(y[None] for y in item), s).square().sum())
    found = torch.func.vmap(each, (None, 0, 0))(sinks.detach(), x.detach(), ids)
    assert_close(found.sum(0), expected[2], atol=1e-3, rtol=1e-4)


def test_the_gradient_of_the_sinks_refuses_a_second_derivative():
    x, sinks = torch.randn(1, 2, 9, 4), torch.randn(2, requires_grad=True)
    (first,) = torch.autograd.grad(sdpa(x, x, x, sinks=sinks).sum(), sinks, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.sum().backward()


@pytest.mark.parametrize("empty", ["batch", "heads", "query_length", "key_length"])
@pytest.mark.parametrize("before", [1, 5000])
def test_empty_inputs(empty, before):
    case = Case(**{"query_length": 5, empty: 0})
    options = {"window": (before, 1), "softcap": 2.0, "sinks": torch.ones(case.heads)}
    assert not any(x.any() for x in with_gradients(lambda *x: sdpa(*x, **options), *case.tensors()))


IDS = torch.arange(70).expand(2, -1) // 30
PATTERNS = [
    {"window": (3, 0)},
    {"segment_ids": IDS},
    {"softcap": 30.0},
    {"sinks": torch.zeros(2)},
    {"attn_mask": band(70, 70, 3, 3)},
]


@pytest.mark.parametrize("variant", ["standard", "informer"])
@pytest.mark.parametrize("options", PATTERNS, ids=lambda x: next(iter(x)))
def test_the_other_variants_refuse_them_and_name_this_one(variant, options):
    with pytest.raises(ValueError, match="variant='blocks' can"):
        sdpa(*Case().tensors()[:3], variant=variant, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 5}, "a pair"),
        ({"window": (-2, 0)}, "at least -1"),
        ({"window": (2.5, 0)}, "an integer"),
        ({"segment_ids": IDS % 2}, "one run"),
        ({"segment_ids": IDS.float()}, "integers"),
        ({"segment_ids": IDS[:1]}, r"must be \[2, 70\]"),
        ({"softcap": 0}, "softcap must be"),
        ({"softcap": torch.nan}, "softcap must be"),
        ({"sinks": torch.zeros(3)}, "one for each head"),
    ],
)
def test_bad_arguments_are_named(options, message):
    for function in (probsparse.probsparse_attention, sdpa):
        with pytest.raises((TypeError, ValueError), match=message):
            function(*Case().tensors()[:3], variant="blocks", **options)
