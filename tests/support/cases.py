"""Seeded random problems, and the tolerance that results are held to."""

import random
from dataclasses import dataclass

import torch

LAYOUTS = ("bhld", "blhd", "packed", "lbhd", "dim-major", "sliced", "shared-heads")
DTYPES = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


def lay_out(x, layout):
    """The same values with other strides. shared-heads also makes all heads equal."""

    def permuted(*order):
        return x.permute(order).contiguous().permute([order.index(i) for i in range(4)])

    if layout == "blhd":
        return permuted(0, 2, 1, 3)
    if layout == "lbhd":
        return permuted(2, 0, 1, 3)
    if layout == "dim-major":
        return permuted(0, 1, 3, 2)
    if layout == "shared-heads":
        return x[:, :1].expand_as(x)
    batch, heads, length, dim = x.shape
    if layout == "packed":
        return (
            x.new_full((batch, length, 3, heads, dim), torch.nan)[:, :, 1].transpose(1, 2).copy_(x)
        )
    if layout == "sliced":  # misaligned, with gaps on every axis
        store = x.new_full((batch, heads + 1, length + 1, 2 * dim + 1), torch.nan)
        return store[:, 1:, 1:, 1::2].copy_(x)
    return x.contiguous()


def padding_mask(kind, batch, length, generator):
    if kind is None:
        return None
    if kind == "holes":
        return torch.rand(batch, length, generator=generator) < 0.4
    kept = torch.randint(length + 1, (batch, 1), generator=generator)
    mask = torch.arange(length) >= kept
    return mask.flip(1) if kind == "left" else mask


@dataclass(frozen=True)
class Case:
    batch: int = 2
    heads: int = 2
    query_length: int = 70
    key_length: int = 70
    dim: int = 16
    value_dim: int = 16
    slots: int = 9
    causal: bool = False
    variant: str = "standard"
    dtype: torch.dtype = torch.float32
    layouts: tuple = ("blhd",) * 4
    query_padding: str | None = None
    key_padding: str | None = None
    scale: float | None = None
    seed: int = 0

    @classmethod
    def random(cls, seed):
        rng = random.Random(seed)
        lengths = (1, 2, 7, 16, 31, 63, 64, 65, 100, 129, 200)
        dims = (1, 3, 8, 16, 20, 32, 48, 64, 64, 80, 128, 200, 256)
        causal, length, dim = rng.random() < 0.5, rng.choice(lengths), rng.choice(dims)
        kinds = (None, None, None, "right", "left", "holes")
        return cls(
            batch=rng.randint(1, 2),
            heads=rng.randint(1, 3),
            query_length=length,
            key_length=length if causal else rng.choice(lengths),
            dim=dim,
            value_dim=rng.choice((dim, rng.choice(dims))),
            slots=min(length, rng.choice((1, 5, 25, 35, 49, 110))),
            causal=causal,
            variant=rng.choice(("standard", "standard", "informer")),
            dtype=DTYPES[seed % len(DTYPES)],
            layouts=tuple(rng.choice(LAYOUTS) for _ in range(4)),
            query_padding=rng.choice(kinds),
            key_padding=rng.choice(kinds),
            scale=rng.choice((None, None, 0.3, -0.2)),
            seed=seed,
        )

    def generator(self, purpose):
        return torch.Generator().manual_seed(8 * self.seed + purpose)

    def tensors(self, device="cpu"):
        """Query, key, value and the output's gradient."""
        generator = self.generator(0)
        shapes = (
            (self.query_length, self.dim),
            (self.key_length, self.dim),
            (self.key_length, self.value_dim),
            (self.query_length, self.value_dim),
        )
        dense = (torch.randn(self.batch, self.heads, *s, generator=generator) for s in shapes)
        return [
            lay_out(x.to(device, self.dtype), layout)
            for x, layout in zip(dense, self.layouts, strict=True)
        ]

    def masks(self, device="cpu"):
        generator = self.generator(1)
        masks = (
            padding_mask(self.query_padding, self.batch, self.query_length, generator),
            padding_mask(self.key_padding, self.batch, self.key_length, generator),
        )
        return [None if mask is None else mask.to(device) for mask in masks]

    def query_index(self, device="cpu"):
        """Unsorted, with some unused slots."""
        generator = self.generator(2)
        order = torch.rand(self.batch, self.heads, self.query_length, generator=generator).argsort()
        index = order[..., : self.slots]
        return index.masked_fill(torch.rand(index.shape, generator=generator) < 0.1, -1).to(device)

    def options(self, device="cpu"):
        query_padding, key_padding = self.masks(device)
        return {
            "is_causal": self.causal,
            "variant": self.variant,
            "scale": self.scale,
            "query_padding_mask": query_padding,
            "key_padding_mask": key_padding,
        }

    def oracle_options(self):
        scale = self.dim**-0.5 if self.scale is None else self.scale
        return self.causal, self.variant == "informer", *self.masks(), scale


def with_gradients(function, query, key, value, grad_output):
    """The output and the three gradients, on the CPU."""
    leaves = [x.detach().requires_grad_() for x in (query, key, value)]
    output = function(*leaves)
    gradients = torch.autograd.grad(output, leaves, grad_output.to(output.dtype))
    return [x.detach().cpu() for x in (output, *gradients)]


def assert_accurate(name, actual, exact, plain, size=None):
    """`actual` may be twice as far from `exact` as plain PyTorch is in the same dtype.

    A few roundings at the result's `size` come on top, since PyTorch can be exact by luck.
    """
    assert actual.shape == exact.shape
    assert torch.equal(actual.isfinite(), exact.isfinite()), (
        f"{name} is not finite where it should be"
    )
    finite = exact.isfinite()
    if not finite.any():
        return
    error, plain_error = ((x.double() - exact)[finite].abs().max() for x in (actual, plain))
    size = max(exact[finite].abs().max(), size or 0)
    roundings = {torch.float64: 64, torch.float32: 8}.get(plain.dtype, 1)
    allowed = 2 * plain_error + roundings * torch.finfo(plain.dtype).eps * size
    assert error <= allowed, f"{name}: error {error:.3g}, allowed {allowed:.3g}"
