"""The steps of `bench.gpu.check`, the most wanted first. Each is a module with `run(visit)`."""

from typing import NamedTuple


class Step(NamedTuple):
    title: str
    legend: str = ""  # what its figures mean
    patience: float = 120  # seconds without output, after which it counts as hung
    # Whether a rehearsal interprets the GPU kernels. Otherwise the CPU's stand in for them.
    interpreted: bool = False


STEPS = {
    "build": Step("The build", patience=520),
    "first-use": Step("The checks on first use", interpreted=True),
    "memory": Step(
        "Memory", "B = 1, H = 4, D = 64, in float32. A Yformer's horizon is a quarter of L."
    ),
    "times": Step(
        "Time",
        "Times are medians. A call takes the longer of its time on the device, by CUDA events and "
        "from a cold cache, and the host's time to queue it in a run of calls. Dense is the "
        "fastest of torch's fused kernels. The blocks variant picks at every length here, and its "
        "error is the norm of its difference from dense over the norm of dense, on generated "
        "inputs.",
    ),
    "drop-in": Step(
        "The defaults",
        "`scaled_dot_product_attention` runs beside torch's, causal and in bfloat16, with 32 heads "
        "of 128 on 8 key heads. The Llama has four layers of width 2,048 and random weights, and "
        "runs converted and as it is.",
    ),
    "conformance": Step("The conformance tests"),
    "rtx": Step(
        "The instructions of RTX cards",
        "Triton is held to mma.sync, and CUDA C++ is built as PTX for compute_75.",
        patience=240,
    ),
    "sanitizer": Step("compute-sanitizer, on the checks on first use"),
    "graph": Step("CUDA graphs"),
    "training": Step("A Yformer's training under autocast"),
    "tiles": Step(
        "Tiles and warps",
        "A tile is (queries, keys, warps, stages). Its gain is over the present one, on the "
        "device. A tile that spills much, or exceeds an RTX card's shared memory, is left out.",
        interpreted=True,
    ),
    "cache": Step("Traffic by ncu", "The blocks variant's forward and backward pass."),
    "thresholds": Step("The sizes from which picking wins"),
}
