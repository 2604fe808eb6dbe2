import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import probsparse
from probsparse.integrations.informer import ProbAttention


@pytest.fixture
def peer():
    return pytest.importorskip("neuralforecast.models.informer")


def seeded(module, *inputs):
    torch.manual_seed(3)
    return module(*inputs, None, tau=None, delta=None)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("weights", [False, True])
def test_the_same_output_and_weights_in_either_layout(peer, causal, weights):
    inputs, arguments = torch.randn(3, 2, 75, 3, 8), (causal, 3, 0.2, 0.5, weights)
    expected = seeded(peer.ProbAttention(*arguments), *inputs)
    state = torch.get_rng_state()
    assert_close(seeded(ProbAttention(*arguments, layout="bhld"), *inputs), expected)
    assert torch.equal(torch.get_rng_state(), state)
    output, _ = seeded(ProbAttention(*arguments), *inputs)
    assert output.is_contiguous()
    assert_close(output, expected[0].transpose(1, 2))


def test_an_ignored_mask_is_not_ignored_silently():
    x = torch.randn(1, 9, 1, 4)
    with pytest.warns(UserWarning, match="ignores attn_mask"):
        ProbAttention()(x, x, x, torch.ones(9, 9))


def test_convert_tries_each_fork(peer):
    class Transposing(peer.ProbAttention):  # as Informer2020's is
        def forward(self, *arguments):
            return super().forward(*arguments)[0].transpose(1, 2), None

    class Changed(peer.ProbAttention):
        def _get_initial_context(self, values, length):
            return 0 * super()._get_initial_context(values, length)

    state = torch.get_rng_state()
    assert probsparse.convert(peer.ProbAttention(factor=3)).layout == "bhld"
    assert probsparse.convert(Transposing(False)).layout == "blhd"
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(TypeError, match="changed ProbAttention"):
        probsparse.convert(Changed())


@pytest.mark.filterwarnings("ignore")
def test_a_trained_neuralforecast_informer_forecasts_the_same(peer, kernel_calls):
    from neuralforecast import NeuralForecast

    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    model = peer.Informer(
        h=24,
        input_size=96,
        hidden_size=16,
        max_steps=5,
        windows_batch_size=8,
        accelerator="cpu",
        **quiet,
    )
    hours = pd.date_range("2024-01-01", periods=300, freq="h")
    series = [
        pd.DataFrame({"unique_id": i, "ds": hours, "y": np.sin(np.arange(300) / i)}) for i in (3, 4)
    ]
    forecaster = NeuralForecast([model], freq="h")
    forecaster.fit(pd.concat(series))
    torch.manual_seed(0)
    expected = forecaster.predict()
    probsparse.convert(forecaster.models[0])
    torch.manual_seed(0)
    pd.testing.assert_frame_equal(forecaster.predict(), expected, atol=1e-5)
    assert "attend" in kernel_calls
