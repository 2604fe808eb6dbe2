"""Trains a small transformer on ProbSparse attention to find the tallest pulse in a long signal.

python examples/train_transformer.py
"""

import argparse

import torch
from torch import Tensor, nn

import probsparse

LENGTH = 512  # tokens
WIDTH = 32  # of the model


def signals(count: int) -> tuple[Tensor, Tensor]:
    """Returns noise with one pulse in it, and the pulse's height."""
    height, x = 2 + 4 * torch.rand(count), 0.3 * torch.randn(count, LENGTH)
    x[torch.arange(count), torch.randint(LENGTH, (count,))] = height
    return x[..., None], height


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layer = nn.TransformerEncoderLayer(WIDTH, 2, 2 * WIDTH, dropout=0.0, batch_first=True)
        self.embedding, self.head = nn.Linear(1, WIDTH), nn.Linear(WIDTH, 1)
        self.encoder = nn.TransformerEncoder(layer, 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.encoder(self.embedding(x))).amax(1)[:, 0]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
steps = parser.parse_args().steps

torch.manual_seed(0)
model = probsparse.convert(Model(), variant="standard")  # the only change to a dense model
optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
for _ in range(steps):
    x, height = signals(16)
    nn.functional.mse_loss(model(x), height).backward()
    optimizer.step()
    optimizer.zero_grad()

x, height = signals(256)
with torch.no_grad():
    error = nn.functional.mse_loss(model.eval()(x), height)
print(f"MSE on new signals: {error:.3f}, against {height.var():.3f} for guessing the mean")
