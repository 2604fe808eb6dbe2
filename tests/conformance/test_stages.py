"""Each stage alone against the float64 oracle, on every backend and instruction set."""

import dataclasses
import math

import pytest
import torch

import probsparse
from support import oracle
from support.cases import Case, assert_accurate, lay_out, with_gradients

BATCHES_OF_SEEDS = range(6)


def random_cases(target, batch):
    count = 3 if target.simulated else 24
    cases = [Case.random(99 * batch + i) for i in range(count)]
    if target.backend in ("triton", "cuda"):
        single = {torch.float64: torch.float32}
        cases = [dataclasses.replace(c, dtype=single.get(c.dtype, c.dtype)) for c in cases]
    return cases


def check_measure(case, device, sample_shape):
    index = torch.randint(case.key_length, sample_shape, generator=case.generator(3))
    query, key = case.tensors(device)[:2]
    actual = probsparse.sparsity_measure(query, key, index.to(device), **case.options(device))
    wide = torch.float64 if case.dtype == torch.float64 else torch.float32
    exact, plain = (
        oracle.measure(query.cpu().to(dtype), key.cpu().to(dtype), index, *case.oracle_options())
        for dtype in (torch.float64, wide)
    )
    assert actual.dtype == wide
    largest_score = case.dim * abs(case.oracle_options()[-1])
    assert_accurate(f"measure of {case}", actual.cpu(), exact, plain, size=largest_score)


def check_attend(case, device):
    index, tensors = case.query_index(), case.tensors(device)
    actual = with_gradients(
        lambda *x: probsparse.sparse_attention(*x, index.to(device), **case.options(device)),
        *tensors,
    )
    exact, plain = (
        with_gradients(
            lambda *x: oracle.attend(*x, index, *case.oracle_options()),
            *(x.cpu().to(dtype) for x in tensors),
        )
        for dtype in (torch.float64, case.dtype)
    )
    # dQ and dK are differences of terms of this size, which may cancel to exactly 0.
    term = 3 * math.sqrt(case.value_dim) * abs(case.oracle_options()[-1])
    sizes = (None, term, term * math.sqrt(case.slots), None)
    for name, *results in zip(("O", "dQ", "dK", "dV"), actual, exact, plain, sizes, strict=True):
        assert results[0].dtype == case.dtype
        assert_accurate(f"{name} of {case}", *results)


@pytest.mark.parametrize("batch", BATCHES_OF_SEEDS)
def test_measure(target, batch):
    for i, case in enumerate(random_cases(target, batch)):
        samples = (1, 7, 35, 70, 16)[(i + batch) % 5]
        shapes = [(), (case.batch, 1), (case.query_length,), (case.batch, case.query_length)]
        check_measure(case, target.device, (*shapes[(i + i // 4 + batch) % 4], samples))


@pytest.mark.parametrize("batch", BATCHES_OF_SEEDS)
def test_attend_and_its_gradients(target, batch):
    for case in random_cases(target, batch):
        check_attend(case, target.device)


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("kind", ["distinct", "ties", "special"])
def test_select(target, online, kind):
    specials = torch.tensor([math.nan, math.inf, -math.inf, -math.inf, 0.0, -0.0, -1e-30, 3e38])
    shapes = [(1, 1), (5, 5), (17, 3), (96, 25), (130, 130), (720, 35), (5000, 45), (9, 0)]
    for length, count in shapes:
        measure = torch.randn(2, 2, length)
        if kind == "ties":
            measure = measure.round()
        if kind == "special":
            picks = specials[torch.randint(len(specials), measure.shape)]
            measure = torch.where(torch.rand(measure.shape) < 0.3, picks, measure)
            measure[0, 0, length // 50 :] = -math.inf
            measure[0, 1, : length // 2] = -math.inf
        for dtype in (torch.float32, torch.float64)[: 2 if target.backend == "cpu" else 1]:
            actual = probsparse.select_queries(
                measure.to(target.device, dtype), count, is_causal=online
            )
            assert torch.equal(actual.cpu(), oracle.select(measure, count, online))


@pytest.mark.parametrize(
    "changes",
    [
        {"query_length": 40, "key_length": 9000, "key_padding": "holes"},
        {"query_length": 9000, "key_length": 40, "query_padding": "holes"},
        {"query_length": 4200, "key_length": 4200, "causal": True, "key_padding": "left"},
        {"query_length": 4200, "key_length": 4200, "causal": True, "dtype": torch.float16},
    ],
    ids=["long keys", "long queries", "long causal", "long causal in 16 bits"],
)
@pytest.mark.slow_on("reference", "avx512", "emulated-bf16", "baseline")
def test_sequences_long_enough_to_be_split(target, threads, changes):
    threads(2)
    if target.simulated:  # Triton splits from 1025 on
        changes = {key: 1100 if x in (4200, 9000) else x for key, x in changes.items()}
    case = Case(batch=1, heads=1 + ("causal" not in changes), dim=8, value_dim=5, seed=3, **changes)
    check_attend(case, target.device)
    check_measure(case, target.device, (12,))


@pytest.mark.parametrize("variant", ["standard", "informer"])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("padding", [None, "holes"])
def test_the_whole_is_its_stages(target, variant, causal, padding):
    case = Case(causal=causal, variant=variant, key_padding=padding, query_padding=padding)
    query, key, value, _ = case.tensors(target.device)
    options = case.options(target.device)

    torch.manual_seed(1)
    whole = probsparse.probsparse_attention(query, key, value, factor=2, **options)
    torch.manual_seed(1)
    sample = probsparse.sample_keys(
        query, key, factor=2, variant=variant, key_padding_mask=options["key_padding_mask"]
    )
    measure = probsparse.sparsity_measure(query, key, sample, **options)
    factor = 2 if variant == "standard" else None  # Informer's rules count the padding
    index = probsparse.select_queries(measure, 10, is_causal=causal, variant=variant, factor=factor)
    staged = probsparse.sparse_attention(query, key, value, index, **options)
    # Sorting the index moves its unused slots, and with them the order of a kernel's sums.
    torch.testing.assert_close(staged, whole, rtol=0, atol=1e-6 if (index < 0).any() else 0)


@pytest.mark.parametrize(("causal", "layout"), [(False, "bhld"), (True, "blhd")])
@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_grouped_heads_equal_repeated_ones(target, causal, layout, variant):
    case = Case(batch=1, heads=6, layouts=(layout,) * 4)
    query, key, value, grad_output = case.tensors(target.device)
    tensors = query, lay_out(key[:, :2], layout), lay_out(value[:, :3], layout), grad_output

    def attend(q, k, v, repeat=False):
        torch.manual_seed(1)
        k, v = (x.repeat_interleave(6 // x.shape[1], 1) if repeat else x for x in (k, v))
        return probsparse.scaled_dot_product_attention(
            q, k, v, None, 0.1, causal, enable_gqa=True, factor=2, variant=variant
        )

    torch.testing.assert_close(
        with_gradients(attend, *tensors), with_gradients(lambda *x: attend(*x, True), *tensors)
    )


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dropout_matches_the_reference(target, causal, dtype):
    case = Case(causal=causal, key_padding="right", slots=55, dtype=dtype)

    def run(device, dtype):
        return with_gradients(
            lambda *x: probsparse.sparse_attention(
                *x,
                case.query_index(device),
                dropout_p=0.3,
                generator=case.generator(4),
                **case.options(device),
            ),
            *(x.to(dtype) for x in case.tensors(device)),
        )

    actual = run(target.device, dtype)
    with probsparse.use_backend("reference"):
        exact, plain = run("cpu", torch.float64), run("cpu", dtype)
    for name, *results in zip(("O", "dQ", "dK", "dV"), actual, exact, plain, strict=True):
        assert_accurate(name, *results)
