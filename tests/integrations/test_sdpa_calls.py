"""`convert` on modules that call F.scaled_dot_product_attention themselves."""

import copy
import inspect
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.functional import scaled_dot_product_attention as aliased
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import probsparse


class Attention(nn.Module):
    def __init__(self, flash=True):
        super().__init__()
        self.project, self.flash = nn.Linear(16, 48), flash

    def heads(self, x):
        return self.project(x).unflatten(2, (3, 2, 8)).permute(2, 0, 3, 1, 4)

    def forward(self, x, mask=None):
        q, k, v = self.heads(x)
        if self.flash:
            y = F.scaled_dot_product_attention(q, k, v, attn_mask=mask, is_causal=mask is None)
        else:
            y = (q @ k.mT).softmax(-1) @ v
        return x + y.transpose(1, 2).flatten(2)


def helper(q, k, v):
    return aliased(q, k, v, None, 0.0, True)


class ThroughAHelper(Attention):
    def forward(self, x):
        return x + helper(*self.heads(x)).transpose(1, 2).flatten(2)


class Checkpointed(Attention):
    def forward(self, x):
        return checkpoint(self.inner, x, use_reentrant=True) if x.requires_grad else self.inner(x)

    def inner(self, x):
        return x + helper(*self.heads(x)).transpose(1, 2).flatten(2)


class ByHand(nn.Module):
    def forward(self, q):
        weights = torch.softmax(q @ q.mT, -1)
        return weights @ q


def expected_of(module, x, **options):
    y = probsparse.scaled_dot_product_attention(*module.heads(x), is_causal=True, **options)
    return x + y.transpose(1, 2).flatten(2)


BLOCKS = {"variant": "blocks", "factor": 1}


@pytest.mark.parametrize("kind", [Attention, ThroughAHelper, Checkpointed])
def test_only_that_models_calls_change(kind):
    dense, x = kind(), torch.randn(1, 900, 16, requires_grad=True)
    before, sparse = dense(x), probsparse.convert(copy.deepcopy(dense), **BLOCKS)
    expected = expected_of(dense, x, **BLOCKS)
    assert not torch.allclose(expected, before, atol=1e-3)
    (gradient,) = torch.autograd.grad(expected.square().sum(), x)
    for run in (sparse, sparse.forward, copy.deepcopy(sparse), pickle.loads(pickle.dumps(sparse))):
        x.grad = None
        (actual := run(x)).square().sum().backward()
        assert_close((actual, x.grad), (expected, gradient))
    assert torch.equal(dense(x), before)
    assert inspect.signature(sparse.forward) == inspect.signature(dense.forward)
    assert type(probsparse.revert(sparse)) is kind
    assert torch.equal(sparse(x), before)
    assert vars(sparse).keys() == vars(dense).keys()


@pytest.mark.parametrize("variant", ["standard", "blocks"])
def test_it_compiles_whole(variant, kernel_calls):
    torch.compiler.reset()
    whole = variant == "blocks" or torch.__version__ >= "2.13"  # 2.6 cannot trace `vars(module)`
    model = probsparse.convert(nn.Sequential(Attention(), Attention()), variant=variant, factor=1)
    x, compiled = (
        torch.randn(1, 900, 16),
        torch.compile(model.eval(), fullgraph=whole, backend="aot_eager"),
    )
    actual = compiled(x)
    assert sum(stage.startswith("attend") for stage in kernel_calls) == 2
    assert_close(actual, model(x))


def test_a_skipped_module_within_a_converted_one_stays_dense(kernel_calls):
    class Outer(Attention):
        def forward(self, x):
            return self.inner(super().forward(x))

    model, x = Outer(), torch.randn(1, 900, 16)
    model.inner = Attention()
    expected = model.inner(expected_of(model, x, **BLOCKS))
    assert_close(probsparse.convert(model, **BLOCKS, skip=["inner"])(x), expected)


def test_a_wrapper_that_holds_the_old_forward_does_not_hide_the_calls():
    model, x = Attention(), torch.randn(1, 900, 16)
    model.forward = model.forward
    assert_close(probsparse.convert(model, **BLOCKS)(x), expected_of(model, x, **BLOCKS))


def test_its_own_masks_of_a_window_and_of_a_bias(kernel_calls):
    dense, x = Attention(), torch.randn(1, 900, 16)
    sparse, window = (
        probsparse.convert(copy.deepcopy(dense), **BLOCKS),
        torch.ones(900, 900).tril().triu(-50) > 0,
    )
    assert_close(sparse(x, window), dense(x, window))
    assert kernel_calls == ["attend_blocks"]
    with pytest.warns(UserWarning, match="Attention dense: its mask holds a bias"):
        assert torch.equal(sparse(x, bias := torch.randn(900, 900)), dense(x, bias))
    with pytest.raises(ValueError, match="variant='blocks' can"):
        probsparse.convert(sparse, variant="standard")(x, window)


def test_cross_attention_leaks_no_future():
    class Cross(nn.Module):
        def forward(self, x, memory):
            return F.scaled_dot_product_attention(x, memory, memory)

    model, (x, memory) = (
        probsparse.convert(Cross(), factor=1, variant="standard").eval(),
        torch.randn(2, 1, 2, 200, 8),
    )
    changed = torch.cat([x[:, :, :90], 9 * x[:, :, 90:]], 2)
    assert torch.equal(model(changed, memory)[:, :, :90], model(x, memory)[:, :, :90])


def test_attention_by_hand_is_refused_with_its_line():
    line = inspect.getsourcelines(ByHand.forward)[1] + 1
    place = rf"test_sdpa_calls\.py:{line}, `weights = torch\.softmax"
    with pytest.raises(ValueError, match=place):
        probsparse.convert(nn.Sequential(ByHand()))
    with pytest.warns(UserWarning, match=f"(?s)stays dense.*1: .*{place}"):
        model = probsparse.convert(nn.Sequential(Attention(), ByHand()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        probsparse.convert(model, skip=["1"])
    with pytest.warns(UserWarning, match=r"by hand at .*`y = \(q @ k\.mT\)"):
        probsparse.convert(Attention(flash=False))(torch.randn(1, 9, 16))


def test_a_method_with_the_name_of_torchs_function_is_no_call_of_it():
    class Tutorial(nn.Module):
        def scaled_dot_product_attention(self, q):
            return torch.matmul(F.softmax(torch.matmul(q, q.mT), -1), q)

        def forward(self, x):
            return F.relu(self.scaled_dot_product_attention(x))

    with pytest.raises(ValueError, match="writes its attention out by hand"):
        probsparse.convert(Tutorial())


def test_an_informers_dense_attention_keeps_its_numbers():
    model = nn.ModuleList([probsparse.integrations.informer.ProbAttention(), Attention()])
    with pytest.warns(UserWarning, match="1: it is an Informer's dense attention"):
        assert type(probsparse.convert(model)[1]) is Attention


def test_a_checkpoint_that_would_repeat_it_dense_is_refused():
    class Hidden(Attention):
        def forward(self, x):
            return checkpoint(helper, *self.heads(x), use_reentrant=True)

    with pytest.raises(RuntimeError, match="would repeat it dense"):
        probsparse.convert(Hidden())(torch.randn(1, 99, 16))


def test_diffusers(kernel_calls):
    diffusers = pytest.importorskip("diffusers")
    sizes = {"num_attention_heads": 2, "attention_head_dim": 8, "num_layers": 1}
    dit = diffusers.DiTTransformer2DModel(**sizes, sample_size=40, norm_num_groups=1).eval()
    flux = diffusers.FluxTransformer2DModel(
        **sizes,
        in_channels=4,
        num_single_layers=1,
        joint_attention_dim=8,
        pooled_projection_dim=8,
        axes_dims_rope=(2, 2, 4),
    )
    one, text = torch.ones(1), torch.randn(1, 9, 8)
    for model, layers, inputs in [
        (dit, 1, (torch.randn(1, 4, 40, 40), one, one.long())),
        (
            flux,
            2,
            (torch.randn(1, 400, 4), text, text[:, 0], one, torch.rand(400, 3), torch.rand(9, 3)),
        ),
    ]:
        expected = model(*inputs).sample
        kernel_calls.clear()
        with probsparse.use_backend("cpu"):
            assert_close(probsparse.convert(model, variant="blocks")(*inputs).sample, expected)
        assert kernel_calls.count("attend_blocks") == layers


@pytest.mark.filterwarnings("ignore")
def test_a_neuralforecast_object_stays_converted_through_fit(kernel_calls, tmp_path):
    nf, pd = pytest.importorskip("neuralforecast"), pytest.importorskip("pandas")
    shared = {"h": 4, "input_size": 40, "max_steps": 1, "windows_batch_size": 4, "logger": False}
    shared |= {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    models = [
        nf.models.VanillaTransformer(**shared, hidden_size=8, encoder_layers=1),
        nf.models.MLP(**shared, hidden_size=8),
    ]
    whole = nf.NeuralForecast(models, freq=1)
    assert probsparse.convert(whole, variant="standard") is whole
    frame = pd.DataFrame({"unique_id": 0, "ds": range(90), "y": torch.randn(90).numpy()})
    for again in (False, True):
        kernel_calls.clear()
        whole.fit(frame, use_init_models=again)
        assert kernel_calls.count("attend_backward") == 3
    with pytest.warns(UserWarning, match="neuralforecast's files do not record"):
        whole.save(str(tmp_path), overwrite=True)
    kernel_calls.clear()
    assert len(probsparse.revert(whole).predict()) == 4
    assert not kernel_calls
