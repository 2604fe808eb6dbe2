"""The Python that only CUDA tensors reach, on the stand-in for torch.cuda."""

import contextlib
import copy
import sys
from unittest import mock

import pytest
import torch
import transformers as hf
from torch.testing import assert_close

import probsparse
from probsparse import __main__ as report
from probsparse.blocks import dense
from probsparse.core import backends
from probsparse.folded.plans import Plan
from probsparse.queries import sampling
from support import card, layers, targets
from support.forecasting import quick, waves
from yformer import Forecaster, InputError
from yformer.runtime import machine

pytestmark = [
    pytest.mark.usefixtures("fresh_choice"),
    pytest.mark.skipif(targets.GPU or sys.platform != "linux", reason="for Linux without a card"),
]
AMPERE, TURING = (8, 6), (7, 5)
BOTH_CARDS = pytest.mark.parametrize("capability", [AMPERE, TURING], ids=["triton", "cuda"])


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setenv("PROBSPARSE_SELF_CHECK", "0")


def test_the_stand_in_refuses_what_a_card_would():
    with card.installed() as cards:
        x, elsewhere = torch.ones(3, device="cuda"), torch.ones(3).to("cuda:1")
        assert (x.device, (2 * elsewhere)[1:].device) == tuple(map(cards.resolve, (0, 1)))
        for other in (torch.ones(3), elsewhere):
            with pytest.raises(RuntimeError, match="one device"):
                x + other
        with pytest.raises(TypeError, match="numpy"):
            x.numpy()
        cards.waits.clear()
        assert x.sum().item() == 3
        assert len(cards.waits) == 1


@pytest.mark.usefixtures("unchecked")
@BOTH_CARDS
def test_a_tensor_made_on_the_wrong_device_fails(capability):
    forgetful = mock.patch.object(
        sampling, "draw", lambda *_: (torch.ones(1, 1, 5).long(), True, None)
    )
    with card.installed(capability), forgetful, pytest.raises(RuntimeError, match="launched on"):
        probsparse.probsparse_attention(*torch.randn(3, 1, 1, 40, 8, device="cuda"))


@pytest.mark.usefixtures("unchecked")
@BOTH_CARDS
@pytest.mark.parametrize("variant", ["standard", "informer", "blocks"])
def test_the_function_runs_on_its_tensors_card_and_never_waits(capability, variant):
    if (variant, capability) == ("blocks", (7, 5)):
        pytest.skip("it runs torch's attention, whose dropout is not ours")
    keys = 530 if variant == "blocks" else 40
    tensors = [torch.randn(1, 1, n, 8) for n in (20, keys, keys, 20)]
    padding = torch.arange(keys)[None] < 3

    def run(*tensors, padding):
        torch.manual_seed(1)
        options = {"variant": variant, "factor": 1, "dropout_p": 0.1, "key_padding_mask": padding}
        leaves = [x.detach().requires_grad_() for x in tensors[:3]]
        output = probsparse.probsparse_attention(*leaves, **options)
        return output, *torch.autograd.grad(output, leaves, tensors[3])

    expected = run(*tensors, padding=padding)
    with card.installed(capability) as cards:
        *there, padding = (x.to("cuda:1") for x in (*tensors, padding))
        cards.waits.clear()
        actual = run(*there, padding=padding)
        assert (cards.waits, cards.current) == ([], 0)
        assert {str(x.device) for x in actual} == {"cuda:1"}
        assert set(cards.streams) <= {(1, 101)}
        cards.capturing = True
        run(*there, padding=padding)
    assert_close(actual, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.usefixtures("unchecked")
@BOTH_CARDS
@pytest.mark.parametrize("causal", [False, True])
def test_a_layer_under_autocast_never_waits(capability, causal):
    module = probsparse.ProbSparseAttention(16, 1, dropout=0.1, batch_first=True, factor=1)
    with (
        card.installed(capability) as cards,
        layers.forced(Plan.FOLDED),
        layers.plans_taken() as taken,
    ):
        module, x = module.cuda(), torch.randn(1, 30, 16, device="cuda", requires_grad=True)
        padding = torch.arange(30, device="cuda")[None] > 26
        cards.waits.clear()
        with torch.autocast("cuda"):
            output, _ = module(x, x, x, key_padding_mask=padding, is_causal=causal)
        output.sum().backward()
        assert cards.waits == []
        assert (output.dtype, x.grad.is_cuda, x.grad.isfinite().all()) == (torch.half, True, True)
    assert not taken  # a GPU projects


def test_a_backend_that_fails_its_check_hands_over_to_the_next():
    with (
        card.installed() as cards,
        mock.patch.object(backends.load("queries", "triton"), "measure_and_select"),
    ):
        x = torch.randn(1, 1, 40, 8, device="cuda")
        with pytest.warns(RuntimeWarning, match="using the cuda.*measure is wrong"):
            probsparse.probsparse_attention(x, x, x)
        assert cards.launches.count("attend") == 3  # twice in its own check, and the call


def test_the_report_checks_each_backend_on_each_card(capsys):
    with card.installed(TURING):
        assert report.main() == 0
    text = capsys.readouterr().out
    for part in ("a stand-in, sm_75", "needs sm_80", "cuda:1: matches", "cuda:1 tensors use: cuda"):
        assert part in text


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize("capability", [AMPERE, TURING], ids=["bfloat16", "scaled float16"])
@pytest.mark.parametrize("model", ["yformer", "informer"])
@pytest.mark.slow
def test_a_forecaster_trains_on_a_card_and_opens_without_one(capability, model, tmp_path):
    table, updates = waves(), []
    update = torch.GradScaler.update

    def watching(scaler):
        updates.append(scaler.is_enabled())
        update(scaler)

    with (
        card.installed(capability) as cards,
        probsparse.use_backend("cuda"),  # the quicker stand-in
        mock.patch.object(torch.GradScaler, "update", watching),
    ):
        forecaster = quick(device=None, model=model, history=24).fit(table)
        there = forecaster.predict(table)
        forecaster.save(tmp_path / "model")
        with pytest.raises(InputError, match="invalid device ordinal"):
            quick(device="cuda:2").fit(table)
    assert set(updates) == {capability == TURING}
    assert "attend_backward" in cards.launches
    here = Forecaster.load(tmp_path / "model").predict(table)
    assert_close(*(x.select_dtypes("number").to_numpy() for x in (here, there)), rtol=1e-4, atol=0)


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize("variant", ["standard", "blocks"])
def test_a_hugging_face_model_converts_and_generates(variant):
    config = hf.LlamaConfig(
        vocab_size=50,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        num_key_value_heads=1,
        pad_token_id=0,
    )
    model, tokens = hf.LlamaForCausalLM(config).eval(), torch.randint(3, 50, (2, 12))
    tokens[0, :3] = 0

    def generate(model, device):
        model = probsparse.convert(copy.deepcopy(model).to(device), variant=variant)
        prompt = tokens.to(device)
        return model.generate(prompt, attention_mask=prompt != 0, max_new_tokens=2).cpu()

    expected = generate(model, "cpu")
    with card.installed(TURING):
        assert torch.equal(generate(model, "cuda"), expected)


def test_a_triton_that_is_too_old_gets_one_plain_message(monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0")
    with card.installed(), pytest.warns(RuntimeWarning) as warned:
        chosen = [probsparse.backend_for(torch.ones(1, device="cuda")) for _ in range(2)]
    assert (chosen, len(warned)) == (["cuda"] * 2, 1)
    assert "it needs Triton 3.3 or later, and this is 3.2.0." in str(warned[0].message)


@pytest.mark.usefixtures("unchecked")
@pytest.mark.parametrize(
    ("version", "capability", "expected"),
    [
        ("3.3.0", (12, 0), "cuda"),
        ("3.3.0+git96316ce5", (12, 0), "cuda"),
        ("3.3.1", (12, 0), "triton"),
        ("3.3.0", (8, 9), "triton"),
    ],
)
def test_an_rtx_50_needs_a_triton_that_compiles_for_it(monkeypatch, version, capability, expected):
    monkeypatch.setattr("triton.__version__", version)
    warning = pytest.warns(RuntimeWarning, match="needs Triton 3.3.1 or later, and this is 3.3.0")
    with card.installed(capability), warning if expected == "cuda" else contextlib.nullcontext():
        assert probsparse.backend_for(torch.ones(1, device="cuda")) == expected


@pytest.mark.usefixtures("unchecked")
def test_float64_on_a_card_goes_to_the_reference():
    with card.installed(), pytest.warns(RuntimeWarning, match="takes no float64"):
        assert probsparse.backend_for(torch.ones(1, device="cuda").double()) == "reference"


def test_under_torchrun_each_process_takes_its_card_and_sums_there(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "1")
    group = mock.Mock(**{"get_rank.return_value": 1, "get_world_size.return_value": 2})
    group.is_initialized = lambda: group.init_process_group.called
    monkeypatch.setattr(machine, "distributed", group)
    with card.installed() as cards:
        total = machine.Machine.start(None).sum(torch.ones(2))
        (summed,), _ = group.all_reduce.call_args
        assert (cards.current, str(summed.device), total.is_cpu) == (1, "cuda:1", True)
    group.init_process_group.assert_called_once_with("nccl")


@pytest.mark.parametrize("padded", [False, True])
def test_a_converted_models_plain_step_goes_straight_to_torch(padded):
    config = hf.LlamaConfig(
        vocab_size=50,
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        pad_token_id=0,
        eos_token_id=None,
    )
    model, tokens = hf.LlamaForCausalLM(config).eval(), torch.randint(3, 50, (2, 12))
    tokens[0, : 3 * padded] = 0
    options = {"max_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    expected = model.generate(tokens, attention_mask=tokens != 0, **options).logits
    with card.installed(), mock.patch.object(dense, "attend", wraps=dense.attend) as long_way:
        model, tokens = probsparse.convert(model.cuda()), tokens.cuda()
        long_way.reset_mock()
        actual = model.generate(tokens, attention_mask=tokens != 0, **options).logits
        assert_close([x.cpu() for x in actual], list(expected))
    assert long_way.call_count == (3 if padded else 1)
