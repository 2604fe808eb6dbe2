"""How often whole models make the host wait for a card, and which kernels of torch's they reach."""

import sys
from unittest import mock

import pytest
import torch
import transformers as hf
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import probsparse
from probsparse.blocks import dense
from probsparse.queries import sampling
from support import card, targets

pytestmark = pytest.mark.skipif(
    targets.GPU or sys.platform != "linux", reason="for Linux without a card"
)
MODES = pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])


@pytest.fixture
def cards(fresh_choice, monkeypatch):
    monkeypatch.setenv("PROBSPARSE_SELF_CHECK", "0")
    with card.installed((7, 5)) as cards:
        yield cards


def waits(cards, call):
    cards.waits.clear()
    call()
    return len(cards.waits)


def causal(length):
    return torch.full((length, length), -torch.inf, device="cuda").triu(1)


@MODES
def test_a_transformer_reads_each_mask_once(cards, mode):
    def count(layers):
        model = nn.Transformer(8, 1, layers, layers, 8, batch_first=True)
        model = probsparse.convert(model, variant="standard").cuda()
        with mode():
            x, mask = torch.randn(2, 12, 8, device="cuda"), causal(12)
            padding = torch.zeros(2, 12, device="cuda")
            padding[0, 9:] = -torch.inf
            masks = {f"{x}_key_padding_mask": padding for x in ("src", "tgt", "memory")}
            return [
                waits(cards, lambda: model(x, x + 1, tgt_mask=mask, tgt_is_causal=True, **masks))
                for _ in range(2)
            ]

    assert count(1) == count(3) == [4, 0]


def llama(layers):
    config = hf.LlamaConfig(
        vocab_size=50,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=layers,
        num_attention_heads=2,
        num_key_value_heads=1,
        use_cache=False,
    )
    return hf.LlamaModel(config).eval()


def bert(layers):
    config = hf.BertConfig(
        vocab_size=50,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=layers,
        num_attention_heads=2,
    )
    return hf.BertModel(config).eval()


def tokens(padded):
    ids = torch.randint(1, 50, (2, 12), device="cuda")
    ids[0, : 3 * padded] = 0
    return {"input_ids": ids, "attention_mask": ids != 0}


@MODES
@pytest.mark.parametrize("variant", ["standard", "blocks"])
@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("make", [llama, bert])
def test_a_hugging_face_model_waits_no_more_for_more_layers(cards, make, padded, variant, mode):
    def count(layers):
        model = probsparse.convert(make(layers).cuda(), variant=variant)
        with mode():
            inputs = tokens(padded)
            return waits(cards, lambda: model(**inputs))

    assert count(1) == count(3) <= 2


@pytest.mark.parametrize("padded", [False, True])
def test_a_call_that_is_handed_to_torch_has_the_form_that_it_had(cards, padded):
    def forms(model):
        with (
            mock.patch.object(F, "scaled_dot_product_attention", wraps=attention) as watched,
            mock.patch.object(dense, "scaled_dot_product_attention", watched),
        ):
            model(**inputs)
        (call,) = watched.call_args_list
        mask = call.kwargs.get("attn_mask", call.args[3] if len(call.args) > 3 else None)
        return mask is None, call.kwargs["is_causal"], call.args[1].shape[1]

    cards.capability = (8, 6)  # which has flash attention
    attention, model, inputs = (
        F.scaled_dot_product_attention,
        llama(1).half().cuda(),
        tokens(padded),
    )
    expected = (False, False, 2) if padded else (True, True, 1)
    assert forms(model) == expected == forms(probsparse.convert(model, variant="blocks"))


def test_layers_that_slice_one_mask_read_it_once(cards):
    x, mask = torch.randn(1, 1, 9, 8, device="cuda"), causal(20)

    def layer():
        return probsparse.scaled_dot_product_attention(x, x, x, mask[:9, :9], variant="standard")

    assert (waits(cards, layer), waits(cards, layer)) == (2, 0)


@MODES
def test_a_mask_that_is_changed_in_place_is_read_anew(cards, mode):
    layer = probsparse.ProbSparseAttention(8, 1, batch_first=True).cuda().eval()
    with mode():
        x, mask = torch.randn(1, 9, 8, device="cuda"), causal(9)
        calls = (
            lambda mask: layer(x, x, x, attn_mask=mask)[0],
            lambda mask: probsparse.scaled_dot_product_attention(x, x, x, mask, variant="standard"),
        )
        for call in calls:
            call(mask.copy_(causal(9)))
            assert_close(call(mask.zero_()).cpu(), call(None).cpu())
            # Without a version the check runs on the device, which fails in its own way.
            with pytest.raises((ValueError, RuntimeError), match="cannot add a bias"):
                call(mask.add_(0.5))


@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_the_fixed_sample_stays_on_the_card(cards, variant):
    layer = probsparse.ProbSparseAttention(8, 1, variant=variant, factor=1).eval()
    x, outputs = torch.randn(30, 1, 8), []
    expected, layer, x = layer(x, x, x)[0], layer.cuda(), x.cuda()
    sampling._remembered_draws.cache_clear()
    made = []
    for cards.capturing in (False, False, True):
        cards.launches.clear()
        assert waits(cards, lambda: outputs.append(layer(x, x, x)[0])) == 0
        made.append("arange" in cards.launches)
    cards.capturing = False
    assert made == [True, False, True]  # a graph makes its own
    assert_close([x.cpu() for x in outputs], [expected] * 3)


@pytest.mark.parametrize("batch_first", [False, True])
def test_self_attention_takes_one_matmul_for_its_three_inputs(cards, batch_first):
    def results(x):
        output = layer(x, x, x)[0]
        return output, *torch.autograd.grad(output.square().sum(), [x, *layer.parameters()])

    layer = probsparse.ProbSparseAttention(8, 2, add_bias_kv=True, batch_first=batch_first).eval()
    x = torch.randn(5, 6, 8)
    expected = results(x.clone().requires_grad_())
    layer, x = layer.cuda(), x.cuda().requires_grad_()
    cards.launches.clear()
    layer(x, x, x)
    assert sum(name in ("mm", "addmm", "bmm") for name in cards.launches) == 2
    assert_close([x.cpu() for x in results(x)], list(expected))
