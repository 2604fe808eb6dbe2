"""A result's memory is used again only when nothing can reach it."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import probsparse
from probsparse.core import memory


@pytest.fixture(autouse=True)
def _nothing_remembered(monkeypatch):
    monkeypatch.setattr(memory, "_recent", [])
    memory._limit.cache_clear()
    yield
    memory._limit.cache_clear()


def result(value, length=1024):
    x = torch.full((1, 4, length, 64), float(value))  # 1 MiB
    return probsparse.probsparse_attention(x, x, x)


def test_a_dropped_result_is_reused():
    address = result(1).data_ptr()
    assert [x.data_ptr() for x in memory._recent] == [address]
    assert result(2).data_ptr() == address


def saved_for_backward(x):
    weight = torch.ones((), requires_grad=True)
    return weight * x


HOLDERS = {  # how to hold a result, and how to read it again
    "itself": (lambda x: x, lambda x: x),
    "a view": (lambda x: x[0, 0, 5], lambda x: x),
    "detached": (torch.Tensor.detach, lambda x: x),
    "numpy": (torch.Tensor.numpy, torch.from_numpy),
    "dlpack": (torch.utils.dlpack.to_dlpack, torch.from_dlpack),
    "its storage": (torch.Tensor.untyped_storage, lambda x: torch.empty(0).set_(x)),
    "a graph": (saved_for_backward, lambda x: x.grad_fn._saved_other),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_held_result_is_left_alone(holder):
    hold, read = HOLDERS[holder]
    held = hold(result(1))
    result(2)
    assert torch.allclose(read(held), torch.tensor(1.0))


def test_shared_memory_is_never_reused():
    result(1).share_memory_()
    assert not result(2).is_shared()


def test_a_result_is_an_ordinary_tensor():
    output = result(1)
    assert output._base is None
    assert output.untyped_storage().nbytes() == output.nbytes
    output.resize_(2 * output.numel()).fill_(3)
    del output
    assert result(2).untyped_storage().nbytes() == 1 << 20


def test_threads_never_share_a_result():
    def work(value):
        return all(torch.allclose(result(value), torch.tensor(float(value))) for _ in range(30))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(4)))


@pytest.mark.parametrize("limit", [0, 5])
def test_no_more_is_held_than_the_limit(limit, monkeypatch):
    monkeypatch.setenv("PROBSPARSE_REUSE_MIB", str(limit))
    for length in range(1024, 8000, 700):
        result(1, length)
        assert sum(x.nbytes() for x in memory._recent) <= limit << 20
    assert bool(memory._recent) == bool(limit)


def test_a_bad_limit_is_named(monkeypatch):
    monkeypatch.setenv("PROBSPARSE_REUSE_MIB", "1G")
    with pytest.raises(ValueError, match="PROBSPARSE_REUSE_MIB"):
        result(1)


def test_a_result_can_be_resized_after_another_went_to_numpy():
    result(1).numpy()
    assert result(2).resize_(1 << 19).numel() == 1 << 19


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's file descriptors")
@pytest.mark.parametrize("part", [lambda x: x, lambda x: x[0], torch.Tensor.detach])
def test_results_in_shared_memory_give_their_descriptors_back(part):
    result(0)
    before = len(os.listdir("/proc/self/fd"))
    held = [part(result(i)).share_memory_() for i in range(10)]
    assert len(os.listdir("/proc/self/fd")) == before + 10
    del held
    # Nothing tells us that a detached result is gone, so the last one waits for the next call.
    assert len(os.listdir("/proc/self/fd")) <= before + (part is torch.Tensor.detach)
