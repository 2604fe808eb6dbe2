"""The Informer family's AttentionLayer, converted, against the original under the same seed."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import probsparse
from probsparse.folded.plans import Plan
from support.layers import forced, plans_taken

informer = pytest.importorskip("neuralforecast.models.informer")
WIDTH = 24


class Transposing(informer.ProbAttention):
    """Returns [B, L, H, D], as Informer2020's does."""

    def forward(self, *arguments, **named):
        output, weights = super().forward(*arguments, **named)
        return output.transpose(1, 2).contiguous(), weights


class Mixing(informer.AttentionLayer):
    """Has Informer2020's `mix`."""

    mix = True

    def forward(self, queries, keys, values, attn_mask):
        parts = (self.query_projection(queries), self.key_projection(keys))
        heads = [
            x.unflatten(2, (self.n_heads, -1)) for x in (*parts, self.value_projection(values))
        ]
        output, weights = self.inner_attention(*heads, attn_mask)
        return self.out_projection(output.transpose(1, 2).reshape(*queries.shape[:2], -1)), weights


KINDS = {
    "neuralforecast": (informer.AttentionLayer, informer.ProbAttention),
    "Informer2020": (informer.AttentionLayer, Transposing),
    "Informer2020 with mix": (Mixing, Transposing),
    "mixed twice": (Mixing, informer.ProbAttention),
}


def original(outer=informer.AttentionLayer, inner=informer.ProbAttention, heads=3, **options):
    options = {"mask_flag": False, "factor": 2, **options}
    return outer(inner(**options), WIDTH, heads).double()


def results(module, lengths=(50,)):
    torch.manual_seed(2)
    inputs = [torch.randn(2, n, WIDTH, dtype=torch.float64, requires_grad=True) for n in lengths]
    output, weights = module(inputs[0], inputs[-1], inputs[-1], None)
    leaves = [*inputs, *module.parameters()]
    found = torch.autograd.grad(output, leaves, torch.randn_like(output))
    return [output, *found, torch.get_rng_state(), *([] if weights is None else [weights])]


def assert_same(module, converted, lengths=(50,)):
    # The original forms its mean in float32.
    assert_close(results(converted, lengths), results(module, lengths), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_the_same_output_gradients_and_generator(kind, causal, backend, plan):
    # A head's rows may start within an output row, and several heads may share one.
    for heads, lengths in ((3, (50,)), (4, (48,)), (8, (5,)), (6, (41, 67))):
        module = original(*KINDS[kind], heads, mask_flag=causal, scale=0.3 if heads == 4 else None)
        converted = probsparse.convert(copy.deepcopy(module))
        with probsparse.use_backend(backend), plans_taken() as taken:
            assert_same(module, converted, lengths[:1] if causal else lengths)
        assert len(taken) == (plan is not Plan.PROJECTED)


def test_at_the_papers_size_it_folds_by_itself():
    module = informer.AttentionLayer(informer.ProbAttention(False, 5), 512, 8)
    converted, x = probsparse.convert(copy.deepcopy(module)), torch.randn(2, 720, 512)
    outputs = []
    with plans_taken() as taken, torch.no_grad():
        for each in (module, converted):
            torch.manual_seed(1)
            outputs.append(each(x, x, x, attn_mask=None, tau=None, delta=None)[0])
    assert len(taken) == 1
    assert_close(*outputs, atol=1e-5, rtol=1e-4)


def test_it_stays_what_it_was():
    module = original()
    converted = probsparse.convert(probsparse.convert(copy.deepcopy(module)))
    assert isinstance(converted, informer.AttentionLayer)
    assert list(converted.state_dict()) == list(module.state_dict())
    for twin in (converted, copy.deepcopy(converted), pickle.loads(pickle.dumps(converted))):
        with forced(Plan.FOLDED), plans_taken() as taken:
            assert_same(module, twin)
        assert taken == [Plan.FOLDED]


class Scaling(informer.AttentionLayer):
    def forward(self, queries, keys, values, attn_mask):
        return super().forward(queries, keys, 2 * values, attn_mask)


class DroppingInTraining(informer.AttentionLayer):
    def forward(self, queries, keys, values, attn_mask):
        output, weights = super().forward(queries, keys, values, attn_mask)
        return nn.functional.dropout(output, 0.1, self.training), weights


class Remembering(informer.AttentionLayer):
    def forward(self, queries, keys, values, attn_mask):
        self.latest = queries.detach()
        return super().forward(queries, keys, values, attn_mask)


class Normalising(informer.AttentionLayer):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.norm = nn.LayerNorm(WIDTH)

    def forward(self, queries, keys, values, attn_mask):
        return super().forward(self.norm(queries), keys, values, attn_mask)


@pytest.mark.parametrize("fork", [Scaling, DroppingInTraining, Remembering, Normalising])
def test_a_changed_layer_keeps_its_own_forward(fork, kernel_calls):
    module = original(fork)
    converted = probsparse.convert(copy.deepcopy(module).eval()).train()
    assert type(converted) is fork
    with forced(Plan.FOLDED):
        assert_same(module, converted)
    assert "attend" in kernel_calls


@pytest.mark.parametrize("name", ["query_projection", "out_projection", "inner_attention"])
def test_a_hook_added_later_has_its_effect(name):
    def doubling(_, __, output):
        return 2 * output if torch.is_tensor(output) else (2 * output[0], None)

    module = original()
    converted = probsparse.convert(copy.deepcopy(module))
    for each in (module, converted):
        getattr(each, name).register_forward_hook(doubling)
    with forced(Plan.FOLDED):
        assert_same(module, converted)


def test_weights_and_the_warning_about_a_mask_are_not_lost():
    module = original(output_attention=True)
    x = torch.randn(1, 9, WIDTH, dtype=torch.float64)
    with forced(Plan.FOLDED):
        assert_same(module, probsparse.convert(copy.deepcopy(module)))
        with pytest.warns(UserWarning, match="ignores attn_mask"):
            probsparse.convert(original())(x, x, x, attn_mask=torch.ones(9, 9))


def test_it_compiles_whole():
    torch.compiler.reset()
    module = original()
    converted = probsparse.convert(copy.deepcopy(module))
    converted.compile(fullgraph=True, backend="aot_eager")
    with forced(Plan.FOLDED):
        assert_same(module, converted)
