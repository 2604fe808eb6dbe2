"""A call's result depends on its values, and not on which tensors hold them or what runs it."""

import contextlib

import pytest
import torch
from torch import func, nn
from torch._functorch import config
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import probsparse
from support.layers import plans_taken


def attention(variant, within_a_model):
    """Within a model, cross attention selects online."""
    module = nn.MultiheadAttention(8, 2)
    probsparse.convert(
        nn.Sequential(module) if within_a_model else module, factor=1, variant=variant
    )
    return module.eval()


def padded(length):
    padding = torch.arange(length) >= torch.tensor([[length], [length - 60]])
    return torch.randn(2, length, 8).masked_fill(padding[..., None], torch.nan), padding


class Thrice(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.module = module

    def forward(self, x, padding):
        return self.module(x.transpose(0, 1), x.transpose(0, 1), x.transpose(0, 1), padding)[0]


def compiled(model, *inputs, **options):
    torch.compiler.reset()
    return torch.compile(model, fullgraph=True, backend="aot_eager", **options)(*inputs)


MODES = {
    "eager": lambda model, *inputs: model(*inputs),
    "compile": compiled,
    "export": lambda model, *inputs: torch.export.export(model, inputs).module()(*inputs),
    "trace": lambda model, *inputs: torch.jit.trace(model, inputs, check_trace=False)(*inputs),
    "vmap": lambda model, *inputs: func.vmap(model)(*(x[None] for x in inputs))[0],
    "vjp": lambda model, x, padding: func.vjp(lambda x: model(x, padding), x)[0],
    "checkpoint": lambda model, *inputs: checkpoint(model, *inputs, use_reentrant=False),
}


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("variant", "within"), [("standard", 0), ("standard", 1), ("blocks", 1)])
def test_an_input_that_is_written_three_times_is_self_attention(mode, variant, within):
    module, (x, padding) = attention(variant, within), padded(720)
    y = x.transpose(0, 1)
    assert_close(MODES[mode](Thrice(module), x, padding), module(y, y, y, padding)[0])


@pytest.mark.parametrize("variant", ["standard", "informer", "blocks"])
@pytest.mark.parametrize("within", [False, True])
@pytest.mark.parametrize("with_padding", [False, True])
def test_a_copy_of_the_query_changes_nothing(variant, within, with_padding):
    module, (x, padding) = attention(variant, within), padded(2048)
    x, padding = x.nan_to_num().transpose(0, 1), padding if with_padding else None
    assert_close(module(x.clone(), x, x, padding)[0], module(x, x, x, padding)[0])


class Cross(Thrice):
    def forward(self, x, memory, padding):
        memory = memory.transpose(0, 1)
        return self.module(x.transpose(0, 1), memory, memory, padding)[0]


@pytest.mark.parametrize("variant", ["standard", "blocks"])
@pytest.mark.slow
def test_cross_attention_of_equal_lengths_keeps_its_queries_in_every_mode(variant):
    model, (memory, padding) = Cross(attention(variant, True)), padded(720)
    x = torch.randn(2, 720, 8)
    expected = model(x, memory, padding)
    assert (expected[-60:, 1] != model.module.out_proj.bias).all()
    assert_close(compiled(model, x, memory, padding, dynamic=True), expected)

    queries, keys = (torch.export.Dim(name, min=650, max=723) for name in ("queries", "keys"))
    shapes = {1: queries}, {1: keys}, {1: keys}
    program = torch.export.export(model, (x, memory, padding), dynamic_shapes=shapes).module()
    for inputs in (x, memory, padding), (x[:, :670], memory, padding), (memory, memory, padding):
        assert_close(program(*inputs), model(*inputs))


def test_each_item_is_self_or_cross_attention_whatever_else_is_in_the_batch():
    model, (memory, padding) = Cross(attention("standard", True)), padded(100)
    inputs = torch.stack([torch.randn(100, 8), memory[1]]), memory, padding
    alone = [model(*(x[i : i + 1] for x in inputs)) for i in range(2)]
    assert_close(model(*inputs), torch.cat(alone, 1))


def test_a_decoder_layer_knows_that_its_memory_has_no_positions():
    layer = probsparse.convert(nn.TransformerDecoderLayer(8, 2, 8), factor=1, variant="blocks")
    seen, (x, memory) = [], torch.randn(2, 700, 1, 8)
    layer.eval().multihead_attn.register_forward_hook(lambda _, x, y: seen.extend((x[0], y[0])))
    layer(x, memory)
    shorter = layer.multihead_attn(seen[0][:-1], memory, memory)[0]
    assert_close(seen[1][:-1], shorter)


def region(budget):
    if not hasattr(torch.autograd.graph, "region_activation_memory_budget"):
        pytest.skip("this torch has no budgets for regions")
    return lambda: torch.autograd.graph.region_activation_memory_budget(budget)


@pytest.mark.parametrize(
    ("backend", "variant", "dropout_p", "regional"),
    [
        ("inductor", "standard", 0.0, False),
        ("aot_eager", "standard", 0.2, True),
        ("aot_eager", "informer", 0.2, False),
        ("aot_eager", "blocks", 0.2, False),
    ],
)
def test_under_a_memory_budget_the_backward_pass_has_the_same_draws(
    backend, variant, dropout_p, regional
):
    """The output is linear in V, so <dV, V> is the loss."""
    scope = region(0.0) if regional else contextlib.nullcontext
    options = {"variant": variant, "dropout_p": dropout_p, "factor": 1}

    def loss(query, key, value, weights):
        with scope():
            first, second = (
                probsparse.probsparse_attention(query, key, value, **options) for _ in range(2)
            )
            return ((first - second) * weights).sum()

    torch.compiler.reset()
    query, key, value, weights = torch.randn(4, 1, 2, 400, 8, dtype=torch.float64)
    with config.patch(activation_memory_budget=float(regional)):
        total = torch.compile(loss, fullgraph=True, backend=backend)(
            query, key, value.requires_grad_(), weights
        )
        total.backward()
    assert total != 0  # each call has its own draws
    assert_close((value.grad * value).sum(), total)


def test_a_layer_under_a_memory_budget_has_eager_modes_gradients(plan):
    module, x = probsparse.ProbSparseAttention(8, 2, 0.2), torch.randn(90, 2, 8, requires_grad=True)
    results = []
    with config.patch(activation_memory_budget=0.0):
        for run in (compiled, MODES["eager"]):
            torch.manual_seed(1)
            results.append(torch.autograd.grad(run(module, x, x, x)[0].square().sum(), x))
    assert_close(*results)


@pytest.mark.parametrize("variant", ["standard", "blocks"])
@pytest.mark.parametrize("causal", [False, True])
def test_batched_gradients_are_those_of_a_loop(plan, variant, causal):
    module = probsparse.ProbSparseAttention(8, 2, 0.2, factor=1, variant=variant)
    leaves = [x := torch.randn(540, 2, 8, requires_grad=True), *module.parameters()]
    with plans_taken() as taken:
        output, _ = module(x, x, x, is_causal=causal)
    assert bool(taken) == (variant == "standard" and plan.name != "PROJECTED")

    def gradients(given, **options):
        return torch.autograd.grad(output, leaves, given, retain_graph=True, **options)

    given = torch.randn(3, *output.shape)
    expected = tuple(map(torch.stack, zip(*map(gradients, given), strict=True)))
    assert_close(gradients(given, is_grads_batched=True), expected, atol=1e-4, rtol=1e-4)
    assert_close(func.vmap(gradients)(given), expected, atol=1e-4, rtol=1e-4)
