"""Saves a release's pickled and exported models, with their results. Run it once, at that release.

PYTHONPATH=tests python tests/releases/make.py tests/releases/VERSION
"""

import contextlib
import pickle
import sys
from pathlib import Path

import torch
from torch import nn

import probsparse
from probsparse.integrations.informer import ProbAttention
from support import layers, saved
from yformer import Forecaster, models

folder = Path(sys.argv[1])
folder.mkdir()
torch.manual_seed(0)
x, y, nothing = torch.randn(1, 40, 8), torch.randn(1, 30, 8), torch.empty(1, 46, 0)
sizes = {"targets": 8, "width": 4, "heads": 1, "feed_forward": 4, "blocks": 1}
pickled = {
    "transformer": (nn.Transformer(8, 2, 1, 1, 8, batch_first=True), (x, y)),
    "own decoder": (saved.OwnDecoderLayer(8, 2, 8, batch_first=True), (y, x)),
    "informer layer": (saved.AttentionLayer(ProbAttention(factor=1), 8, 2), (x, x, x, None)),
}
pickled = {name: (probsparse.convert(m, factor=1), given) for name, (m, given) in pickled.items()}
for model in (
    models.Yformer(models.YformerConfig(**sizes)),
    models.Informer(models.InformerConfig(**sizes, stacks=(), decoder_blocks=1)),
    models.TSD(models.TSDConfig(**sizes, history=40, horizon=6)),
):
    pickled[type(model).__name__] = model, (x, nothing, nothing)
for name, (module, inputs) in pickled.items():
    torch.manual_seed(1)
    with torch.no_grad(), probsparse.use_backend("reference"):
        pickled[name] = module, inputs, module.eval()(*inputs)
torch.save(pickled, folder / "modules.pt")

formats = Path(__file__).parents[1] / "forecasting" / "formats"
for path in formats.glob("*.safetensors"):
    with contextlib.suppress(ValueError):  # it is of a later format
        forecaster = Forecaster.load(path, device="cpu")
        (folder / f"{path.stem}.pickle").write_bytes(pickle.dumps(forecaster))

expected, inputs = {}, (torch.randn(1, 340, 4), torch.arange(340)[None] > 330)
ways = [(plan.name, "standard") for plan in layers.Plan] + [("PROJECTED", "blocks")]
for name, variant in ways:
    attention = probsparse.ProbSparseAttention(4, 2, batch_first=True, factor=1, variant=variant)
    module = saved.SelfAttention(attention, causal=name != "FOLDED").eval()
    with layers.forced(layers.Plan[name]):
        program = torch.export.export(module, inputs)
    for node in program.graph.nodes:  # these name the files of this machine
        node.meta.pop("stack_trace", None), node.meta.pop("from_node", None)
    torch.export.save(program, folder / f"{name.lower()}-{variant}.pt2")
    with torch.no_grad(), probsparse.use_backend("reference"):
        expected[f"{name.lower()}-{variant}"] = module(*inputs)
torch.save(expected, folder / "exported.pt")
