import ast
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import probsparse
import yformer
from yformer import models
from yformer.models import Prediction, blocks

each_model = pytest.mark.parametrize("name", ["Yformer", "Informer", "TSD"])


def small(name="Yformer", lengths=None, **changes):
    sizes = {"past": 1, "known": 2, "calendar": 4, "width": 16, "heads": 2, "feed_forward": 32}
    if name == "TSD":
        sizes["history"], sizes["horizon"] = lengths
    config = getattr(models, f"{name}Config")(**{"targets": 3, **sizes, "dropout": 0.0, **changes})
    return getattr(models, name)(config)


def inputs(history, horizon, batch=2):
    both = history + horizon
    return torch.randn(batch, history, 4), torch.randn(batch, both, 2), torch.randn(batch, both, 4)


@pytest.mark.parametrize(("history", "horizon"), [(1, 1), (2, 5), (37, 11), (96, 24), (9, 70)])
@pytest.mark.parametrize("depth", [1, 4])
def test_any_lengths_stay_aligned(history, horizon, depth):
    model, lengths = small(blocks=depth), []
    for layer in model.decoder:
        layer.register_forward_pre_hook(lambda _, x: lengths.append((x[0].shape[1], x[1].shape[1])))
    past, future = model(*inputs(history, horizon))
    assert (past.shape, future.shape) == ((2, history, 3), (2, horizon, 3))
    levels = [-(-history // 2**i) + -(-horizon // 2**i) for i in range(depth, 0, -1)]
    assert lengths == [(length, length) for length in levels]


def test_each_decoder_level_attends_to_the_encoder_level_of_its_length():
    model, made, attended = small(blocks=3), [], []
    for block in (*model.past_encoder, *model.future_encoder):
        block.register_forward_hook(lambda _, x, output: made.append(output))
    for layer in model.decoder:
        layer.register_forward_pre_hook(lambda _, x: attended.append(x[1]))
    model(*inputs(37, 11))
    levels = [torch.cat(made[i : i + 2], 1) for i in (4, 2, 0)]
    assert_close(attended, levels, rtol=0, atol=0)


@pytest.mark.parametrize(("history", "horizon"), [(37, 11), (40, 13), (33, 16)])
def test_reconstruction_and_forecast_are_read_from_their_own_positions(history, horizon):
    """With attention silenced, an output depends only on the inputs near its own step."""
    model, (past, known, calendar) = small(blocks=2), inputs(history, horizon, batch=1)
    for module in model.modules():
        if isinstance(module, blocks.Attention):
            torch.nn.init.zeros_(module.out_proj.weight)
    output = torch.cat(model(past, known, calendar.requires_grad_()), 1)
    for step in range(history + horizon):
        (gradient,) = torch.autograd.grad(output[0, step].sum(), calendar, retain_graph=True)
        sources = gradient[0].any(1).nonzero()[:, 0]
        assert step in sources
        assert (sources - step).abs().max() <= 13
        assert step >= history or (sources < history).all()


def test_without_skips_the_decoder_sees_no_encoder_level():
    model, attended = small(skips="none"), []
    for layer in model.decoder:
        layer.register_forward_pre_hook(lambda _, x: attended.append(x[1]))
    model(*inputs(9, 5))
    assert attended == [None, None]


@pytest.mark.parametrize(("distil", "memory"), [(True, 24 + 12), (False, 96 + 24)])
def test_informers_encoders_and_start_token(distil, memory):
    model, seen = small("Informer", distil=distil, start_token=10), []
    model.decoder[0].register_forward_pre_hook(lambda _, x: seen.extend(y.shape[1] for y in x))
    assert model(*inputs(96, 24)).future.shape == (2, 24, 3)
    assert seen == [10 + 24, memory]


@pytest.mark.parametrize(("length", "heads"), [(48, 2), (45, 4)])
def test_the_mixed_decoders_self_attention_is_neuralforecasts(length, heads):
    """All but 20 queries are zero, so that any sample of keys makes those 20 the active ones."""
    peer = pytest.importorskip("neuralforecast.models.informer")
    theirs = peer.AttentionLayer(peer.ProbAttention(True, factor=5), 16, heads)
    ours = small("Informer", heads=heads, decoder="mixed").decoder[0].attention
    with torch.no_grad():
        theirs.query_projection.weight[:, 4:] = 0
        theirs.query_projection.bias.zero_()
        parts = (theirs.query_projection, theirs.key_projection, theirs.value_projection)
        ours.in_proj_weight.copy_(torch.cat([x.weight for x in parts]))
        ours.in_proj_bias.copy_(torch.cat([x.bias for x in parts]))
    ours.out_proj.load_state_dict(theirs.out_projection.state_dict())
    x = torch.randn(2, length, 16)
    x[:, torch.randperm(length)[20:], :4] = 0
    assert_close(ours.attend(x, x, causal=True), theirs(x, x, x, None)[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("decoder", ["informer", "standard"])
def test_informers_decoder_is_masked(decoder):
    model, (past, known, calendar) = small("Informer", factor=None, decoder=decoder), inputs(20, 9)
    before = model(past, known, calendar).future
    calendar[:, -3] += 1
    changed = (model(past, known, calendar).future != before).any(2).any(0)
    assert changed.tolist() == [False] * 6 + [True] * 3


@pytest.mark.parametrize("pooling", ["max", "average"])
@pytest.mark.parametrize(("depth", "width"), [(3, 16), (4, 7), (5, 1)])
def test_tsd_at_each_depth_and_pooling(depth, width, pooling):
    model = small("TSD", (9, 5), blocks=depth, pooling=pooling, width=width, heads=1)
    assert model(*inputs(9, 5)).future.shape == (2, 5, 3)
    assert [type(block[2]).__name__[:3] for block in model.down] == [
        {"max": "Max", "average": "Avg"}[pooling]
    ] * depth
    with pytest.raises(ValueError, match=r"must be \(9, 5\), not \(9, 6\)"):
        model(*inputs(9, 6))


@each_model
def test_every_weight_and_input_gets_a_gradient(name):
    model, tensors = small(name, (45, 13)), [x.requires_grad_() for x in inputs(45, 13)]
    model(*tensors).loss(torch.randn(2, 45, 3), torch.randn(2, 13, 3), 0.5).backward()
    assert all(x.grad.any() for x in (*tensors, *model.parameters()))


def test_the_loss_weighs_past_and_future_and_skips_missing_truth():
    prediction = Prediction(torch.zeros(1, 4, 1), torch.zeros(1, 2, 1))
    future = torch.tensor([[[3.0], [torch.nan]]])
    assert prediction.loss(torch.full((1, 4, 1), 2.0), future, 0.25) == 0.25 * 4 + 0.75 * 9


@each_model
def test_it_overfits_a_small_batch(name):
    model, tensors, future = small(name, (21, 7), width=32), inputs(21, 7), torch.randn(2, 7, 3)
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(120):
        optimizer.zero_grad()
        loss = model(*tensors).loss(tensors[0][..., :3], future, 0.5)
        loss.backward()
        optimizer.step()
    assert loss < 0.02


def test_dense_attention_is_sparse_attention_with_every_query_active():
    dense, sparse, tensors = small(factor=None), small(factor=99), inputs(50, 20)
    sparse.load_state_dict(dense.state_dict())
    assert_close(sparse(*tensors), dense(*tensors))


def test_the_layers_are_the_papers_convolutions():
    x, functional = torch.randn(2, 9, 4), torch.nn.functional
    distil, upsample = blocks.Distil(4), blocks.Upsample(4)
    convolved = functional.conv1d(x.mT, distil.conv.weight, distil.conv.bias, padding=1)
    assert_close(distil(x), functional.max_pool1d(functional.elu(convolved), 3, 2, 1).mT)
    torch.nn.init.zeros_(upsample.linear.bias)
    taps = torch.cat([upsample.linear.weight, upsample.overlap.weight])
    widened = functional.conv_transpose1d(x.mT, taps.view(3, 4, 4).permute(2, 1, 0), stride=2)
    assert_close(upsample(x), functional.elu(widened).mT[:, :18])


def test_wrong_inputs_are_named():
    past, known, calendar = inputs(8, 4)
    with pytest.raises(ValueError, match=r"known must be \[batch, length, 2\]"):
        small()(past, calendar, calendar)
    with pytest.raises(ValueError, match="must span the history"):
        small()(past, known[:, :8], calendar[:, :8])
    with pytest.raises(ValueError, match="multiple of heads"):
        small(heads=3)
    with pytest.raises(ValueError, match="decoder must be one of"):
        small("Informer", decoder="dense")


def test_only_the_public_api_of_probsparse_is_used():
    used = set()
    for path in Path(yformer.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("probsparse"):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "probsparse":
                used.add(f"probsparse.{node.attr}")
    assert used
    assert used <= {f"probsparse.{name}" for name in probsparse.__all__}


@pytest.mark.parametrize(("keys", "causal"), [(150, True), (150, False), (40, False)])
def test_long_dense_attention_is_torchs(keys, causal):
    ours, theirs = (
        blocks.Attention(24, 3, None),
        torch.nn.MultiheadAttention(24, 3, batch_first=True),
    )
    theirs.load_state_dict(ours.state_dict())
    x, memory = torch.randn(2, 150, 24), torch.randn(2, keys, 24)
    mask = torch.ones(150, 150, dtype=torch.bool).triu(1) if causal else None
    assert_close(ours.attend(x, memory, causal), theirs(x, memory, memory, attn_mask=mask)[0])
