"""What earlier releases pickled and exported still opens, and gives the same results.

Never remake these files: they stand for models that users have saved. make.py made them.
"""

import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import transformers as hf
from pandas.testing import assert_frame_equal
from torch.testing import assert_close

import probsparse
from support import saved
from yformer import Forecaster, read_series
from yformer.models import InformerConfig

HERE = Path(__file__).parent
FORMATS = HERE.parent / "forecasting" / "formats"


def each(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=[str(x.relative_to(HERE)) for x in paths])


@each("modules.pt")
def test_pickled_modules(path):
    for module, inputs, expected in torch.load(path, weights_only=False).values():
        torch.manual_seed(1)
        assert_close(module(*inputs), expected)
        output = module.train()(*inputs)
        trains = isinstance(output, torch.Tensor) and list(module.parameters())
        assert not trains or output.requires_grad


@each("modules.pt")
def test_pickled_modules_revert(path):
    modules = torch.load(path, weights_only=False)
    for name in modules.keys() & {"transformer", "own decoder", "calls torch"}:
        assert b"probsparse" not in pickle.dumps(probsparse.revert(modules[name][0]))


@pytest.mark.skipif(hf.__version__ < "5", reason="transformers 5 saved them")
@each("*/config.json")
@pytest.mark.parametrize("named", [{}, {"attn_implementation": "probsparse"}])
def test_saved_hugging_face_models(path, named, tmp_path):
    probsparse.register()
    tokens, expected = torch.load(path.with_name("expected.pt"))
    model = hf.AutoModel.from_pretrained(path.parent, **named)
    model.save_pretrained(tmp_path)
    for opened in (model, hf.AutoModel.from_pretrained(tmp_path)):
        assert_close(opened(tokens)[0], expected, atol=1e-4, rtol=1e-4)


@each("*/transformers-*.pt")
def test_pickled_hugging_face_models(path, tmp_path):
    if path.stem.split("-")[1].split(".")[:2] != hf.__version__.split(".")[:2]:
        pytest.skip("transformers does not open the pickles of its other versions")
    probsparse.register()
    tokens, expected = torch.load(path.with_name("expected.pt"))
    (model := torch.load(path, weights_only=False)).save_pretrained(tmp_path)
    for opened in (model, hf.AutoModel.from_pretrained(tmp_path)):
        assert_close(opened(tokens)[0], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch reads no later version's programs")
@each("*.pt2")
def test_exported_programs(path):
    program = torch.export.load(path)
    (x, padding), _ = program.example_inputs
    output = program.module()(x.requires_grad_(), padding)
    expected, rows = torch.load(path.with_name("exported.pt"))[path.stem], None
    if "blocks" in path.stem:  # the later rows drop blocks, and those are now picked better
        attention = probsparse.ProbSparseAttention(
            4, 2, batch_first=True, factor=1, variant="blocks"
        )
        today, rows = saved.SelfAttention(attention, causal=True), 320
        today.load_state_dict(program.state_dict)
        assert_close(output, today(x, padding))
    assert_close(output[:, :rows], expected[:, :rows])
    assert torch.autograd.grad(output.sum(), x)[0].any()


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 pickled the arrays")
@each("*.pickle")
def test_pickled_forecasters(path, tmp_path):
    forecaster, table = (
        pickle.loads(path.read_bytes()),
        read_series(FORMATS / "table.csv", id="shop"),
    )
    forecaster.save(tmp_path / "again")
    expected = pd.read_csv(FORMATS / f"{path.stem}.csv", parse_dates=["time"])
    for opened in (forecaster, Forecaster.load(tmp_path / "again", device="cpu")):
        assert_frame_equal(opened.predict(table), expected, check_dtype=False, rtol=1e-4)


def test_a_pickled_informer_config_keeps_its_decoder():
    config = InformerConfig(targets=1)
    assert pickle.loads(pickle.dumps(config)).decoder == "standard"
    del vars(config)["decoder"]  # as in 0.1.0
    assert pickle.loads(pickle.dumps(config)).decoder == "informer"


def test_a_pickle_finds_its_moved_classes_in_a_new_process():
    script = "import pickle; print(pickle.loads(b'cyformer.networks.ensemble\\nEnsemble\\n.'))"
    assert b"pipeline.migrate" in subprocess.check_output([sys.executable, "-c", script])


def test_the_class_that_a_pickled_hugging_face_informer_names():
    kind = pkgutil.resolve_name("probsparse.integrations._transformers_informer:InformerAttention")
    assert kind.__base__.__name__ == "InformerProbSparseAttention"
