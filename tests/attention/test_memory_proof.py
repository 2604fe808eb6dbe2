"""The benchmark's check that memory grows no faster than L log L can fail."""

import math
from unittest import mock

import pytest

from bench.attention import growth, peak


def curve(size, lengths=growth.LENGTHS):
    return {x: size(x) for x in lengths}


@pytest.mark.parametrize("size", [lambda x: 4 * x, lambda x: x * math.log(x), lambda x: 1e9 + x])
def test_what_grows_no_faster_passes(size):
    assert growth.objection(curve(size)) == ""


@pytest.mark.parametrize(
    ("found", "reason"),
    [
        (curve(lambda x: x * x), "it grows 4.0 times from L = 4,096 to 8,192"),
        (curve(lambda x: x**1.15), "it grows"),
        (curve(lambda x: 1e8 + 4096 * x + x * x / 64), "it grows"),  # its fitted slope is below 1
        (curve(lambda x: x if x < 200_000 else None), "it does not fit at L = 262,144"),
        (curve(lambda x: x, growth.LENGTHS[1:]), "fewer than 6 doublings"),
        ({}, "fewer than 6 doublings"),
    ],
)
def test_anything_else_proves_nothing(found, reason):
    assert reason in growth.objection(found)
    verdict = growth.verdict({"ours": found}, "this device")
    assert verdict.startswith("NOT proved for ours")
    assert verdict.endswith("Nothing was proved of memory on this device.")


@pytest.mark.slow
def test_quadratic_attention_fails_when_it_is_measured():
    found = growth.curves(growth.measure("dense", growth.QUADRATIC, [1024, 2048]))
    assert "it grows" in growth.objection(found["dense"])


def test_a_curve_ends_where_a_call_does_not_fit():
    with mock.patch.object(peak, "peak_bytes", lambda x: x.length if x.length < 9000 else None):
        found = growth.curves(growth.measure("ours", growth.QUADRATIC, growth.LENGTHS))
    assert found == {"ours": {4096: 4096, 8192: 8192, 16_384: None}}
    assert "does not fit" in growth.as_table(found)
