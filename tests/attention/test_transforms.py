"""torch.func and the flop counter, on the function."""

import subprocess
import sys

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

import probsparse

PADDING = torch.arange(40) >= torch.tensor([[[40], [25]], [[31], [9]], [[1], [40]]])


def attention(q, k, v, padding, **options):
    return probsparse.probsparse_attention(
        q, k, v, factor=2, key_padding_mask=padding, query_padding_mask=padding, **options
    )


def loss(f):
    return lambda *x: f(*x).square().sum()


def first(arguments):
    return [x[0] for x in arguments]


def tangent(f, *arguments):
    *x, padding = first(arguments)
    return func.jvp(lambda *x: f(*x, padding), tuple(x), tuple(y.cos() for y in x))


def dual(f, *arguments):
    q, *rest = first(arguments)
    with forward_ad.dual_level():
        return tuple(forward_ad.unpack_dual(f(forward_ad.make_dual(q, q.cos()), *rest)))


def row(f):
    return lambda *x: f(*x)[0, 0, :5].sum(-1)


TRANSFORMS = {
    "grad": lambda f, *x: func.grad(loss(f), (0, 1, 2))(*first(x)),
    "vmap": lambda f, *x: func.vmap(f, randomness="same")(*x),
    "vmap of the query": lambda f, q, *x: func.vmap(f, (2, None, None, None), randomness="same")(
        q.movedim(0, 2), *first(x)
    ),
    "per sample": lambda f, *x: func.vmap(func.grad(loss(f), (0, 1, 2)), randomness="same")(*x),
    "samples apart": lambda f, *x: func.vmap(func.grad(loss(f), 2), randomness="different")(*x),
    "grad of vmap": lambda f, *x: func.grad(loss(func.vmap(f, randomness="same")), 1)(*x),
    "jacrev": lambda f, *x: func.jacrev(row(f), (0, 1, 2))(*first(x)),
}


@pytest.mark.filterwarnings("ignore:.*performance drop", "ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize(
    "options", [{}, {"is_causal": True, "dropout_p": 0.2}, {"variant": "informer"}], ids=str
)
def test_transforms_agree_with_the_reference(name, options):
    inputs, results = torch.randn(3, 3, 2, 2, 40, 4, dtype=torch.float64), []
    for backend in ("cpu", "reference"):
        torch.manual_seed(1)
        with probsparse.use_backend(backend):
            results.append(TRANSFORMS[name](lambda *x: attention(*x, **options), *inputs, PADDING))
    assert_close(*results)


@pytest.mark.filterwarnings("ignore:probsparse is using the reference", "ignore:.*torch.jit.script")
def test_a_tangent_is_the_slope_and_vmap_is_a_loop():
    inputs = torch.randn(3, 3, 2, 2, 40, 4, dtype=torch.float64)

    def f(*x):
        return attention(*x, sample_index=torch.arange(0, 40, 5))

    ahead, behind = (
        f(*(x + h * x.cos() for x in first(inputs)), PADDING[0]) for h in (1e-7, -1e-7)
    )
    assert_close(tangent(f, *inputs, PADDING)[1], (ahead - behind) / 2e-7, atol=1e-6, rtol=0)
    alone = func.jvp(
        lambda q: f(q, *first(inputs)[1:], PADDING[0]), (inputs[0, 0],), (inputs[0, 0].cos(),)
    )
    assert_close(dual(f, *inputs, PADDING), alone)
    assert_close(func.vmap(f)(*inputs, PADDING), torch.stack([*map(f, *inputs, PADDING)]))


def test_a_second_derivative_is_refused():
    q, k, v = torch.randn(3, 2, 2, 40, 4)
    with pytest.raises(RuntimeError, match="no second derivative"):
        func.grad(loss(func.grad(loss(attention))))(q, k, v, None)


@pytest.mark.parametrize("order", [1, -1], ids=["imported after", "imported before"])
@pytest.mark.slow
def test_the_flop_counter(order):
    imports = ["import probsparse", "from torch.utils.flop_counter import FlopCounterMode"]
    code = """
import torch
x = torch.randn(2, 3, 100, 8, requires_grad=True)
with FlopCounterMode(display=False) as counter:
    output = probsparse.probsparse_attention(x, x, x)
    print(counter.get_total_flops())
    output.sum().backward()
print(counter.get_total_flops())
"""
    command = [sys.executable, "-c", "\n".join([*imports[::order], code])]
    counts = subprocess.run(command, capture_output=True, check=True).stdout.split()
    product = 2 * (2 * 3) * 25 * 100 * 8  # of 25 rows with all 100
    assert list(map(int, counts)) == [3 * product, 8 * product]
