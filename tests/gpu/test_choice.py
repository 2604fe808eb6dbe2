"""Which backend a CUDA tensor gets. The card is pretended, and so is the first-use check."""

import functools
import sys
from unittest import mock

import pytest
import torch

from probsparse.core import backends

pytestmark = [
    pytest.mark.usefixtures("fresh_choice"),
    pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux only"),
]


@pytest.fixture
def check(monkeypatch):
    check = mock.Mock(return_value=None)
    monkeypatch.setattr(backends, "failure", functools.cache(check))
    monkeypatch.setitem(sys.modules, "_probsparse_cuda", mock.Mock())
    return check


def choose(capability, name=None):
    with mock.patch.object(torch.cuda, "get_device_capability", return_value=capability):
        dtypes = (torch.float16, torch.float32, torch.float16)
        (chosen,) = {
            backends._choose(name, "queries", torch.device("cuda", 0), dtype, "")
            for dtype in dtypes
        }
    return chosen


def test_triton_is_checked_once_for_each_dtype_and_then_used(check):
    assert choose((8, 6)) == "triton"
    assert [x.args[3] for x in check.call_args_list] == [torch.float16, torch.float32]


def test_the_check_can_be_turned_off(check, monkeypatch):
    monkeypatch.setenv("PROBSPARSE_SELF_CHECK", "0")
    assert choose((8, 6)) == "triton"
    assert check.call_count == 0


def test_the_rtx_20_series_gets_the_cuda_kernels_behind_the_same_check(check):
    assert choose((7, 5)) == "cuda"
    assert check.call_count == 2
    with pytest.raises(RuntimeError, match="needs sm_80"):
        choose((7, 5), "triton")


def test_a_failed_check_warns_with_its_cause_unless_the_backend_was_named(check):
    check.side_effect = lambda _, name, *rest: "dK is wrong" if name == "triton" else None
    with pytest.warns(RuntimeWarning, match="using the cuda.*Not the triton backend: dK is wrong"):
        assert choose((8, 6)) == "cuda"
    with pytest.raises(RuntimeError, match="dK is wrong"):
        choose((8, 6), "triton")


def test_when_all_fail_the_reference_is_left(check):
    check.return_value = "no kernel image"
    with pytest.warns(RuntimeWarning, match="Not the triton.*Not the cuda"):
        assert choose((8, 6)) == "reference"


@pytest.mark.usefixtures("check")
def test_without_triton_there_is_one_warning_and_the_next_backend(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    with pytest.warns(RuntimeWarning, match="Triton is not installed") as caught:
        assert choose((8, 6)) == "cuda"
    assert len(caught) == 1
