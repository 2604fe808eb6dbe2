import subprocess
import sys

import pytest
import torch
from torch._subclasses import FakeTensorMode

import probsparse
from probsparse.core import backends, cpu

X = torch.zeros(1, 1, 4, 4)


def test_cpu_tensors_run_on_the_compiled_core():
    assert probsparse.backend_for(X) == "cpu"
    assert probsparse.backend_for(X.to("meta")) == "reference"


def test_use_backend_nests_and_overrides_the_variable(monkeypatch):
    monkeypatch.setenv("PROBSPARSE_BACKEND", "reference")
    with probsparse.use_backend("cpu"):
        with pytest.raises(KeyError), probsparse.use_backend("reference"):
            raise KeyError(probsparse.backend_for(X))
        assert probsparse.backend_for(X) == "cpu"
    assert probsparse.backend_for(X) == "reference"


def test_an_unknown_backend_is_an_error(monkeypatch):
    with pytest.raises(ValueError, match="'fast'"), probsparse.use_backend("fast"):
        pass
    monkeypatch.setenv("PROBSPARSE_BACKEND", "fast")
    with pytest.raises(ValueError, match="PROBSPARSE_BACKEND"):
        probsparse.backend_for(X)


@pytest.mark.usefixtures("fresh_choice")
def test_a_missing_core_warns_once_unless_asked_for_by_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "_probsparse_cpu", None)
    with pytest.warns(RuntimeWarning, match="reference backend.*did not load") as caught:
        outputs = [probsparse.probsparse_attention(x, x, x) for x in (X, X, X.double())]
    assert len(caught) == 1
    assert not outputs[0].any()
    with probsparse.use_backend("cpu"), pytest.raises(RuntimeError, match="did not load"):
        probsparse.probsparse_attention(X, X, X)


@pytest.mark.usefixtures("fresh_choice")
@pytest.mark.parametrize(
    ("family", "stage"), [(x.name, stage) for x in backends.FAMILIES.values() for stage in x.stages]
)
def test_the_self_check_notices_each_broken_stage(family, stage, monkeypatch):
    assert backends.failure.__wrapped__(family, "cpu", X.device) is None
    monkeypatch.setattr(cpu.core(), stage, lambda *arguments: None)
    assert f"{stage} is wrong" in backends.failure(family, "cpu", X.device)


@pytest.mark.usefixtures("fresh_choice")
@pytest.mark.parametrize("family", backends.FAMILIES)
def test_the_self_check_ignores_the_callers_modes(family):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert backends.failure(family, "cpu", X.device) is None
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.usefixtures("fresh_choice")
def test_a_device_without_kernels_gets_the_reference_and_a_warning():
    with FakeTensorMode(), pytest.warns(RuntimeWarning, match="reference backend on mps"):
        assert probsparse.backend_for(torch.empty(1, device="mps")) == "reference"


def tangent(attend):
    return torch.func.jvp(attend, (X,), (X,))


def compiled_gradient(attend):
    torch.compiler.reset()
    return torch.compile(torch.func.grad(lambda x: attend(x).sum()), backend="aot_eager")(X)


@pytest.mark.usefixtures("fresh_choice")
@pytest.mark.parametrize("variant", ["standard", "blocks"])
@pytest.mark.parametrize(
    ("run", "why"), [(tangent, "forward-mode"), (compiled_gradient, "torch.func")]
)
def test_what_only_the_reference_can_do_warns_or_is_refused_by_name(run, why, variant):
    def attend(x):
        return probsparse.probsparse_attention(x, x, x, variant=variant)

    with pytest.warns(RuntimeWarning, match=f"using the reference.*{why}"):
        run(attend)
    with probsparse.use_backend("cpu"), pytest.raises(RuntimeError, match=why):
        run(attend)


@pytest.mark.parametrize(
    "function", [probsparse.probsparse_attention, probsparse.scaled_dot_product_attention]
)
@pytest.mark.parametrize("grad", [False, True])
def test_a_plain_call_is_at_most_50_python_calls(function, grad):
    x, events = torch.randn(1, 2, 100, 8, requires_grad=grad), []
    function(x, x, x)
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        function(x, x, x)
    finally:
        sys.setprofile(None)
    assert 0 < events.count("call") <= 50


def test_using_the_package_imports_nothing_heavy():
    script = """
import sys, torch, probsparse
x = torch.randn(1, 1, 50, 4, requires_grad=True)
probsparse.probsparse_attention(x, x, x).sum().backward()
print([name for name in ("triton", "pandas", "yformer", "torch._dynamo") if name in sys.modules])
assert not any("probsparse" in type(x).__module__ for x in sys.meta_path[:-1])
"""
    done = subprocess.run([sys.executable, "-Werror", "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")
