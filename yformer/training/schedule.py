"""How long to train, and with what steps."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    max_steps: int
    steps_per_check: int
    patience: int  # checks without a better validation error before training stops
    batch_size: int  # over all processes
    learning_rate: float
    weight_decay: float = 0.0
    muon: float = 0.0  # the inner matrices then take Muon's steps, at this multiple of the rate
    alpha: float = 0.0  # the reconstruction's share of the loss
    huber: float | None = None  # see total_error
    averaging: float = 0.0  # the decay of the weights' running average, which is scored and kept
    decay: float | None = None  # of the learning rate at each check, in place of a cosine
    coupled: bool = False  # the weight decay is Adam's, and not AdamW's
    clip: float | None = None  # the gradient's norm
    useful_untrained: bool = False  # whether the first weights may be kept as the best
    trial: int | None = None  # training stops here if it has hardly bettered those
    seed: int = 0

    def rate(self, step: int) -> float:
        if self.decay is not None:
            return self.learning_rate * self.decay ** ((step - 1) // self.steps_per_check)
        warm = min(1, step / (1 + self.max_steps / 50))  # over the first 2% of the run
        return self.learning_rate * warm * (1 + math.cos(math.pi * (step - 1) / self.max_steps)) / 2
