"""Windows, packing, soft caps and sinks in Hugging Face's models, small and with random weights."""

import copy
import warnings

import pytest
import torch
import transformers as hf
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import probsparse

OLD = hf.__version__.startswith("4.")
SIZES = {
    "vocab_size": 50,
    "initializer_range": 0.2,
    "hidden_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "intermediate_size": 32,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": None,
    "attn_implementation": "eager",
}
EXPERTS = {"num_local_experts": 2, "num_experts_per_tok": 2, "head_dim": 8}
CONFIGS = {
    "llama": lambda: hf.LlamaConfig(**SIZES),
    "mistral": lambda: hf.MistralConfig(**SIZES, sliding_window=20),
    "phi3": lambda: hf.Phi3Config(**SIZES, sliding_window=262_144),
    "gemma2": lambda: hf.Gemma2Config(
        **SIZES, head_dim=8, sliding_window=20, attn_logit_softcapping=0.5, query_pre_attn_scalar=8
    ),
    "gpt_oss": lambda: hf.GptOssConfig(**SIZES, **EXPERTS, sliding_window=20),
    "llama4": lambda: hf.Llama4TextConfig(
        **SIZES, **EXPERTS, attention_chunk_size=16, intermediate_size_mlp=32
    ),
}


def pair(config, auto=hf.AutoModelForCausalLM, **options):
    dense = auto.from_config(CONFIGS[config]() if isinstance(config, str) else config).eval()
    return dense, probsparse.convert(copy.deepcopy(dense), **{"variant": "blocks"} | options)


def batch(length=70):
    mask = torch.ones(2, length, dtype=torch.int64)
    mask[1, :15] = 0
    return torch.randint(2, 50, (2, length)), mask


def close(actual, expected):
    assert_close(actual, expected, atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize("skip", [[], ["*.0.self_attn"]])
@pytest.mark.parametrize("name", CONFIGS)
def test_outputs_and_gradients_are_those_of_eager_attention(name, skip, kernel_calls):
    (dense, sparse), (tokens, mask) = pair(name, skip=skip), batch()

    def results(model):
        logits = model.train()(tokens, mask).logits[mask == 1]
        return logits, torch.autograd.grad(logits.square().mean(), list(model.parameters()))

    with probsparse.use_backend("cpu"):
        close(results(sparse), results(dense))
    assert kernel_calls.count("attend_blocks_backward") == 2 - len(skip)


@pytest.mark.parametrize("cache", ["dynamic", "static"])
@pytest.mark.parametrize("name", CONFIGS)
def test_generation_past_the_window(name, cache):
    options = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
    models = pair(name)
    for tokens, mask in (batch(18), batch(40)):
        expected, actual = (
            x.generate(
                tokens, attention_mask=mask, max_new_tokens=5, cache_implementation=cache, **options
            )
            for x in models
        )
        close(actual.logits, expected.logits)


@pytest.mark.parametrize("sliding", [False, True])
def test_a_prompt_in_pieces_under_a_window(sliding):
    (dense, sparse), (tokens, mask) = pair("mistral"), batch()
    cache, pieces = hf.DynamicCache(config=sparse.config if sliding else None), []
    for start, stop in [(0, 30), (30, 31), (31, 70)]:
        pieces.append(sparse(tokens[:, start:stop], mask[:, :stop], None, cache).logits)
    close(torch.cat(pieces, 1)[mask == 1], dense(tokens, mask).logits[mask == 1])


@pytest.mark.parametrize("lengths_too", [False, True])
@pytest.mark.parametrize("use_cache", [False, True])
@pytest.mark.parametrize("name", ["llama", "gemma2"])
def test_flattened_sequences_give_the_rows_that_they_give_alone(name, use_cache, lengths_too):
    _, sparse = pair(name, factor=1, skip=["*.0.self_attn"] * (name == "gemma2"))
    items = [torch.randint(2, 50, (n,)) for n in (9, 700, 1, 550)]
    collator = hf.DataCollatorWithFlattening(return_flash_attn_kwargs=lengths_too)
    packed = sparse.double()(
        **collator([{"input_ids": x.tolist()} for x in items]), use_cache=use_cache
    )
    close(packed.logits, torch.cat([sparse(x[None]).logits for x in items], 1))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("option", ["packing", "padding_free"])
@pytest.mark.slow
def test_trl_trains_on_packed_sequences(option, tmp_path, kernel_calls):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    from tokenizers import Tokenizer, models

    words = Tokenizer(models.WordLevel({str(i): i for i in range(50)}, "0"))
    tokenizer = hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="0", eos_token="1")
    data = {"input_ids": [torch.randint(2, 50, (n,)).tolist() for n in (9, 30, 21, 14, 40, 5)]}
    settings = trl.SFTConfig(
        tmp_path,
        max_steps=2,
        per_device_train_batch_size=3,
        use_cpu=True,
        bf16=False,
        learning_rate=0.01,
        report_to=[],
        save_strategy="no",
        disable_tqdm=True,
        max_length=64 if option == "packing" else None,
        **{option: True},
    )
    losses = [
        trl.SFTTrainer(
            model,
            settings,
            train_dataset=datasets.Dataset.from_dict(data),
            processing_class=tokenizer,
        )
        .train()
        .training_loss
        for model in pair("mistral")
    ]
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)
    assert "attend_blocks_backward" in kernel_calls


@pytest.mark.parametrize("name", ["mistral", "modernbert"])
def test_no_tensor_is_quadratic(name):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.size = max(
                [self.size, *(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))]
            )
            return result

    if name == "modernbert" and OLD:
        pytest.skip("its attention cannot be replaced before transformers 5")
    config = name if name in CONFIGS else hf.ModernBertConfig(**SIZES, local_attention=16)
    model, positions = pair(config, hf.AutoModel)[1], torch.arange(4000)[None] % 2500
    with torch.no_grad(), Largest() as largest:
        model(batch(4000)[0][:1], position_ids=positions, use_cache=False)
    assert largest.size < 4000 * 500


def gemma3():
    sizes = {x: y for x, y in SIZES.items() if x != "attn_implementation"}
    text = hf.Gemma3TextConfig(
        **sizes, head_dim=8, sliding_window=3, layer_types=["sliding_attention", "full_attention"]
    )
    vision = hf.SiglipVisionConfig(
        hidden_size=16,
        intermediate_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        image_size=8,
        patch_size=2,
        vision_use_head=False,
    )
    config = hf.Gemma3Config(
        text_config=text, vision_config=vision, mm_tokens_per_image=4, image_token_index=49
    )
    return pair(config, hf.AutoModelForImageTextToText)


def test_an_images_tokens_see_each_other():
    (dense, sparse), tokens = gemma3(), torch.randint(2, 49, (1, 30))
    tokens[0, 5:9] = tokens[0, 20:24] = 49
    inputs = {"pixel_values": torch.randn(2, 3, 8, 8), "token_type_ids": (tokens == 49).long()}
    close(sparse(tokens, **inputs).logits, dense(tokens, **inputs).logits)


def test_a_mask_of_another_pattern_stays_dense_and_is_reported():
    (dense, sparse), (tokens, _) = pair("gemma2"), batch()
    mask = torch.zeros(2, 1, 70, 70).masked_fill(torch.rand(70, 70).fill_diagonal_(1) < 0.5, -1e30)
    with pytest.warns(UserWarning, match="Gemma2Attention dense: its mask holds a bias, or shows"):
        close(sparse(tokens, mask).logits, dense(tokens, mask).logits)


def test_a_head_of_512_stays_dense_and_is_reported(kernel_calls):
    dense, (tokens, mask) = pair("mistral")[0], batch()
    wide = hf.MistralModel(hf.MistralConfig(**SIZES, head_dim=512)).layers[0].self_attn
    wide.config = dense.config
    dense.model.layers[0].self_attn, wide.head_dim = wide, 512
    wide.register_forward_pre_hook(
        lambda _, a, k: (
            a,
            k | {"position_embeddings": [x.repeat(1, 1, 64) for x in k["position_embeddings"]]},
        ),
        with_kwargs=True,
    )
    with pytest.warns(UserWarning, match=r"layers\.0\.self_attn: it has head size 512"):
        sparse = probsparse.convert(copy.deepcopy(dense), variant="blocks")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(sparse(tokens, mask).logits[mask == 1], dense(tokens, mask).logits[mask == 1])
    assert kernel_calls.count("attend_blocks") == 1


def test_the_standard_variant_refuses_them_and_names_blocks():
    tokens, _ = batch()
    for name in ("gemma2", "gpt_oss"):
        with pytest.raises(ValueError, match="variant='blocks' can"):
            pair(name, variant="standard")
    with pytest.raises(ValueError, match="variant='blocks' can"):
        pair("mistral", variant="standard")[1](tokens)
    with pytest.raises(ValueError, match="variant='blocks' can"):
        pair("llama", variant="standard")[1](tokens, position_ids=torch.arange(70)[None] % 35)


@pytest.mark.skipif(OLD, reason="its masks get their place in the cache as a tensor")
@pytest.mark.parametrize("packed", [False, True])
def test_windows_and_packing_compile_whole(packed):
    torch.compiler.reset()
    (dense, sparse), (tokens, mask) = pair("gemma2"), batch()
    inputs = {"position_ids": torch.arange(70)[None] % 33} if packed else {"attention_mask": mask}
    compiled = torch.compile(sparse, fullgraph=True, backend="aot_eager")
    actual, expected = (x(tokens, **inputs, use_cache=False).logits for x in (compiled, dense))
    close(actual[mask == 1], expected[mask == 1])


@pytest.mark.parametrize(
    ("name", "variant"), [("llama", "standard"), ("llama", "blocks"), ("mistral", "blocks")]
)
@pytest.mark.slow
def test_a_compiled_forward_generates_with_a_static_cache(name, variant):
    torch.compiler.reset()
    (dense, sparse), (tokens, mask) = pair(name, variant=variant, factor=99), batch(25)
    sparse.forward = torch.compile(sparse.forward, backend="aot_eager", fullgraph=not OLD)
    options = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
    options |= {"attention_mask": mask, "max_new_tokens": 4, "cache_implementation": "static"}
    close(sparse.generate(tokens, **options).logits, dense.generate(tokens, **options).logits)
