import math
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from probsparse import ProbSparseAttention

CONSTRUCTIONS = [
    {},
    {"batch_first": True},
    {"bias": False},
    {"kdim": 5, "vdim": 7},
    {"add_bias_kv": True},
    {"add_zero_attn": True, "add_bias_kv": True, "batch_first": True},
]


def causal_mask(length):
    return torch.ones(length, length, dtype=torch.bool).triu(1)


def additive(mask):
    return torch.zeros(mask.shape).masked_fill(mask, -math.inf)


@pytest.mark.parametrize("options", CONSTRUCTIONS)
def test_it_starts_from_the_weights_that_torch_would(options):
    torch.manual_seed(1)
    theirs = nn.MultiheadAttention(12, 3, **options).state_dict()
    torch.manual_seed(1)
    assert_close(ProbSparseAttention(12, 3, **options).state_dict(), theirs, rtol=0, atol=0)


@pytest.mark.parametrize("options", CONSTRUCTIONS)
@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize("masks", ["none", "padding", "float padding", "causal", "float causal"])
def test_with_every_query_active_it_is_multihead_attention(options, batched, masks):
    theirs = nn.MultiheadAttention(12, 3, **options)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter, std=0.3)
    ours = ProbSparseAttention(12, 3, **options, factor=99)
    ours.load_state_dict(theirs.state_dict())

    def sequence(length, width):
        x = torch.randn(2, length, width)
        return x[1] if not batched else x if theirs.batch_first else x.transpose(0, 1)

    keys = 20 if "causal" in masks else 31
    inputs = sequence(20, 12), sequence(keys, theirs.kdim), sequence(keys, theirs.vdim)
    padding = torch.arange(keys) >= torch.tensor([[keys], [13]])
    padding = padding if batched else padding[1]
    call = {
        "none": {},
        "padding": {"key_padding_mask": padding},
        "float padding": {"key_padding_mask": additive(padding)},
        "causal": {"attn_mask": causal_mask(20)},
        "float causal": {"attn_mask": additive(causal_mask(20)), "is_causal": True},
    }[masks]
    for average in (True, False):
        call |= {"need_weights": True, "average_attn_weights": average}
        assert_close(ours(*inputs, **call), theirs(*inputs, **call))
    assert ours(*inputs)[1] is None


@pytest.mark.parametrize("causal", [False, True])
def test_the_weights_are_those_that_were_used(causal):
    module = ProbSparseAttention(8, 1, dropout=0.3, bias=False, batch_first=True)
    x = torch.randn(2, 60, 8)
    output, weights = module(x, x, x, need_weights=True, is_causal=causal)
    assert_close(output, module.out_proj(weights @ x @ module.in_proj_weight[16:].T))


@pytest.mark.parametrize("training", [True, False])
def test_self_attention_padding_covers_the_queries(training):
    module = ProbSparseAttention(8, 2, batch_first=True).train(training)
    padding = torch.arange(80) >= torch.tensor([[80], [50]])
    x, outputs = torch.randn(2, 80, 8), []
    for filler in (0.0, 1e3, math.nan):
        torch.manual_seed(1)
        filled = x.masked_fill(padding[..., None], filler)
        outputs.append(module(filled, filled, filled, key_padding_mask=padding)[0])
    assert all(torch.equal(outputs[0], output) for output in outputs)


@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_eval_is_fixed_and_training_is_not(variant):
    module = ProbSparseAttention(8, 2, dropout=0.5, batch_first=True, variant=variant).eval()
    x, state = torch.randn(3, 200, 8), torch.get_rng_state()
    output = module(x, x, x)[0]
    assert torch.equal(state, torch.get_rng_state())
    assert_close(module(x[1:2], x[1:2], x[1:2])[0], output[1:2])
    module.train().dropout = 0.0
    assert not torch.equal(module(x, x, x)[0], module(x, x, x)[0])


def test_eval_gives_the_same_in_another_process(tmp_path):
    module, x = ProbSparseAttention(8, 2).eval(), torch.randn(200, 2, 8)
    torch.save((module, x, module(x, x, x)[0]), tmp_path / "saved.pt")
    script = (
        "import sys, torch; module, x, y = torch.load(sys.argv[1], weights_only=False);"
        "print(torch.equal(module(x, x, x)[0], y))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "saved.pt"]).strip()
        == b"True"
    )


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("attn_mask", {"attn_mask": causal_mask(10).T}),
        ("attn_mask", {"attn_mask": causal_mask(10).triu(2), "is_causal": True}),
        ("attn_mask", {"attn_mask": torch.randn(10, 10)}),
        ("attn_mask", {"attn_mask": causal_mask(9)}),
        ("attn_mask", {"attn_mask": causal_mask(10).long()}),
        ("key_padding_mask", {"key_padding_mask": torch.full((2, 10), -0.5)}),
        ("key_padding_mask", {"key_padding_mask": torch.zeros(10, 2).bool()}),
        ("value", {"value": torch.zeros(10, 2, 7)}),
        ("key", {"key": torch.zeros(10, 8)}),
    ],
)
def test_what_cannot_be_honoured_is_an_error(name, call):
    x = torch.zeros(10, 2, 8)
    with pytest.raises((TypeError, ValueError), match=name):
        ProbSparseAttention(8, 2)(**{"query": x, "key": x, "value": x, **call})


@pytest.mark.parametrize(
    "changes",
    [{"num_heads": 3}, {"embed_dim": 1024}, {"factor": 0}, {"variant": "x"}, {"dropout": 2}],
)
def test_a_wrong_constructor_argument_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        ProbSparseAttention(**{"embed_dim": 8, "num_heads": 2, **changes})
