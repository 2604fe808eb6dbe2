"""Turns a case into a function that runs it once."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

import probsparse
from probsparse.core import cpu, memory
from probsparse.folded import choice, cpu_kernels, plans
from probsparse.queries.sampling import sparse_count

from . import layers, models, plain, revisions, rivals
from .case import LAYERS, MODELS, PRODUCTS, Case

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
Attention = Callable[[Tensor, Tensor, Tensor], Tensor]
Step = Callable[[], Tensor]
PRODUCT_SIZE = 2048  # of the square matrices whose product shows the machine's rate

_VARIANTS = {"probsparse": "standard", "probsparse-informer": "informer", "blocks": "blocks"}
_PACKAGES = {"huggingface": "transformers"}
_PACKAGES |= dict.fromkeys(("neuralforecast", "informer", "informer-converted"), "neuralforecast")


def obstacle(case: Case) -> str | None:
    """Says why the case cannot run on this machine."""
    if case.contender in _PACKAGES and not find_spec(_PACKAGES[case.contender]):
        return f"{_PACKAGES[case.contender]} is not installed"
    if case.contender in rivals.TITLES:
        dtype = getattr(torch, case.dtype)
        if reason := rivals.obstacle(case.contender, dtype, case.causal, case.backward, DEVICE):
            return reason
    if case.contender == "layer-exact" and DEVICE != "cpu":
        return "the exact kernel runs on a CPU"
    if case.contender == "flex" and case.backward and DEVICE == "cpu":
        return "flex_attention has no backward pass on a CPU"
    if case.contender in PRODUCTS[1:] and DEVICE != "cpu":
        return "it multiplies on the CPU"
    if case.isa and (DEVICE != "cpu" or case.isa not in cpu.core().instruction_sets()):
        return f"no {case.isa} here"
    if case.isa and case.isa == cpu.core().instruction_set():
        return f"{case.isa} is the default here"
    try:
        with probsparse.use_backend(case.backend or "reference"):
            probsparse.backend_for(torch.empty(0, device=DEVICE))
    except RuntimeError as error:
        return str(error)
    return None


@contextlib.contextmanager
def settings(case: Case) -> Iterator[None]:
    """Applies the settings under which a case's step runs."""
    with contextlib.ExitStack() as stack:
        if case.backend:
            stack.enter_context(probsparse.use_backend(case.backend))
        if case.plan:
            plan = plans.Plan[case.plan]
            stack.enter_context(
                mock.patch.object(choice, "_remembered_plan", lambda *_, **__: plan)
            )
        if not case.reuse:
            stack.enter_context(mock.patch.object(memory, "_limit", lambda: 0))
        if case.threads:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(case.threads)
        if case.isa:
            stack.callback(cpu.core().use_instruction_set, cpu.core().instruction_set())
            cpu.core().use_instruction_set(case.isa)
        yield


def prepare(case: Case, device: str = "") -> Step:
    """Allocates the inputs. The step waits for the device, and returns one of its results."""
    torch.manual_seed(0)
    device = device or DEVICE
    if case.contender in MODELS:
        step = models.training_step(case, device)
    else:
        step = (layers.step if case.contender in LAYERS else _step)(case, device)

    def synchronised() -> Tensor:
        result = step()
        torch.cuda.synchronize()
        return result

    return synchronised if device == "cuda" else step


@functools.lru_cache(maxsize=2)  # rivals share them
def _inputs(shape: tuple[int, ...], dtype: torch.dtype, device: str) -> list[Tensor]:
    return [torch.randn(shape, dtype=dtype, device=device).transpose(1, 2) for _ in "qkvo"]


def _step(case: Case, device: str) -> Step:
    shape, dtype = (case.batch, case.length, case.heads, case.dim), getattr(torch, case.dtype)
    make = _inputs.__wrapped__ if device == "meta" else _inputs  # a count needs its own
    q, k, v, spare = (x.detach() for x in make(shape, dtype, device))
    if case.contender == "stream":
        output = torch.empty_like(q)
        return lambda: torch.addcmul(q, k, v, out=output)
    if case.contender in rivals.PACKAGES:
        return rivals.prepare(case.contender, q, k, v, case.causal)
    if case.contender in PRODUCTS:
        return _product(case.contender, device)
    if case.contender in ("measure", "select", "attend"):
        sample, count = probsparse.sample_keys(q, k), sparse_count(case.length, 5)
        measure = functools.partial(
            probsparse.sparsity_measure, q, k, sample, is_causal=case.causal
        )
        select = functools.partial(
            probsparse.select_queries, measure(), count, is_causal=case.causal
        )
        if case.contender != "attend":
            return measure if case.contender == "measure" else select
        attention: Attention = functools.partial(
            probsparse.sparse_attention, query_index=select(), is_causal=case.causal
        )
    else:
        attention = _attention(case, device)
    if not case.backward:
        return lambda: attention(q, k, v)
    leaves = [x.requires_grad_() for x in (q, k, v)]
    return lambda: torch.autograd.grad(attention(*leaves), leaves, spare)[2]


def _product(name: str, device: str) -> Step:
    left, right, output = torch.randn(3, PRODUCT_SIZE, PRODUCT_SIZE, device=device)
    if name == "product-numpy":
        return lambda: torch.from_numpy(np.matmul(left.numpy(), right.numpy(), out=output.numpy()))
    if name == "product-ours":
        return lambda: cpu_kernels.matmul([(left[None], right[None])], output[None])
    return lambda: torch.mm(left, right, out=output)


def _attention(case: Case, device: str) -> Attention:
    if case.contender == "materialised":
        return lambda q, k, v: (q * case.dim**-0.5 @ k.mT).softmax(3) @ v
    if case.contender == "sdpa":

        def dense(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
            return scaled_dot_product_attention(query, key, value, is_causal=case.causal)

        return torch.compile(dense, dynamic=False) if case.compiled else dense
    if case.contender == "exact":
        return lambda q, k, v: rivals.prepare("exact", q, k, v, case.causal)()
    if case.contender == "flex":
        from . import flex

        return flex.attention(case, device)
    if case.contender == "plain":
        return functools.partial(plain.attention, causal=case.causal)
    if case.contender == "plain-pieces":
        return functools.partial(plain.in_pieces, causal=case.causal)
    if case.contender == "plain-compiled":
        return functools.partial(torch.compile(plain.attention, dynamic=False), causal=case.causal)
    if case.contender == "neuralforecast":
        from neuralforecast.models.informer import ProbAttention

        module = ProbAttention(case.causal, factor=5)
        return lambda *inputs: module(*(x.transpose(1, 2) for x in inputs), None)[0]
    if case.contender == "huggingface":
        return _huggingface(case)
    padding = case.padding_mask(device)
    return functools.partial(
        revisions.load("probsparse", case.revision).probsparse_attention,
        is_causal=case.causal,
        factor=case.factor,
        variant=_VARIANTS[case.contender],
        key_padding_mask=padding,
        query_padding_mask=padding,
        dropout_p=case.dropout,
    )


def _huggingface(case: Case) -> Attention:
    """Returns Hugging Face's module, with the four projections taken out."""
    from transformers.models.informer.modeling_informer import InformerProbSparseAttention

    module = InformerProbSparseAttention(case.width, case.heads, is_decoder=case.causal)
    del module.q_proj, module.k_proj, module.v_proj
    module.out_proj = torch.nn.Identity()

    def attention(*inputs: Tensor) -> Tensor:
        q, k, v = (x.transpose(1, 2).flatten(2) for x in inputs)
        module.q_proj, module.k_proj, module.v_proj = lambda _: q, lambda _: k, lambda _: v
        mask = None
        if case.causal:
            mask = q.new_full((case.length,) * 2, -torch.inf).triu(1).expand(len(q), 1, -1, -1)
        output = module(q, attention_mask=mask)[0]
        return output.unflatten(2, (case.heads, -1)).transpose(1, 2)

    return attention
