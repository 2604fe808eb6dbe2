import pytest
import torch

import probsparse
from support import targets
from yformer.models import Yformer, YformerConfig


def losses(device):
    torch.manual_seed(0)
    config = YformerConfig(1, calendar=2, width=16, heads=1, feed_forward=16, blocks=1, dropout=0.0)
    model, rows = Yformer(config).to(device), torch.randn(2, 60, 3).to(device)
    past, future = rows[..., :1].split([48, 12], 1)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    model.train(device == "cpu" and not targets.GPU)  # a GPU's generator would draw other samples
    for _ in range(4):
        loss = model(past, rows[..., :0], rows[..., 1:]).loss(past, future, 0.5)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        yield loss.item()


@pytest.mark.parametrize("name", targets.GPU_NAMES)
def test_training_steps_give_the_losses_of_the_cpu_kernels(name):
    with probsparse.use_backend("cpu"):
        expected = list(losses("cpu"))
    with targets.activate(name) as target, torch.backends.cudnn.flags(allow_tf32=False):
        assert list(losses(target.device)) == pytest.approx(expected, rel=1e-5)
    assert expected[-1] < expected[0]


@pytest.mark.skipif(not targets.GPU, reason="needs a GPU")
@pytest.mark.parametrize("name", targets.GPU_NAMES)
@pytest.mark.parametrize("variant", ["standard", "informer"])
def test_a_cuda_graph_captures_a_step_and_samples_anew(name, variant):
    x = torch.randn(2, 2, 2000, 32, device="cuda", requires_grad=True)
    padding = torch.rand(2, 2000, device="cuda") < 0.1

    def step():
        output = probsparse.probsparse_attention(
            x, x, x, key_padding_mask=padding, dropout_p=0.1, variant=variant
        )
        return torch.autograd.grad(output.sum(), x)[0]

    with targets.activate(name):
        with torch.cuda.stream(torch.cuda.Stream()):
            step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            gradient = step()
    graph.replay()
    first = gradient.clone()
    graph.replay()
    assert first.isfinite().all()
    assert not torch.equal(first, gradient)
