"""Each plan of ProbSparseAttention against the float64 oracle, and against the projected plan."""

import copy
import math
import random
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from probsparse import ProbSparseAttention
from probsparse.folded.plans import Plan
from support.cases import DTYPES, assert_accurate, padding_mask
from support.layers import SPARSE_PLANS, dense_layer, forced, watched


@dataclass(frozen=True)
class Layer:
    batch: int = 2
    queries: int = 70
    keys: int = 70
    heads: int = 2
    dim: int = 12
    kdim: int | None = None
    vdim: int | None = None
    distinct: int = 1  # how many of the query, the key and the value are different tensors
    factor: int = 2
    causal: bool = False
    variant: str = "standard"
    bias: bool = True
    dropout: float = 0.0
    batch_first: bool = True
    query_padding: str | None = None
    key_padding: str | None = None
    dtype: torch.dtype = torch.float32
    seed: int = 0

    @classmethod
    def random(cls, seed, small):
        rng = random.Random(seed)
        dtype = DTYPES[seed % (3 if small else 4)]
        # Torch multiplies 16 bits very slowly on many processors, and float16 slowest.
        small, wide = small or dtype == torch.float16, not small and dtype.itemsize > 2
        lengths = (1, 2, 9, 33, 70) + (130, 300) * (not small)
        causal, distinct, length = rng.random() < 0.4, rng.choice((1, 1, 2, 3)), rng.choice(lengths)
        kdim = rng.choice((None, 1, 19, 263)) if distinct > 1 else None
        kinds = (None, None, "right", "left", "holes")
        return cls(
            batch=rng.randint(1, 3 - small),
            queries=length,
            keys=length if causal or distinct == 1 else rng.choice(lengths),
            heads=rng.choice((1, 2) + (3, 8) * wide),
            dim=rng.choice((1, 5, 16) + (40, 64) * (not small)),
            kdim=kdim,
            vdim=rng.choice((None, 7, 140)) if distinct == 3 else kdim,
            distinct=distinct,
            factor=rng.choice((1, 2, 5, 9)),
            causal=causal,
            variant=rng.choice(("standard", "standard", "informer")),
            bias=rng.random() < 0.8,
            dropout=rng.choice((0.0, 0.3)),
            batch_first=rng.random() < 0.7,
            query_padding=rng.choice(kinds),
            key_padding=rng.choice(kinds),
            dtype=dtype,
            seed=seed,
        )

    def build(self):
        """The module, its distinct inputs as [B, L, E], the masks and the output's gradient."""
        torch.manual_seed(self.seed)
        width = self.heads * self.dim
        module = ProbSparseAttention(
            width,
            self.heads,
            self.dropout,
            self.bias,
            kdim=self.kdim,
            vdim=self.vdim,
            batch_first=self.batch_first,
            factor=self.factor,
            variant=self.variant,
        )
        for parameter in module.parameters():
            nn.init.normal_(
                parameter, std=parameter.shape[-1] ** -0.5 if parameter.dim() > 1 else 1
            )
        shapes = [(self.queries, width), (self.keys, module.kdim), (self.keys, module.vdim)]
        inputs = [torch.randn(self.batch, *x).to(self.dtype) for x in shapes[: self.distinct]]
        query_padding = padding_mask(self.query_padding, self.batch, self.queries, None)
        key_padding = padding_mask(self.key_padding, self.batch, self.keys, None)
        if query_padding is None and (self.causal or self.distinct == 1):
            query_padding = key_padding
        gradient = torch.randn(self.batch, self.queries, width).to(self.dtype)
        return module.to(self.dtype), inputs, (query_padding, key_padding), gradient

    def call(self, module, inputs, masks):
        if not self.batch_first:
            inputs = [x.transpose(0, 1).contiguous() for x in inputs]
        masks = [None if x is None else x.to(inputs[0].device) for x in masks]
        torch.manual_seed(1)
        output, _ = module(
            *three(inputs), masks[1], is_causal=self.causal, query_padding_mask=masks[0]
        )
        assert output.is_contiguous()
        return output if self.batch_first else output.transpose(0, 1)


def three(inputs):
    return [*inputs, inputs[-1], inputs[-1]][:3]


def results(function, module, inputs, gradient, **place):
    """The output and every gradient, by name."""
    module = copy.deepcopy(module).to(**place)
    leaves = {f"input {i}": x.detach().to(**place).requires_grad_() for i, x in enumerate(inputs)}
    output = function(module, list(leaves.values()))
    leaves |= dict(module.named_parameters())
    gradients = torch.autograd.grad(output, list(leaves.values()), gradient.to(**place))
    named = zip(["output", *leaves], [output.detach(), *gradients], strict=True)
    return {name: x.cpu() for name, x in named}


def check_against_the_oracle(case, plan, device):
    module, inputs, masks, gradient = case.build()
    with forced(plan), watched() as seen:
        actual = results(lambda *x: case.call(*x, masks), module, inputs, gradient, device=device)
    drawn = [None if seen[name] is None else seen[name].cpu() for name in ("index", "seed")]

    def dense(module, inputs):
        return dense_layer(module, three(inputs), *drawn, case.causal, *masks)

    exact, plain = (
        results(dense, module, inputs, gradient, dtype=dtype)
        for dtype in (torch.float64, case.dtype)
    )
    # A gradient may cancel to 0, and an output is a lazy row plus a correction. So the roundings
    # are those of the largest terms.
    largest = max(x.abs().max() for name, x in exact.items() if name != "output")
    for name in exact:
        assert actual[name].dtype == case.dtype
        size = 2 * max(exact[name].abs().max(), 1 if name == "output" else largest / 4)
        assert_accurate(f"{name} of {case}", actual[name], exact[name], plain[name], size)


@pytest.mark.parametrize("plan", Plan)
@pytest.mark.parametrize("batch", range(3))
def test_the_output_and_every_gradient(target, plan, batch):
    small = target.backend in ("triton", "cuda")
    for i in range(2 if small else 12):
        check_against_the_oracle(Layer.random(50 * batch + i, small), plan, target.device)


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("batch", range(2))
def test_the_same_seed_selects_and_drops_as_the_projected_plan_does(target, plan, batch):
    small = target.backend in ("triton", "cuda")
    for i in range(2 if small else 12):
        case = Layer.random(12 * (50 * batch + i) + (0 if small else 3 * (i % 2)), small)
        module, inputs, masks, _ = case.build()
        module, inputs = module.to(target.device), [x.to(target.device) for x in inputs]
        found = []
        for each in (plan, Plan.PROJECTED):
            with forced(each), watched() as seen:
                output = case.call(module, inputs, masks)
            found.append((seen["measure"], seen["index"], output, torch.get_rng_state()))
        tolerance = 1e-10 if case.dtype == torch.float64 else 2e-4
        assert_close(found[0][0], found[1][0], atol=tolerance, rtol=tolerance)
        assert torch.equal(found[0][3], found[1][3])
        if case.dim > 1 and case.kdim != 1 and case.keys > 2:  # where measures do not tie
            assert torch.equal(found[0][1], found[1][1]), case
            assert_close(found[0][2], found[1][2], atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.slow
def test_a_batch_large_enough_for_reused_memory_and_two_threads(plan, causal, threads):
    threads(2)
    case = Layer(6, 420, 420, 8, 64, factor=7, causal=causal, key_padding="right", dropout=0.1)
    check_against_the_oracle(case, plan, "cpu")


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("distinct", [1, 3])
def test_what_padding_holds_changes_nothing(target, plan, causal, distinct):
    case = Layer(causal=causal, distinct=distinct, key_padding="holes")
    module, inputs, (_, padding), gradient = case.build()
    found = []
    for filler in (0.0, math.nan, -math.inf):
        filled = [x.masked_fill(padding[..., None], filler) for x in inputs]
        with forced(plan):
            every = results(
                lambda *x: case.call(*x, (padding, padding)),
                module,
                filled,
                gradient,
                device=target.device,
            )
        found.append([x for name, x in every.items() if "proj" not in name])
    assert all(map(torch.equal, found[0] * 2, found[1] + found[2]))


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("later", [7.0, math.nan, math.inf])
def test_nothing_later_changes_a_causal_output(target, plan, later):
    case = Layer(causal=True, heads=3, factor=4)
    module, (x,), masks, _ = case.build()
    module, x = module.to(target.device), x.to(target.device)
    with forced(plan):
        expected = case.call(module, [x], masks)
        for cut in (1, 37, 69):
            changed = x.clone()
            changed[:, cut, 3] = later
            actual = case.call(module, [changed], masks)
            assert torch.equal(actual[:, :cut], expected[:, :cut])
            assert actual[:, cut:].isfinite().any() == math.isfinite(later)


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("causal", [False, True])
def test_bits_do_not_depend_on_the_threads(plan, causal, threads):
    case = Layer(1, 700, 700, 4, 40, factor=5, causal=causal)
    module, inputs, masks, _ = case.build()
    outputs = []
    for count in (1, 5):
        threads(count)
        with forced(plan):
            outputs.append(case.call(module, inputs, masks))
    assert torch.equal(*outputs)


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("distinct", [1, 2, 3])
def test_any_one_tensor_alone_may_want_a_gradient(plan, causal, distinct):
    case = Layer(causal=causal, distinct=distinct)
    module, inputs, masks, gradient = case.build()
    with forced(plan):
        expected = results(lambda *x: case.call(*x, masks), module, inputs, gradient)
        leaves = [*inputs, *module.requires_grad_(False).parameters()]
        for leaf, wanted in zip(leaves, list(expected.values())[1:], strict=True):
            leaf.requires_grad_()
            output = case.call(module, inputs, masks).mul_(1)  # it may be changed in place
            assert torch.equal(torch.autograd.grad(output, leaf, gradient)[0], wanted)
            leaf.requires_grad_(False)
