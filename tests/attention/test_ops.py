import pytest
import torch

import probsparse
from support.cases import Case

ops = torch.ops.probsparse


def attend_arguments(case, dropout_p=0.0):
    seed = torch.tensor(7) if dropout_p else None
    index = case.query_index().sort().values
    return [*case.tensors()[:3], index, *case.masks(), seed, 0.25, dropout_p, case.causal, False]


@pytest.mark.parametrize(
    "case",
    [
        Case(),
        Case(causal=True, key_padding="right", query_padding="right", layouts=("bhld",) * 4),
        Case(key_length=33, value_dim=5, dtype=torch.bfloat16, layouts=("packed",) * 4),
    ],
)
def test_opcheck(case):
    query, key, _, grad_output = case.tensors()
    scoring = (query, key, torch.randint(33, (1, 1, 5)), *case.masks(), 0.25, case.causal, False)
    torch.library.opcheck(ops.measure.default, (*scoring, False, "cpu"))
    torch.library.opcheck(ops.select.default, (torch.randn(2, 2, 70), 9, case.causal, "cpu"))

    arguments = attend_arguments(case, dropout_p=0.2)
    results = ops.attend(*arguments, "cpu")
    torch.library.opcheck(ops.attend_backward.default, (*arguments, *results, grad_output, "cpu"))
    arguments[:3] = [x.detach().requires_grad_() for x in arguments[:3]]
    torch.library.opcheck(ops.attend.default, (*arguments, "cpu"))


@pytest.mark.parametrize(
    ("position", "wrong", "name"),
    [
        (1, torch.zeros(2, 2, 70, 15), "key"),
        (2, torch.zeros(2, 2, 69, 16), "value"),
        (2, torch.zeros(2, 2, 70, 16).half(), "value"),
        (3, torch.full((2, 2, 1), 70), "query_index"),
        (3, torch.tensor([5, 4]).repeat(2, 2, 1), "query_index"),
        (3, torch.zeros(2, 2, 1, dtype=torch.int32), "query_index"),
        (5, torch.zeros(2, 7, dtype=torch.bool), "key_padding_mask"),
        (5, torch.zeros(1, 1, dtype=torch.bool).expand(2, 70), "key_padding_mask"),
        (8, 0.5, "seed"),
    ],
)
def test_calling_an_op_directly_cannot_reach_outside_a_tensor(position, wrong, name):
    arguments = attend_arguments(Case())
    arguments[position] = wrong
    with pytest.raises((ValueError, IndexError), match=name):
        ops.attend(*arguments, "cpu")


def test_the_measure_op_checks_its_sample():
    query, key = Case().tensors()[:2]
    with pytest.raises(IndexError, match="sample_index"):
        ops.measure(query, key, torch.tensor([[[70]]]), None, None, 1.0, False, False, False, "cpu")


def test_merging_heads_needs_no_copy():
    leaves = [x.requires_grad_() for x in Case().tensors()[:3]]
    output = probsparse.probsparse_attention(*leaves)
    for x in (output, *torch.autograd.grad(output.sum(), leaves)):
        assert x.transpose(1, 2).is_contiguous()


def test_second_derivatives_need_the_reference():
    case = Case(1, 1, 6, 6, 2, 2, 3, causal=True, dtype=torch.float64)
    leaves = [x.requires_grad_() for x in case.tensors()[:3]]

    def attend(*x):
        return probsparse.sparse_attention(*x, case.query_index(), is_causal=True)

    (gradient,) = torch.autograd.grad(attend(*leaves).square().sum(), leaves[0], create_graph=True)
    with pytest.raises(RuntimeError, match="use_backend"):
        gradient.sum().backward()
    with probsparse.use_backend("reference"):
        assert torch.autograd.gradgradcheck(attend, leaves)
