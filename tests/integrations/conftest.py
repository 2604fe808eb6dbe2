import pytest

from probsparse import ops
from probsparse.layer.plans import Plan
from support.layers import forced


@pytest.fixture(params=Plan, ids=lambda plan: plan.name.lower())
def plan(request):
    with forced(request.param):
        yield request.param


@pytest.fixture
def kernel_calls(monkeypatch):
    """The stages that have run on the compiled core."""
    calls, call = [], ops.call
    monkeypatch.setattr(ops, "call", lambda stage, *rest: calls.append(stage) or call(stage, *rest))
    return calls
