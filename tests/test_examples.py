"""Runs the programs in examples/."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import transformers as hf
from tokenizers import Tokenizer, models, pre_tokenizers

from support.targets import watching_kernels
from yformer import Forecaster

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def running(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return running


def decimals(text):
    return [float(x) for x in re.findall(r"\d+\.\d+", text)]


def test_the_transformer_learns(run):
    error, guessing = decimals(run("train_transformer.py", "--steps", 100))
    assert error < guessing / 2


def test_the_long_prompt_runs_on_the_blocks_kernels(run, tmp_path):
    """A tiny model in a folder stands in for the pretrained one, so that no network is needed."""
    tokenizer = Tokenizer(models.WordLevel({"?": 0, "the": 1, "key": 2}, "?"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    names = ["input_ids", "attention_mask"]
    hf.PreTrainedTokenizerFast(tokenizer_object=tokenizer, model_input_names=names).save_pretrained(
        tmp_path
    )
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = hf.LlamaConfig(vocab_size=8, num_hidden_layers=1, **sizes)
    hf.LlamaForCausalLM(config).save_pretrained(tmp_path)
    with watching_kernels(lambda stage, _: stage) as stages:
        text = run("long_prompt.py", "--model", tmp_path, "--tokens", 1900)
    assert "factor 5" in text
    assert re.search(r"After 1,9\d\d tokens, the pass key is", text)
    assert "attend_blocks" in stages


def test_the_forecast_beats_the_last_week(run, monkeypatch):
    monkeypatch.setitem(Forecaster.__init__.__kwdefaults__, "max_steps", 20)
    scores, *table = run("forecast.py").splitlines()
    ours, seasonal = decimals(scores)
    assert (ours < seasonal, len(table)) == (True, 1 + 14)
