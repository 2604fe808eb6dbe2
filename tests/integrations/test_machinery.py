"""Torch's own machinery around ProbSparseAttention."""

import copy
import io
import itertools
import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import probsparse
from probsparse.folded.plans import Plan
from support.layers import forced


class Block(nn.Module):
    def __init__(self, causal=False, **options):
        super().__init__()
        self.attention = probsparse.ProbSparseAttention(16, 2, batch_first=True, **options)
        self.causal = causal

    def forward(self, x, padding=None):
        return self.attention(x, x, x, padding, is_causal=self.causal)[0]


def padded(batch, length):
    kept = torch.linspace(length // 2, length, batch)[:, None]
    return torch.randn(batch, length, 16), torch.arange(length) >= kept


def gradients(function, module, x, *rest):
    x = x.clone().requires_grad_()
    module.zero_grad()
    (output := function(x, *rest)).square().sum().backward()
    return [output, x.grad, *(parameter.grad for parameter in module.parameters())]


@pytest.mark.parametrize("causal", [False, True])
def test_autocast(plan, causal):
    block, (x, _) = Block(causal, factor=99), padded(2, 50)
    with torch.autocast("cpu", torch.bfloat16):
        output, *rest = gradients(block, block, x)
    assert (output.dtype, rest[0].dtype) == (torch.bfloat16, torch.float32)
    for actual, expected in zip([output.float(), *rest], gradients(block, block, x), strict=True):
        assert_close(actual, expected, atol=0.03 * expected.abs().max().item(), rtol=0)


@pytest.mark.parametrize(
    ("backend", "causal", "plan"),
    [("inductor", True, Plan.PROJECTED), ("inductor", False, Plan.FOLDED)]
    + [("aot_eager", plan is Plan.FOLDED, plan) for plan in Plan],
    indirect=["plan"],
)
def test_compile_with_changing_lengths(backend, causal, plan, kernel_calls):
    torch.compiler.reset()
    block = Block(causal).eval()
    compiled = torch.compile(block, fullgraph=True, dynamic=True, backend=backend)
    for length in (60, 100, 148, *[300] * (backend != "inductor")):
        inputs = padded(3, length)
        kernel_calls.clear()
        # The graph holds from one power of e to the next.
        with torch.compiler.set_stance("fail_on_recompile" if 60 < length < 149 else "default"):
            actual = gradients(compiled, block, *inputs)
        assert "attend" in kernel_calls
        assert_close(actual, gradients(block, block, *inputs), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_compiled_training_draws_what_eager_draws(variant, plan):
    torch.compiler.reset()
    block, inputs = Block(dropout=0.2, variant=variant), padded(2, 80)
    results = []
    for function in (
        torch.compile(block, fullgraph=True, dynamic=True, backend="aot_eager"),
        block,
    ):
        torch.manual_seed(1)
        results.append(gradients(function, block, *inputs))
    assert_close(*results)


def test_a_converted_transformer_compiles_whole():
    torch.compiler.reset()
    model = probsparse.convert(
        nn.Transformer(16, 2, 1, 1, 16, batch_first=True), variant="standard"
    ).eval()
    (x, padding), mask = padded(2, 50), torch.ones(50, 50, dtype=torch.bool).triu(1)
    options = {"tgt_mask": mask, "tgt_is_causal": True, "tgt_key_padding_mask": padding}
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(compiled(x, x, **options), model(x, x, **options))


def test_export_with_any_batch_and_a_range_of_lengths(plan):
    block = Block(causal=True).eval()
    shape = {
        0: torch.export.Dim("batch", max=2**31),
        1: torch.export.Dim("length", min=55, max=148),
    }
    program = torch.export.export(block, padded(2, 80), dynamic_shapes=(shape, shape))
    op = {Plan.FOLDED: "attend_folded", Plan.PARTLY_FOLDED: "attend_partly"}.get(plan, "attend")
    assert f"probsparse.{op}.default" in str(program.graph)
    torch.export.save(program, file := io.BytesIO())
    inputs = padded(5, 131)
    assert_close(torch.export.load(file).module()(*inputs), block(*inputs))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_checkpointing_recomputes_with_the_same_sample(reentrant, variant, plan):
    block, inputs = Block(dropout=0.2, variant=variant), padded(2, 90)
    results = []
    for function in (block, lambda *x: checkpoint(block, *x, use_reentrant=reentrant)):
        torch.manual_seed(1)
        results.append(gradients(function, block, *inputs))
    assert all(map(torch.equal, *results))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize("variant", ["standard", "informer"])
@pytest.mark.parametrize("causal", [False, True])
def test_a_traced_module_runs_at_other_lengths(plan, causal, variant):
    block = Block(causal, variant=variant).eval()
    traced = torch.jit.trace(block, padded(2, 60))
    for inputs in (padded(2, 60), padded(3, 100), padded(1, 500), padded(2, 9)):
        assert_close(traced(*inputs), block(*inputs), atol=1e-4, rtol=1e-4)


def test_per_sample_gradients_and_tangents(plan):
    block, (x, padding) = Block().eval(), padded(3, 70)
    weights = {name: p.detach() for name, p in block.named_parameters()}

    def loss(weights, x, padding):
        return torch.func.functional_call(block, weights, (x[None], padding[None])).square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(weights, x, padding)
    for i in range(3):
        expected = gradients(block, block, x[i : i + 1], padding[i : i + 1])[2:]
        assert_close([g[i] for g in each.values()], expected, atol=1e-4, rtol=1e-4)
    direction = {name: torch.randn_like(p) for name, p in weights.items()}
    with probsparse.use_backend("reference"):
        _, slope = torch.func.jvp(lambda w: loss(w, x[0], padding[0]), (weights,), (direction,))
    expected = sum((each[name][0] * direction[name]).sum() for name in weights)
    assert_close(slope, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("causal", [False, True])
def test_the_flop_counter_counts_what_plain_products_would(plan, causal):
    from torch.utils.flop_counter import FlopCounterMode

    block, counts = Block(causal), []
    for backend in ("cpu", "reference"):
        with probsparse.use_backend(backend), FlopCounterMode(display=False) as counter:
            gradients(block, block, *padded(2, 300))
        counts.append(counter.get_total_flops())
    assert 0.9 < counts[0] / counts[1] < 1.25  # the kernels compute scores again


def test_the_meta_device(plan):
    with torch.device("meta"):
        block = Block(causal=True, dropout=0.1)
        output, grad_input, *_ = gradients(block, block, *padded(2, 90))
    assert output.is_meta
    assert output.shape == grad_input.shape == (2, 90, 16)
    block.to_empty(device="cpu").load_state_dict((real := Block(causal=True)).state_dict())
    x = torch.randn(1, 40, 16)
    assert torch.equal(block.eval()(x), real.eval()(x))


def _one_rank(rank, block, x, folder):
    store = torch.distributed.FileStore(f"{folder}/store", 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    for plan in Plan:
        own = copy.deepcopy(block)
        wrapped = nn.parallel.DistributedDataParallel(own)
        with forced(plan):
            for _ in range(2):  # the second step fails if a parameter had no gradient
                found = gradients(wrapped, own, x[rank : rank + 1])[2:]
        torch.save(found, f"{folder}/{rank}-{plan.name}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_distributed_data_parallel_averages_the_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    block, x = Block().eval(), torch.randn(2, 70, 16)
    torch.multiprocessing.spawn(_one_rank, (block, x, tmp_path), nprocs=2)
    expected = [gradient / 2 for gradient in gradients(block, block, x)[2:]]
    for rank, plan in itertools.product(range(2), Plan):
        actual = torch.load(tmp_path / f"{rank}-{plan.name}.pt")
        assert_close(actual, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("causal", "variant", "plan"),
    [
        (False, "standard", Plan.PROJECTED),
        (True, "standard", Plan.PROJECTED),
        (True, "informer", Plan.PROJECTED),
        (False, "standard", Plan.FOLDED),
        (True, "standard", Plan.FOLDED),
        (False, "standard", Plan.PARTLY_FOLDED),
        (True, "informer", Plan.PARTLY_FOLDED),
    ],
    indirect=["plan"],
)
@pytest.mark.slow
def test_onnx_matches_eager_at_other_batch_sizes(causal, variant, plan):
    onnxruntime = pytest.importorskip("onnxruntime")
    block, shape = Block(causal, variant=variant, factor=2).eval(), {0: "batch"}
    program = torch.onnx.export(block, padded(2, 50), dynamic_shapes=(shape, shape), dynamo=True)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for batch in (1, 5):
        x, padding = padded(batch, 50)
        (output,) = session.run(None, {"x": x.numpy(), "padding": padding.numpy()})
        assert_close(torch.from_numpy(output), block(x, padding), atol=1e-4, rtol=1e-4)
