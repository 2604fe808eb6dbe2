"""What no stand-in shows: TF32, the compiler's GPU code, and torch's own GPU attention."""

import copy

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

import probsparse
from support import targets
from support.cases import Case, with_gradients

pytestmark = pytest.mark.skipif(not targets.GPU, reason="needs a GPU")


@pytest.mark.parametrize("dim", [16, 64])
@pytest.mark.parametrize(("length", "causal"), [(300, False), (1100, True)])
def test_triton_takes_tf32_where_torch_allows_it(dim, length, causal):
    case = Case(2, 2, length, length, dim, dim, causal=causal)

    def run():
        index, options = case.query_index().cuda(), case.options("cuda")
        return with_gradients(
            lambda *x: probsparse.sparse_attention(*x, index, **options), *case.tensors("cuda")
        )

    with targets.activate("triton"):
        exact = run()
        torch.set_float32_matmul_precision("high")
        try:
            rounded = run()
        finally:
            torch.set_float32_matmul_precision("highest")
    assert_close(rounded, exact, atol=1e-2, rtol=1e-2)
    assert not torch.equal(rounded[0], exact[0])


@pytest.mark.parametrize("name", targets.GPU_NAMES)
def test_a_compiled_layer_gives_the_eager_results(name):
    layer = probsparse.ProbSparseAttention(64, 2, batch_first=True).cuda().eval()
    x = torch.randn(2, 300, 64, device="cuda", requires_grad=True)

    def run(module):
        output = module(x, x, x, need_weights=False)[0]
        return output, *torch.autograd.grad(output.square().sum(), x)

    with targets.activate(name):
        assert_close(run(torch.compile(layer, fullgraph=True)), run(layer), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
@pytest.mark.parametrize("padded", [False, True])
def test_on_cuda_the_function_keeps_torchs_answers_by_default(dtype, padded):
    query, key, value = (torch.randn(2, n, 3000, 64, device="cuda").to(dtype) for n in (4, 2, 2))
    mask = torch.ones(2, 1, 3000, 3000, dtype=torch.bool, device="cuda").tril()
    mask[0, :, :, 1:100] = False
    options = {"enable_gqa": True} | ({"attn_mask": mask} if padded else {"is_causal": True})
    assert_close(
        probsparse.scaled_dot_product_attention(query, key, value, **options),
        F.scaled_dot_product_attention(query, key, value, **options),
        atol=2e-3,
        rtol=2e-3,
    )


def test_on_cuda_a_converted_transformer_keeps_its_answers():
    dense = torch.nn.Transformer(64, 2, 1, 1, 64, batch_first=True).cuda().eval()
    source, target = torch.randn(2, 2, 3000, 64, device="cuda")
    masks = {
        "tgt_mask": dense.generate_square_subsequent_mask(3000, device="cuda"),
        "src_key_padding_mask": torch.arange(6000, device="cuda").view(2, -1) > 5000,
    }
    masks["memory_key_padding_mask"] = masks["src_key_padding_mask"]
    converted = probsparse.convert(copy.deepcopy(dense))
    expected = dense(source, target, **masks)
    assert_close(converted(source, target, **masks), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("window", [None, 200])
def test_on_cuda_a_converted_language_model_generates_the_same_tokens(window):
    hf = pytest.importorskip("transformers")
    config = hf.MistralConfig(
        vocab_size=100,
        hidden_size=128,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        sliding_window=window,
        pad_token_id=0,
    )
    dense = hf.MistralForCausalLM(config).cuda().eval()
    prompt = torch.randint(3, 100, (2, 3000), device="cuda")
    prompt[0, :40] = 0
    actual, expected = (
        x.generate(prompt, attention_mask=prompt != 0, max_new_tokens=8)
        for x in (probsparse.convert(copy.deepcopy(dense)), dense)
    )
    assert torch.equal(actual, expected)
