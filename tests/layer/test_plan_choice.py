"""Which plan a layer takes, and what it keeps."""

import copy
import functools

import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close

from probsparse import ProbSparseAttention
from probsparse.folded.plans import Plan
from support.layers import SPARSE_PLANS, forced, plans_taken


def attend(module, x, **options):
    torch.manual_seed(1)
    return module(x, x, x, **options)[0]


@pytest.mark.parametrize(
    ("batch", "length", "width", "heads", "expected"),
    [
        (4, 1000, 512, 4, [Plan.FOLDED]),  # far fewer active rows than a head has channels
        (16, 1000, 256, 16, [Plan.PARTLY_FOLDED]),  # far more
        (64, 16, 256, 8, []),  # nearly every row is active
        (1, 100, 32, 2, []),  # over too soon
    ],
)
def test_the_shape_decides(batch, length, width, heads, expected):
    module = ProbSparseAttention(width, heads, batch_first=True)
    with plans_taken() as taken:
        attend(module, torch.randn(batch, length, width))
    assert taken == expected


def test_the_backward_pass_needs_less_than_twice_the_input():
    module, kept = ProbSparseAttention(512, 8, batch_first=True), {}

    def keep(x):
        kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return x

    x = torch.randn(32, 720, 512, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        attend(module, x)
    assert x.nbytes < sum(kept.values()) < 2 * x.nbytes


class LowRank(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.weight, self.bias = base, base.weight, base.bias
        self.update = nn.Sequential(nn.Linear(16, 2), nn.Linear(2, 16))

    def forward(self, x):
        return self.base(x) + self.update(x)


class Shifted(nn.Linear):
    def forward(self, x):
        return super().forward(x) + 1


class Rounding(torch.Tensor):
    """A weight with a product of its own, as quantised ones have."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is not nn.functional.linear:
            return super().__torch_function__(function, types, args, kwargs)
        x, weight, bias = args
        return function(x, (8 * weight.as_subclass(torch.Tensor)).round() / 8, bias)


def rounding(owner, name):
    weight = getattr(owner, name).detach().as_subclass(Rounding)
    delattr(owner, name)
    setattr(owner, name, weight)


CHANGES = {
    "hook": lambda m: m.out_proj.register_forward_hook(lambda _, __, output: output + 1),
    "pre-hook": lambda m: m.out_proj.register_forward_pre_hook(lambda _, x: 2 * x[0]),
    "backward hook": lambda m: m.out_proj.register_full_backward_hook(lambda _, x, __: (2 * x[0],)),
    "wrapper": lambda m: setattr(m, "out_proj", LowRank(m.out_proj)),
    "subclass": lambda m: setattr(m.out_proj, "__class__", Shifted),
    "patched forward": lambda m: setattr(m.out_proj, "forward", torch.tanh),
    "pruned output": lambda m: prune.l1_unstructured(m.out_proj, "weight", 0.5),
    "pruned input": lambda m: prune.l1_unstructured(m, "in_proj_weight", 0.5),
    "parametrized output": lambda m: parametrizations.spectral_norm(m.out_proj).eval(),
    "parametrized input": lambda m: parametrizations.spectral_norm(m, "in_proj_weight").eval(),
    "tensor subclass in the output": lambda m: rounding(m.out_proj, "weight"),
    "tensor subclass in the input": lambda m: rounding(m, "in_proj_weight"),
}


@pytest.mark.parametrize("plan", SPARSE_PLANS)
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_projection_has_its_effect(change, plan):
    module = ProbSparseAttention(16, 2, batch_first=True).eval()
    x = torch.randn(2, 60, 16, requires_grad=True)

    def results(plan):
        with forced(plan):
            output = attend(module, x)
        return torch.cat([output, *torch.autograd.grad(output.square().sum(), x)])

    before = results(plan)
    CHANGES[change](module)
    assert not torch.allclose(results(plan), before, atol=1e-3)
    assert_close(results(plan), results(Plan.PROJECTED), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_a_dynamically_quantised_projection_is_called():
    module, x = ProbSparseAttention(16, 2, batch_first=True), torch.randn(2, 60, 16)
    quantised = torch.ao.quantization.quantize_dynamic(copy.deepcopy(module), {nn.Linear})
    with forced(Plan.FOLDED):
        difference = (attend(quantised, x) - attend(module.eval(), x)).abs().max()
    assert 1e-4 < difference < 0.1


def test_a_hook_on_all_modules_sees_the_projection():
    module, seen = ProbSparseAttention(16, 2), []
    with register_module_forward_hook(lambda x, *_: seen.append(x)), forced(Plan.FOLDED):
        attend(module, torch.randn(60, 2, 16))
    assert seen == [module.out_proj, module]


@pytest.mark.parametrize("plan", SPARSE_PLANS)
def test_errors_are_those_of_the_projected_plan(plan):
    module, x = ProbSparseAttention(16, 2, batch_first=True), torch.randn(2, 60, 16)
    calls = [
        functools.partial(module, x, x[:1], x[:1]),
        functools.partial(module, x, x, x[:, :50]),
        functools.partial(module, x, x[:, :50], x[:, :50], is_causal=True),
        functools.partial(module, x, x, x, torch.zeros(2, 59, dtype=torch.bool)),
        functools.partial(module, x, x, x.double()),
        functools.partial(module, *[x.long()] * 3),
    ]
    for call in calls:
        messages = []
        for each in (plan, Plan.PROJECTED):
            with forced(each), pytest.raises((ValueError, TypeError, RuntimeError)) as error:
                call()
            messages.append(str(error.value))
        assert messages[0] == messages[1]


@pytest.mark.parametrize("plan", SPARSE_PLANS)
def test_a_second_derivative_is_refused(plan):
    x = torch.randn(2, 60, 16, requires_grad=True)
    with forced(plan):
        output = attend(ProbSparseAttention(16, 2, batch_first=True), x)
    (gradient,) = torch.autograd.grad(output.square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="reference"):
        gradient.sum().backward()
