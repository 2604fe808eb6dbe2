"""The blocks variant's cache in Hugging Face models: it grows in place, and is never stale."""

import copy
import pickle

import pytest
import torch
import transformers as hf
from torch.testing import assert_close
from transformers.cache_utils import DynamicLayer

import probsparse
from support import targets

LENGTH = 700


@pytest.fixture(autouse=True)
def no_grad():
    with torch.no_grad():
        yield


@pytest.fixture
def model():
    config = hf.LlamaConfig(
        vocab_size=50,
        hidden_size=32,
        intermediate_size=32,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        initializer_range=0.3,
        pad_token_id=0,
        eos_token_id=None,
    )
    dense = hf.LlamaForCausalLM(config).double().eval()
    return probsparse.convert(dense, variant="blocks", factor=1)


def without_hooks(model):
    """The same model on transformers' own cache, for which it encodes all keys in each call."""
    model = copy.deepcopy(model)
    for module in model.modules():
        module._forward_pre_hooks.clear()
    return model


def tokens(length, batch=2):
    return torch.randint(2, 50, (batch, length), generator=torch.Generator().manual_seed(length))


def after_a_prompt(model):
    cache = model(tokens(LENGTH)).past_key_values
    return model(tokens(1), past_key_values=cache).past_key_values


@pytest.mark.parametrize("way", ["generate", "its own cache", "loaded"])
def test_a_step_encodes_one_key_and_copies_none(model, way, tmp_path):
    if way == "loaded":
        model.save_pretrained(tmp_path)
        model = hf.AutoModelForCausalLM.from_pretrained(tmp_path)

    def note(stage, given):
        return stage == "encode" and (given[0].shape[2] - given[2], given[0].data_ptr())

    options = {"past_key_values": hf.DynamicCache()} if way == "its own cache" else {}
    with targets.watching_kernels(note) as calls:
        model.generate(tokens(LENGTH), max_new_tokens=4, **options)
    counts, places = zip(*filter(None, calls), strict=True)
    assert counts == (LENGTH,) * 2 + (1,) * 6
    assert places == places[:2] * 4


def scale_keys(cache):
    cache.layers[0].keys[:, :, 100:600] *= -3


def write_behind_autograd(cache):
    cache.layers[1].keys.data[:, :, 100:600].neg_()


def assign_keys(cache):
    cache.layers[0].keys = torch.ones(2, 2, LENGTH + 1, 8).double().cumsum(2).sin() * 9


def write_to_what_update_returned(cache):
    for i in range(2):
        cache.update(*[torch.ones(2, 2, 1, 8).double()] * 2, i)[0][:, :, 100:600].neg_()


CHANGES = {
    "scaled": scale_keys,
    "through data": write_behind_autograd,
    "assigned": assign_keys,
    "updated": write_to_what_update_returned,
    "cropped": lambda cache: cache.crop(-200),
    "reordered": lambda cache: cache.reorder_cache(torch.tensor([1, 0])),
    "selected": lambda cache: cache.batch_select_indices(torch.tensor([1, 1])),
    "reset": lambda cache: cache.reset(),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_cache_gives_what_a_plain_one_does(model, change, mode):
    def run(model):
        with mode():
            CHANGES[change](cache := after_a_prompt(model))
            return [model(tokens(n), past_key_values=cache).logits for n in (1, 250, 1, 300, 1)]

    assert_close(run(model), run(without_hooks(model)))


def test_what_was_taken_from_a_cache_is_never_written_again(model):
    cache = after_a_prompt(model)
    taken = cache.layers[0].keys
    before = taken.clone()
    for _ in range(2):
        cache.crop(-50)
        model(tokens(9), past_key_values=cache)
    assert taken.is_contiguous()
    assert torch.equal(taken, before)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_a_cache_is_plain_and_goes_its_own_way(model, duplicate):
    other = duplicate(cache := after_a_prompt(model))
    assert type(other.layers[0]) is DynamicLayer
    expected = model(tokens(3), past_key_values=cache).logits
    assert_close(model(tokens(3), past_key_values=other).logits, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"num_beams": 3},
        {"prompt_lookup_num_tokens": 3, "eos_token_id": 1},
        {"do_sample": True, "num_return_sequences": 2},
    ],
)
def test_ways_to_generate(model, options):
    prompt = tokens(LENGTH, 1 if "prompt_lookup_num_tokens" in options else 2)
    prompt[0, :45] = 0

    def run(model):
        torch.manual_seed(0)
        return model.generate(prompt, attention_mask=prompt != 0, max_new_tokens=8, **options)

    assert torch.equal(run(model), run(without_hooks(model)))


def test_a_cache_passes_between_modes_and_gives_gradients(model):
    def run(model):
        with torch.inference_mode():
            cache = after_a_prompt(model)
        model(tokens(1), past_key_values=cache)
        with torch.enable_grad():
            loss = sum(model(tokens(n), past_key_values=cache).logits.sum() for n in (2, 1))
            return torch.autograd.grad(loss, list(model.parameters()))

    assert_close(run(model), run(without_hooks(model)))


@pytest.mark.slow
def test_a_compiled_step_takes_over_from_an_eager_prompt(model):
    expected = model(tokens(2), past_key_values=after_a_prompt(model)).logits
    compiled = torch.compile(model, backend="eager")
    assert_close(compiled(tokens(2), past_key_values=after_a_prompt(model)).logits, expected)


def test_another_batch_size_is_an_error_and_is_not_broadcast(model):
    with pytest.raises(RuntimeError, match="must match"):
        model(tokens(1, batch=1), past_key_values=after_a_prompt(model))


def test_a_model_that_is_dense_again_leaves_its_cache_alone(model):
    model.set_attn_implementation("sdpa")
    assert type(after_a_prompt(model).layers[0]) is DynamicLayer
