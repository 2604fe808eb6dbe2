import pytest

from probsparse import ops


@pytest.fixture
def kernel_calls(monkeypatch):
    """The stages that have run on the compiled core."""
    calls, call = [], ops._call
    monkeypatch.setattr(
        ops, "_call", lambda stage, *rest: calls.append(stage) or call(stage, *rest)
    )
    return calls
