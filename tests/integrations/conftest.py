import pytest

from probsparse.folded.plans import Plan
from support.layers import forced
from support.targets import watching_kernels


@pytest.fixture(params=Plan, ids=lambda plan: plan.name.lower())
def plan(request):
    with forced(request.param):
        yield request.param


@pytest.fixture
def kernel_calls():
    """The stages that have run on the compiled core."""
    with watching_kernels(lambda stage, _: stage) as calls:
        yield calls
