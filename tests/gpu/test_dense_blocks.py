"""On a card the blocks variant runs dense attention wherever that is faster."""

import sys
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import probsparse
from probsparse import variants
from probsparse.blocks import dense
from probsparse.core.options import Pattern, Summaries
from support import card, oracle, targets
from support.cases import Case, with_gradients

pytestmark = [
    pytest.mark.usefixtures("fresh_choice"),
    pytest.mark.skipif(targets.GPU or sys.platform != "linux", reason="for Linux without a card"),
]


def run(case, device, **options):
    return with_gradients(
        lambda *x: probsparse.probsparse_attention(*x, **case.options(device), **options),
        *case.tensors(device),
    )


def exact(case):
    kept = (
        ~case.masks()[1][:, None, None] & torch.ones(case.key_length, case.key_length).tril().bool()
    )
    return with_gradients(lambda *x: oracle.attend_masked(*x, kept, 8**-0.5), *case.tensors())


PADDED = Case(2, 1, 2600, 2600, 8, 8, causal=True, variant="blocks", key_padding="left")


def test_at_the_default_factor_a_middling_call_is_dense_with_masks_of_linear_size():
    with card.installed() as cards, mock.patch.object(dense, "_MASK_ROWS", 500):
        with mock.patch.object(dense, "_masked", wraps=dense._masked) as watched:
            actual = run(PADDED, "cuda")
        assert not any(x.endswith("kernel") for x in cards.launches)
    assert max(x.args[3].shape[2] for x in watched.call_args_list) == 500
    assert_close(actual, exact(PADDED), atol=1e-4, rtol=1e-4)


def test_a_card_without_triton_is_dense_at_any_factor_and_says_so_once():
    with card.installed((7, 5)):
        with pytest.warns(RuntimeWarning, match="using dense attention.*no blocks kernels"):
            actual = run(PADDED, "cuda", factor=1)
        run(PADDED, "cuda", factor=1)
    assert_close(actual, exact(PADDED), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("batch", "queries", "keys", "is_dense"),
    [
        (64, 4096, 4096, True),
        (1, 8192, 8192, True),
        (1, 32_768, 32_768, True),
        (1, 65_536, 65_536, False),
        (1, 5, 32_768, True),
        (1, 1, 32_768, True),
        (16, 1, 32_768, False),
        (512, 1, 2048, True),
    ],
)
def test_the_choice_follows_the_sizes(batch, queries, keys, is_dense):
    query, key = (torch.empty(batch, 8, n, 128, device="meta").half() for n in (queries, keys))
    assert dense.is_too_small_to_pick(query, key, Pattern(diagonal=keys - queries)) == is_dense


def huge(*shape, dtype=torch.half):
    return torch.empty((), dtype=dtype, device="cuda").expand(shape)


@pytest.mark.parametrize(
    ("capability", "dtype", "is_dense"),
    [
        ((8, 9), torch.half, False),
        ((8, 9), torch.float32, True),
        ((8, 0), torch.half, True),
        ((9, 0), torch.bfloat16, True),
    ],
)
def test_only_an_rtx_card_picks_and_only_in_16_bits(capability, dtype, is_dense):
    with card.installed(capability):
        x = huge(1, 8, 2**20, 64, dtype=dtype)
        assert dense.is_faster_on_a_gpu(x, x, Pattern(diagonal=0)) == is_dense


def test_a_window_is_dense_in_chunks_on_a_card_without_triton():
    warning = pytest.warns(RuntimeWarning, match="using dense attention")
    with card.installed((7, 5)), mock.patch.object(dense, "_MASK_ROWS", 500), warning:
        actual = run(PADDED, "cuda", window=(99, 0))
    assert_close(actual, run(PADDED, "cpu", window=(99, 0)), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("capability", "dtype", "key_heads", "rows"),
    [
        ((8, 6), torch.half, 1, 60),  # flash attention takes grouped heads
        ((8, 6), torch.float32, 4, 60),
        ((7, 5), torch.half, 4, 60),
        ((7, 5), torch.bfloat16, 4, 20),  # no fused kernel takes it, so it goes in chunks
    ],
)
def test_torch_gets_no_call_that_would_store_all_weights(capability, dtype, key_heads, rows):
    query, key = (torch.randn(1, heads, 60, 8).to(dtype) for heads in (4, 1))
    options = {"is_causal": True, "enable_gqa": True}
    expected = torch.nn.functional.scaled_dot_product_attention(query, key, key, **options)
    watched = mock.Mock(wraps=dense.scaled_dot_product_attention)
    with (
        card.installed(capability),
        mock.patch.object(dense, "_MASK_ROWS", 20),
        mock.patch.object(torch._C._nn, "scaled_dot_product_attention", watched),
        mock.patch.object(dense, "scaled_dot_product_attention", watched),
    ):
        inputs = query.cuda(), key.cuda(), key.cuda()
        actual = probsparse.scaled_dot_product_attention(*inputs, **options, variant="blocks").cpu()
    assert {(x.args[1].shape[1], x.args[0].shape[2]) for x in watched.call_args_list} == {
        (key_heads, rows)
    }
    assert_close(actual, expected, atol=2e-2, rtol=2e-2)


def test_a_step_picks_only_among_keys_that_its_cache_has_encoded():
    options = variants.options("blocks", 128)
    with card.installed():
        call = huge(16, 8, 1, 128), huge(16, 8, 32_768, 128), Pattern(diagonal=32_767)
        assert dense.is_faster(*call, options, on_a_gpu=True)
        encoded = options._replace(summaries=Summaries(32_768))
        assert not dense.is_faster(*call, encoded, on_a_gpu=True)
