"""What conversion costs a pretrained dense model: `python -m bench.attention.finetune`.

DistilGPT-2 reads the help topics that ship with Python. The first nine tenths are for training and
the last is scored. The dense model gets the same training, as the control.
"""

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import probsparse
from bench.attention.pretrained import default_text

NAME = "distilbert/distilgpt2"  # It is small enough to train on a CPU.
LENGTH = 256  # tokens in a window
BATCH = 2  # windows in a step
STEPS = 12  # of training


@torch.no_grad()
def perplexity(model: nn.Module, windows: Tensor) -> float:
    model.eval()
    return torch.stack([model(x, labels=x).loss for x in windows[:, None]]).mean().exp().item()


def main() -> None:
    text = default_text()
    tokens = torch.tensor(AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids)
    windows = tokens.unfold(0, LENGTH, LENGTH)
    training, scored = windows.tensor_split([9 * len(windows) // 10])
    print(f"| perplexity on {scored.numel():,} tokens | as loaded | after {STEPS} steps |")
    print("| --- | --- | --- |")
    for name in ("dense", "converted"):
        torch.manual_seed(0)
        batches = torch.randperm(len(training))[: STEPS * BATCH].split(BATCH)
        model = AutoModelForCausalLM.from_pretrained(NAME)
        if name == "converted":
            probsparse.convert(model, variant="standard")
        before = perplexity(model, scored)
        optimizer = torch.optim.AdamW(model.train().parameters(), 2e-4, fused=True)
        for batch in batches:
            model(training[batch], labels=training[batch]).loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
        print(f"| {name} | {before:,.0f} | {perplexity(model, scored):,.0f} |", flush=True)


if __name__ == "__main__":
    main()
