import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from support.forecasting import quick, waves, yformer
from yformer import Forecaster, InputError
from yformer.data.prepare import prepare
from yformer.data.synthetic import electric_load
from yformer.models import Prediction
from yformer.reading.reader import Reading
from yformer.recipes.pooled.members import protocol
from yformer.recipes.pooled.members.regression.corrected import Corrected
from yformer.runtime.machine import Machine
from yformer.settings import Settings
from yformer.training import loop
from yformer.training.network import Network
from yformer.training.progress import Progress

CPU = Machine(torch.device("cpu"))
OPTIONS = ("--horizon", 12, "--known", "holiday", "--history", 24, "--width", 16, "--device", "cpu")


class Scripted(Network):
    """Counts its training steps, and errs by the next of `errors` at each validation."""

    def __init__(self, errors):
        super().__init__()
        self.weight, self.errors = torch.nn.Parameter(torch.zeros(())), iter(errors)
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, inputs):
        self.steps += self.training
        return Prediction(None, inputs.past + (self.weight if self.training else next(self.errors)))


def train(errors):
    split = prepare(Reading().tidy(waves().assign(big=0, small=0)).table, Settings(2)).split
    network, schedule = Scripted(errors), loop.Schedule(100, 2, 2, 4, 0.1, useful_untrained=True)
    outcome = loop.train(network, split.training(2), split.validation(2), schedule, CPU)
    return outcome, int(network.steps)


def test_early_stopping_keeps_the_best_weights():
    assert train([4.0, 3.0, 2.0, 2.2, 2.5, 0.0]) == (loop.Outcome(8, 4, 4.0, 16.0), 4)


def test_a_loss_that_turns_nan_never_replaces_the_best_weights(caplog):
    assert train([4.0, 3.0, torch.nan, 0.0]) == (loop.Outcome(4, 2, 9.0, 16.0), 2)
    assert "turned NaN by step 4" in caplog.text
    assert "try a smaller width=" in caplog.text
    with pytest.raises(InputError, match="no finite error"):
        train([torch.nan] * 2)


@pytest.mark.parametrize("precision", [torch.bfloat16, torch.float16])
def test_mixed_precision_trains_as_full_precision_does(monkeypatch, precision):
    """With a GPU's autocast and loss scaling, but on the CPU."""

    def outcome():
        return (
            quick(12, known="holiday", history=24, max_steps=25)
            .fit(electric_load(30))
            ._fitted.outcome
        )

    full = outcome()
    monkeypatch.setattr(Machine, "precision", precision)
    mixed = outcome()
    assert mixed.validation_mse != full.validation_mse
    assert mixed.validation_mse < mixed.untrained_mse
    assert mixed.validation_mse == pytest.approx(full.validation_mse, rel=0.05)


@pytest.fixture
def file(tmp_path):
    electric_load(40).to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


# The command line, which sends itself a signal during a given step.
STOPPED = """
import os, signal, sys
from yformer import cli
from yformer.training.loop import _Run
how, when, advance = int(sys.argv.pop()), int(sys.argv.pop()), _Run.advance
def signalling(run, batch):
    if run.step + 1 == when:
        os.kill(os.getpid(), how)
    advance(run, batch)
_Run.advance = signalling
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
cli.main()
"""


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_weights_and_resuming_ends_as_if_never_stopped(file, tmp_path):
    fit, out = ("fit", file, *OPTIONS, "--max-steps", 110, "--out"), tmp_path / "m"
    checkpoint = tmp_path / "m.checkpoint"

    def stopped(step, how):
        arguments = map(str, (*fit, out, "--resume", step, int(how)))
        return subprocess.run(
            [sys.executable, "-c", STOPPED, *arguments], capture_output=True, text=True
        )

    assert stopped(103, signal.SIGKILL).returncode == -signal.SIGKILL
    assert not out.exists()
    done = stopped(105, signal.SIGINT)
    assert done.returncode == 130
    assert "resuming from step 100" in done.stderr
    outcome = Forecaster.load(out)._fitted.outcome
    assert (outcome.steps, outcome.best_step >= 100) == (105, True)
    with pytest.raises(InputError, match="other data or settings"):
        yformer(*fit, out, "--resume", "--seed", 1)
    yformer(*fit, out, "--resume")
    yformer(*fit, tmp_path / "whole")
    assert_close(load_file(out), load_file(tmp_path / "whole"), rtol=0, atol=0)
    assert not checkpoint.exists()


@pytest.mark.parametrize("stage", ["mixture", "yformer on all rows", "mixture on all rows"])
def test_a_fit_resumes_from_any_stage(tmp_path, monkeypatch, caplog, stage):
    table, checkpoint, stepped = electric_load(30), tmp_path / "checkpoint", Progress.stepped

    def fit(**options):
        model = quick(12, known="holiday", history=24, max_steps=24)
        return model.fit(table, checkpoint=checkpoint, **options)._fitted

    def pressing(progress, step):
        if (progress.columns[0], step) == (stage, 2):
            signal.raise_signal(signal.SIGINT)
        stepped(progress, step)

    monkeypatch.setattr(protocol, "_WORTH_MORE", 0)  # each member then learns from all rows
    whole = fit()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "stepped", pressing)
        assert fit().outcome.interrupted
    signal.signal(signal.SIGINT, previous)
    resumed = fit(resume=True)
    assert f"resuming from step 2 of the {stage}" in caplog.text
    assert resumed.outcome == whole.outcome
    assert_close(resumed.network.state_dict(), whole.network.state_dict(), rtol=0, atol=0)


# The command line, with a record of what each process scores and writes.
WATCHED = """
import os, sys, torch
from yformer import cli
from yformer.recipes.pooled.members import protocol
from yformer.recipes.pooled.members.regression import corrected as networks
from yformer.runtime import tensor_file
forward, write = networks.Corrected.forward, tensor_file.write
def log(*words):
    with open(f"{sys.argv[-1]}.log{os.environ['RANK']}", "a") as file:
        print(*words, file=file)
def watched_forward(self, inputs, **options):
    log("train" if self.training else "score", len(inputs.past))
    return forward(self, inputs, **options)
networks.Corrected.forward = watched_forward
tensor_file.write = lambda path, *rest: (log("write", path.name), write(path, *rest))
protocol._WORTH_MORE = 0
cli.main()
"""


@pytest.mark.slow
def test_two_processes_train_to_the_weights_of_one(tmp_path, monkeypatch):
    table = electric_load(120)
    table.loc[::29, "load"] = None  # the processes then have unequal shares of the loss
    table.to_csv(file := tmp_path / "in.csv", index=False)
    (tmp_path / "watched.py").write_text(WATCHED)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    fit = list(map(str, ("fit", file, *OPTIONS, "--max-steps", 40, "--out")))
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    done = subprocess.run(
        [*torchrun, tmp_path / "watched.py", *fit, tmp_path / "two"],
        capture_output=True,
        text=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]},
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("with 2 processes") == 1
    alone, forward = [], Corrected.forward

    def counted(self, inputs, **options):
        alone.append(len(inputs.past) * (not self.training))
        return forward(self, inputs, **options)

    monkeypatch.setattr(protocol, "_WORTH_MORE", 0)
    monkeypatch.setattr(Corrected, "forward", counted)
    yformer(*fit, tmp_path / "one")
    assert Forecaster.load(tmp_path / "two")._fitted.outcome.best_step == 40
    assert_close(load_file(tmp_path / "two"), load_file(tmp_path / "one"), rtol=1e-3, atol=1e-4)

    logs = [
        [x.split() for x in (tmp_path / f"two.log{i}").read_text().splitlines()] for i in (0, 1)
    ]
    written = [{x[1] for x in log if x[0] == "write"} for log in logs]
    assert written == [{"two.checkpoint", "two"}, set()]
    assert [[x[1] for x in log if x[0] == "train"] for log in logs] == [["32"] * (40 + 10)] * 2
    scored = [sum(int(x[1]) for x in log if x[0] == "score") for log in logs]
    assert all(scored)
    assert sum(scored) == sum(alone)
