import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import probsparse
from probsparse.backends import cpu, selfcheck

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


@pytest.mark.parametrize("stage", ["measure", "select", "attend", "attend_backward"])
def test_the_self_check_notices_each_broken_stage(stage):
    broken = SimpleNamespace(**{**vars(cpu.load()), stage: lambda *arguments: None})
    assert "is wrong" in selfcheck.failure(broken, X.device)


def test_the_self_check_ignores_the_callers_modes():
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert selfcheck.failure(cpu.load(), X.device) is None
    assert torch.equal(state, torch.get_rng_state())


def test_using_the_package_imports_nothing_heavy():
    script = """
import sys, torch, probsparse
x = torch.randn(1, 1, 50, 4, requires_grad=True)
probsparse.probsparse_attention(x, x, x).sum().backward()
print([name for name in ("triton", "pandas", "yformer", "torch._dynamo") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-Werror", "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")
