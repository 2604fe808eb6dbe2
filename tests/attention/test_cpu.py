"""What is particular to the C++ backend."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import probsparse
from probsparse.core import cpu
from support.cases import Case, with_gradients
from support.targets import INSTRUCTION_SETS, activate


@pytest.fixture(params=INSTRUCTION_SETS)
def isa(request):
    with activate(request.param):
        yield


def run(case, **options):
    return with_gradients(
        lambda *x: probsparse.probsparse_attention(
            *x, generator=case.generator(4), **case.options(), **options
        ),
        *case.tensors(),
    )


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("variant", ["standard", "informer"])
@pytest.mark.parametrize("dropout_p", [0.0, 0.3])
def test_gradcheck(causal, variant, dropout_p):
    case = Case(1, 2, 9, 9, 3, 2, 4, causal, variant, torch.float64, key_padding="holes")
    assert torch.autograd.gradcheck(
        lambda *x: probsparse.sparse_attention(
            *x,
            case.query_index(),
            dropout_p=dropout_p,
            generator=case.generator(4),
            **case.options(),
        ),
        [x.requires_grad_() for x in case.tensors()[:3]],
    )


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("length", [300, 9000])
def test_bits_depend_on_neither_threads_nor_layout(threads, causal, length):
    shape = {"heads": 5, "query_length": length, "key_length": length, "causal": causal}
    threads(1)
    expected = run(Case(**shape))
    for count, layout in [(2, "blhd"), (7, "packed"), (3, "bhld")]:
        threads(count)
        assert all(map(torch.equal, expected, run(Case(**shape, layouts=(layout,) * 4))))


def test_own_threads_serve_where_torch_has_no_openmp(threads):
    threads(3)
    case = Case(query_length=600, key_length=600)
    expected = run(case)
    cpu.core().use_openmp(0)
    try:
        assert all(map(torch.equal, expected, run(case)))
    finally:
        cpu.core().use_openmp(cpu.openmp_entry())


def test_python_threads_may_call_at_once():
    cases = [Case(query_length=400, key_length=400, seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for case, results in zip(cases, pool.map(run, cases), strict=True):
            assert all(map(torch.equal, results, run(case)))


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_outputs_large_enough_for_streaming_stores(causal, dtype, variant):
    case = Case(1, 4, 9000, 9000, 64, 64, 20, causal, variant, dtype, query_padding="holes")

    def attend():
        return with_gradients(
            lambda *x: probsparse.sparse_attention(*x, case.query_index(), **case.options()),
            *case.tensors(),
        )

    actual = attend()
    with probsparse.use_backend("reference"):
        tolerance = 1e-3 if dtype == torch.float32 else 2e-2
        assert_close(actual, attend(), rtol=tolerance, atol=tolerance)


@pytest.mark.usefixtures("isa")
def test_a_sample_per_query_among_keys_too_many_to_copy():
    query, key = torch.randn(1, 1, 2000, 64), torch.randn(1, 1, 17000, 64)
    sample = probsparse.sample_keys(query, key, variant="informer")
    actual = probsparse.sparsity_measure(query, key, sample)
    with probsparse.use_backend("reference"):
        assert_close(actual, probsparse.sparsity_measure(query, key, sample))


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_16_bit_number_is_read_and_rounded_as_torch_does(dtype):
    numbers = torch.arange(-(2**15), 2**15).short().view(dtype).view(256, 1, 1, 256)
    for partner in (torch.zeros_like(numbers), numbers.roll(1, 3), numbers.flip(0)):
        value = torch.cat([numbers, partner], 2)
        zeros = torch.zeros(256, 1, 2, 1, dtype=dtype)
        none = torch.empty(256, 1, 0, dtype=torch.int64)
        sums = probsparse.sparse_attention(
            zeros, zeros, value, none, is_causal=True, variant="informer"
        )
        expected = torch.cat([numbers, (numbers.float() + partner.float()).to(dtype)], 2)
        assert_close(sums, expected, rtol=0, atol=0, equal_nan=True)


def test_offsets_past_two_to_the_31():
    store = torch.empty(2**31 + 4096, dtype=torch.bfloat16)  # untouched pages cost nothing
    x = store.as_strided((1, 1, 33, 8), (0, 0, 2**26, 1)).copy_(torch.randn(33, 8))
    dense = x.contiguous()
    sample = probsparse.sample_keys(x, x)
    assert torch.equal(
        probsparse.probsparse_attention(x, x, x, sample_index=sample),
        probsparse.probsparse_attention(dense, dense, dense, sample_index=sample),
    )


@pytest.mark.parametrize(
    ("isa_name", "code", "expected"),
    [("baseline", 0, "baseline (of"), ("sse9", 1, "PROBSPARSE_CPU_ISA: this processor runs")],
)
@pytest.mark.slow
def test_the_report_and_the_instruction_set_variable(isa_name, code, expected):
    done = subprocess.run(
        [sys.executable, "-m", "probsparse"],
        env={**os.environ, "PROBSPARSE_CPU_ISA": isa_name},
        capture_output=True,
        text=True,
    )
    assert done.returncode == code
    assert expected in done.stdout + done.stderr
    assert ("cpu: matches the reference" in done.stdout) == (code == 0)
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("name", ["avx512bf16", "emulated-bf16"])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(("dim", "slots"), [(2, 9), (34, 60), (64, 35), (256, 9)])
def test_bfloat16_in_pairs_is_another_path_to_the_same_result(name, causal, dim, slots):
    case = Case(2, 3, 150, 150, dim, 66, slots, causal, dtype=torch.bfloat16, key_padding="holes")
    query, key, *_ = tensors = case.tensors()
    sample = probsparse.sample_keys(query, key)

    def results(isa):
        options = {"dropout_p": 0.2, "generator": case.generator(4), **case.options()}
        with activate(isa):
            return probsparse.sparsity_measure(query, key, sample, scale=0.3), with_gradients(
                lambda *x: probsparse.sparse_attention(*x, case.query_index(), **options), *tensors
            )

    (measure, rest), (widened_measure, widened_rest) = results(name), results("avx512")
    assert not torch.equal(measure, widened_measure)
    assert_close(measure, widened_measure, atol=1e-4, rtol=1e-5)
    assert_close(rest, widened_rest, atol=5e-3, rtol=2e-2)
