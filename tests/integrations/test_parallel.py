import os
import subprocess
import sys
from pathlib import Path

import pytest
import transformers as hf

HERE = Path(__file__).parent


@pytest.mark.skipif(hf.__version__ < "5", reason="transformers 4 runs no parallel model on a CPU")
@pytest.mark.slow
def test_fsdp2_and_tensor_parallelism_with_two_processes(tmp_path):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "vocab_size": 50}
    config = hf.LlamaConfig(**sizes, num_attention_heads=4, initializer_range=0.2)
    hf.LlamaForCausalLM(config).save_pretrained(tmp_path)
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    path = os.pathsep.join(map(str, HERE.parents[:2]))
    done = subprocess.run(
        [*command, HERE / "two_processes.py", tmp_path],
        env=os.environ | {"PYTHONPATH": path, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stdout.count("they match")) == (0, 2), done.stderr[-5000:]
