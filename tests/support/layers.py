"""Forces a layer's plan, and writes the whole layer densely from the oracle."""

import contextlib
from unittest import mock

import torch
from torch.nn import functional as F

from probsparse.core import dropout
from probsparse.core.ops import Op
from probsparse.folded import choice, plans
from probsparse.folded.plans import Plan
from probsparse.queries import sampling
from support import oracle

SPARSE_PLANS = (Plan.FOLDED, Plan.PARTLY_FOLDED)


@contextlib.contextmanager
def forced(plan):
    """Layers take this plan wherever it applies."""

    def forcing(shape, batch, prices, training, foldable):
        return plan if foldable or plan is not Plan.FOLDED else Plan.PARTLY_FOLDED

    with (
        mock.patch.multiple(plans, choose=forcing, is_small=lambda _: False),
        mock.patch.object(choice, "_remembered_plan", choice._plan),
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
        streams = dropout.dropout_streams(seed, everyone)
        active = (query_index[..., None] == everyone[:, :, None]).any(2)[..., None]
        matrix = torch.where(active, dropout.dropped(matrix, streams, module.dropout), matrix)
    return module.out_proj((matrix @ value).transpose(1, 2).flatten(2))


@contextlib.contextmanager
def watching_ops(note):
    """Tells `note` of each op that runs, with its call and its result."""
    run = Op.__call__

    def running(op, call, mode):
        note(op, call, result := run(op, call, mode))
        return result

    with mock.patch.object(Op, "__call__", running):
        yield


@contextlib.contextmanager
def plans_taken():
    """The sparse plans that layers run in eager mode, in order."""
    taken, names = [], {"attend_folded": Plan.FOLDED, "attend_partly": Plan.PARTLY_FOLDED}
    with watching_ops(lambda op, *_: op.name in names and taken.append(names[op.name])):
        yield taken


@contextlib.contextmanager
def watched():
    """Records the seed that a layer draws, and the measure and the queries that it selects."""
    seen, draw = {}, sampling.draw

    def drawing(*arguments):
        *_, seen["seed"] = result = draw(*arguments)
        return result

    def note(op, call, result):
        if op.name == "select":
            seen["measure"], seen["index"] = call.measure.cpu().clone(), result
        elif op.name == "measure_and_select":
            seen["measure"], seen["index"] = result[0].cpu().clone(), result[1]

    with mock.patch.object(sampling, "draw", drawing), watching_ops(note):
        yield seen
