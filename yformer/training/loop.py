"""The training loop, with early stopping on validation windows."""

import copy
import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from ..data.windows import Batch, Windows
from ..errors import InputError, note, option
from ..runtime.machine import Machine
from .checkpoint import Checkpoint, State
from .muon import Muon
from .network import Loss, Network, Score
from .progress import Progress
from .schedule import Schedule

_HARDLY_BETTER = 0.99  # A gain of under 1% over the untrained network counts as none.


@dataclass(frozen=True)
class Outcome:
    steps: int
    best_step: int
    validation_mse: float
    untrained_mse: float | None
    interrupted: bool = False

    def summary(self) -> str:
        return (
            f"kept the weights of step {self.best_step} of {self.steps}: validation MSE "
            f"{self.validation_mse:.4f} on standardised values"
        )


def train(
    network: Network,
    training: Windows,
    validation: Windows | None,
    schedule: Schedule,
    machine: Machine,
    pressed: threading.Event | None = None,
    checkpoint: Checkpoint | None = None,
    stage: str = "training",
    verbose: bool = False,
) -> Outcome:
    """Leaves the network with the weights that scored best on `validation`, or without that the
    last finite ones. It stops early once `pressed` is set.

    A step's batch and random numbers follow from the seed and the step alone. So a resumed run, and
    one on several processes, take the same steps as a plain one.
    """
    run = _Run(network.to(machine.device), schedule, machine)

    def check() -> float:
        if validation is None:
            finite = all(x.isfinite().all() for x in run.averages)
            score = Score(-run.step if finite else math.nan, {})  # so that later is better
        else:
            score = run.scored.score(validation, machine)
        run.consider(score)
        return score.error

    run.untrained = untrained = check() if schedule.useful_untrained else None
    if checkpoint and (state := machine.from_leader(lambda: checkpoint.load(stage))):
        run.restore(state)
    batches, interrupted = _batches(len(training), schedule, machine.size, run.step), False
    progress = Progress(stage, run.step, schedule.max_steps, verbose and machine.leads)
    pressed = pressed or threading.Event()
    with progress:
        while not (run.finished or interrupted):
            run.advance(training.batch(next(batches)))
            progress.stepped(run.step)
            interrupted = bool(machine.sum(torch.tensor(float(pressed.is_set()))))
            due = run.step % schedule.steps_per_check == 0 or run.step == schedule.max_steps
            if due:
                error = check()
                scores = f"validation {network.measure} {error:.4f}, best {run.best:.4f}"
                progress.checked("" if validation is None else scores)
                if not math.isfinite(error):
                    note(
                        f"the loss turned NaN by step {run.step}, so the weights of step "
                        f"{run.best_step} are kept; {_advice()}"
                    )
                    break
            if (due or interrupted) and checkpoint and machine.leads:
                checkpoint.save(stage, run.state())
    if interrupted:
        check()  # after the checkpoint, or it would steer the run that resumes
        note(
            f"{stage}: interrupted at step {run.step}; the weights of step {run.best_step} are kept"
        )
    if not math.isfinite(run.best):
        raise InputError(f"training gave no finite error; {_advice()}")
    network.eval().load_state_dict(run.best_weights)
    return Outcome(run.step, run.best_step, run.best, untrained, interrupted)


def _advice() -> str:
    return (
        f"look for extreme values in the data, or try a smaller {option('width')} or another "
        f"{option('seed')}"
    )


class _Run:
    """All that changes during training."""

    def __init__(self, network: Network, schedule: Schedule, machine: Machine) -> None:
        self.network, self.schedule, self.machine = network, schedule, machine
        self.parallel = machine.parallel(network)
        self.scored = copy.deepcopy(network) if schedule.averaging else network
        self.parameters = list(network.parameters())
        self.averages = list(self.scored.parameters())
        adam = torch.optim.Adam if schedule.coupled else torch.optim.AdamW
        matrices = network.matrices() if schedule.muon else []
        others = [x for x in self.parameters if not any(x is y for y in matrices)]
        self.optimizers: dict[str, torch.optim.Optimizer] = {
            "adam": adam(others, weight_decay=schedule.weight_decay, fused=True)
        }
        if matrices:
            self.optimizers["muon"] = Muon(matrices, schedule.weight_decay)
        self.scaler = torch.GradScaler(
            machine.device.type, enabled=machine.precision == torch.float16
        )
        self.step, self.best, self.best_step = 0, math.inf, 0
        self.best_weights: dict[str, Tensor] = {}
        self.untrained: float | None = None  # the first weights' error

    @property
    def finished(self) -> bool:
        tried = self.step >= (self.schedule.trial or math.inf)
        if tried and self.untrained is not None and self.best > _HARDLY_BETTER * self.untrained:
            return True
        patience = self.schedule.patience * self.schedule.steps_per_check
        return self.step >= min(self.schedule.max_steps, self.best_step + patience)

    def consider(self, score: Score) -> None:
        if score.error < self.best:  # never true of NaN
            self.best, self.best_step = score.error, self.step
            self.best_weights = copy.deepcopy(self.scored.state_dict()) | score.chosen

    def advance(self, batch: Batch) -> None:
        schedule, machine = self.schedule, self.machine
        self.step += 1
        machine.seed(int(np.random.default_rng([schedule.seed, 1, self.step]).integers(2**63)))
        mine = batch.part(slice(machine.rank, None, machine.size)).to(machine.device)
        with machine.autocast():
            output = self.parallel.train()(mine.inputs)
        loss = self.network.loss(output, mine, batch, Loss(schedule.alpha, schedule.huber))
        self.scaler.scale(loss * machine.size).backward()  # the processes' gradients get averaged
        for optimizer in self.optimizers.values():
            self.scaler.unscale_(optimizer)
        if schedule.clip:
            nn.utils.clip_grad_norm_(self.parameters, schedule.clip, foreach=True)
        for name, optimizer in self.optimizers.items():
            multiple = schedule.muon if name == "muon" else 1
            optimizer.param_groups[0]["lr"] = multiple * schedule.rate(self.step)
            self.scaler.step(optimizer)
            optimizer.zero_grad()
        self.scaler.update()
        if schedule.averaging:
            # Early on the average is of the last fifth of the steps, so it forgets the start.
            decay = min(schedule.averaging, (self.step - 1) / (self.step + 4))
            get_ema_multi_avg_fn(decay)(self.averages, self.parameters, None)

    def state(self) -> State:
        parts = {
            "now": self.network.state_dict(),
            "scored": self.scored.state_dict(),
            "best": self.best_weights,
        }
        for name, optimizer in self.optimizers.items():
            parts |= {f"{name} {i}": x for i, x in optimizer.state_dict()["state"].items()}
        tensors = {f"{part}/{name}": x for part in parts for name, x in parts[part].items()}
        facts = {"step": self.step, "best": self.best, "best_step": self.best_step}
        return tensors, facts | {"scaler": self.scaler.state_dict()}

    def restore(self, state: State) -> None:
        tensors, facts = state
        parts: dict[str, dict[str, Tensor]] = {"best": {}}
        for key, tensor in tensors.items():
            part, name = key.split("/")
            parts.setdefault(part, {})[name] = tensor
        self.network.load_state_dict(parts.pop("now"))
        self.scored.load_state_dict(parts.pop("scored"))
        self.best_weights = parts.pop("best")
        for name, optimizer in self.optimizers.items():
            moments = {int(i.split()[1]): x for i, x in parts.items() if i.startswith(name)}
            optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
        if facts["scaler"]:
            self.scaler.load_state_dict(facts["scaler"])
        self.step, self.best, self.best_step = facts["step"], facts["best"], facts["best_step"]


def _batches(samples: int, schedule: Schedule, processes: int, first: int) -> Iterator[Tensor]:
    """Yields the batches from step `first` on.

    Each epoch shuffles the samples anew, and drops the remainder.
    """
    size = max(min(schedule.batch_size, samples), processes)
    per_epoch = min(max(samples // size, 1), schedule.max_steps)
    epoch, skip = divmod(first, per_epoch)
    while True:
        generator = np.random.default_rng([schedule.seed, 0, epoch])
        order = generator.choice(samples, per_epoch * size, replace=samples < size)
        yield from torch.from_numpy(order).split(size)[skip:]
        epoch, skip = epoch + 1, 0
