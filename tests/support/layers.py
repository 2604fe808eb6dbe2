"""Forces a layer's plan, and writes the whole layer densely from the oracle."""

import contextlib
from unittest import mock

import torch
from torch.nn import functional as F

from probsparse import hashing, ops, sampling
from probsparse.layer import forward, plans
from probsparse.layer import ops as layer_ops
from probsparse.layer.plans import Plan
from support import oracle

SPARSE_PLANS = (Plan.FOLDED, Plan.PARTLY_FOLDED)


@contextlib.contextmanager
def forced(plan):
    """Layers take this plan wherever it applies."""

    def forcing(shape, batch, prices, training, foldable):
        return plan if foldable or plan is not Plan.FOLDED else Plan.PARTLY_FOLDED

    with (
        mock.patch.multiple(plans, choose=forcing, is_small=lambda _: False),
        mock.patch.object(forward, "_remembered_plan", forward._plan),
    ):
        yield


def dense_layer(module, inputs, query_index, seed, causal, query_padding, key_padding):
    """Of [B, L, E] inputs, in their dtype."""
    weights = [module.q_proj_weight, module.k_proj_weight, module.v_proj_weight]
    weights = weights if module.in_proj_weight is None else module.in_proj_weight.chunk(3)
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    query, key, value = (
        F.linear(*part).unflatten(2, (module.num_heads, -1)).transpose(1, 2)
        for part in zip(inputs, weights, biases, strict=True)
    )
    options = (causal, module.variant == "informer", query_padding, key_padding)
    identity = torch.eye(key.shape[2], dtype=key.dtype)
    matrix = oracle.attend(query, key, identity, query_index, *options, module.head_dim**-0.5)
    if seed is not None:
        everyone = torch.arange(query.shape[2]).expand(*query.shape[:3])
        keep = hashing.dropout_keep(
            hashing.dropout_streams(seed, everyone), key.shape[2], module.dropout
        )
        active = (query_index[..., None] == everyone[:, :, None]).any(2)[..., None]
        matrix = torch.where(active, matrix * keep / (1 - module.dropout), matrix)
    return module.out_proj((matrix @ value).transpose(1, 2).flatten(2))


@contextlib.contextmanager
def plans_taken():
    """The sparse plans that layers run in eager mode, in order."""
    taken, call = [], layer_ops.Step.__call__
    names = {layer_ops.attend_folded: Plan.FOLDED, layer_ops.attend_partly: Plan.PARTLY_FOLDED}

    def calling(step, *arguments):
        taken.extend([names[step]] if step in names else [])
        return call(step, *arguments)

    with mock.patch.object(layer_ops.Step, "__call__", calling):
        yield taken


@contextlib.contextmanager
def watched():
    """Records the sample and seed that a layer draws, and the measure and queries it selects."""
    seen, draw, select = {}, sampling.draw, ops.select

    def drawing(*arguments, **options):
        seen["sample"], seen["seed"] = result = draw(*arguments, **options)
        return result

    def selecting(measure, *rest):
        seen["measure"], seen["index"] = measure.cpu().clone(), select(measure, *rest)
        return seen["index"]

    with mock.patch.object(sampling, "draw", drawing), mock.patch.object(ops, "select", selecting):
        yield seen
