"""The check on first use runs the kernels that the call will, and notices a wrong one."""

import sys
from unittest import mock

import pytest
import torch

import probsparse
from probsparse.core import backends, selfcheck
from probsparse.core.triton.launch import Launch
from support import card, targets
from support.cases import Case, with_gradients

pytestmark = [
    pytest.mark.usefixtures("fresh_choice"),
    pytest.mark.skipif(targets.GPU or sys.platform != "linux", reason="for Linux without a card"),
]
CASES = {
    "plain": (Case(1, 1, 720, 720, 64, 64, dtype=torch.float16), {}),
    "long": (Case(1, 1, 3000, 3000, 8, 8, causal=True, key_padding="left"), {"dropout_p": 0.1}),
    "longer": (Case(1, 1, 20_000, 20_000, 8, 8, causal=True), {}),
    "cross": (Case(1, 1, 300, 2000, 24, 130, dtype=torch.bfloat16), {"factor": 12}),
    "informer": (Case(1, 1, 99, 99, variant="informer", query_padding="right"), {}),
    "blocks": (Case(1, 1, 20, 600, 16, 8, variant="blocks", dtype=torch.float16), {"factor": 1}),
    "blocks in a window": (
        Case(1, 1, 20, 900, 16, 8, variant="blocks", key_padding="left"),
        {"factor": 1, "window": (600, 0), "softcap": 9.0},
    ),
    "a step of blocks": (Case(1, 1, 1, 9000, 16, 8, variant="blocks"), {"factor": 1}),
}


def run(case, options):
    return with_gradients(
        lambda *x: probsparse.probsparse_attention(*x, **case.options("cuda"), **options),
        *case.tensors("cuda"),
    )


@pytest.mark.parametrize("name", CASES)
def test_it_launches_each_kernel_with_the_calls_constants_and_dtypes(name):
    launched = []

    def note(launch):
        given = [x[0] if isinstance(x, tuple) else x for x in launch.arguments]
        kinds = tuple(x.dtype if torch.is_tensor(x) else x is None for x in given)
        launched.append((launch.kernel.fn.__name__, kinds, *launch.options.items()))
        for x in given:  # no kernel runs, so the indices must be made harmless
            if torch.is_tensor(x) and x.dtype == torch.int64:
                x.fill_(-1)

    with (
        card.installed(),
        mock.patch.object(Launch, "run", note),
        mock.patch.object(selfcheck, "require_close"),
        mock.patch("probsparse.queries.selfcheck.require_close"),
        mock.patch("probsparse.blocks.selfcheck.require_close"),
    ):
        run(*CASES[name])
        checked = set(launched)
        launched.clear()
        run(*CASES[name])
    assert set(launched) <= checked if "blocks" in name else set(launched) == checked


@pytest.mark.parametrize("name", ["plain", "cross", "informer"])
def test_right_kernels_pass(name):
    with card.installed((7, 5)) as cards:
        run(*CASES[name])
    assert cards.launches.count("attend_backward") == 3


def test_a_kernel_that_is_wrong_only_in_16_bits_is_kept_for_float32():
    def faulty(*arguments):
        attend(*arguments)
        arguments[-2].mul_(1.1 if arguments[0].dtype == torch.float16 else 1)

    with card.installed((7, 5)):
        kernels = backends.load("queries", "cuda")
        attend, kernels.attend = kernels.attend, faulty
        x = torch.randn(1, 1, 40, 8, device="cuda")
        probsparse.probsparse_attention(x, x, x)
        with pytest.warns(RuntimeWarning, match="using the reference.*attend is wrong"):
            probsparse.probsparse_attention(*[x.half()] * 3)


@pytest.mark.slow
def test_a_compiled_call_names_its_form_without_fixing_the_length():
    graphs = []
    compiled = torch.compile(
        probsparse.probsparse_attention,
        fullgraph=True,
        dynamic=True,
        backend=lambda graph, _: graphs.append(graph) or graph,
    )
    for length in (500, 1050):
        x = torch.empty(2, 3, length, 16, device="meta", requires_grad=True)
        assert compiled(x, x, x, is_causal=True, dropout_p=0.1).shape == x.shape
    assert len(graphs) == 1
    assert compiled(x, x, x, variant="blocks", factor=1).shape == x.shape
