import numpy as np
import pandas as pd
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from yformer import InputError
from yformer.data.prepare import prepare
from yformer.reading.reader import Reading
from yformer.settings import Settings


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    history=st.integers(1, 9),
    horizon=st.integers(1, 7),
    blanks=st.sampled_from([0, 0.1, 0.6]),
    by_column=st.booleans(),
)
def test_a_window_holds_its_own_rows_and_nothing_after_its_origin(
    seed, history, horizon, blanks, by_column
):
    rng = np.random.default_rng(seed)
    parts = []
    for name in "ab":
        times = np.cumsum(rng.choice([1, 1, 1, 1, 1, 1, 1, 1, 2, 3], 70)) + 500 * (
            np.arange(70) > 40
        )
        values = np.where(rng.random((70, 4)) < blanks, np.nan, rng.normal(size=(70, 4)))
        parts.append(pd.DataFrame(values, columns=list("xypk")).assign(t=times, id=name))
    chosen = Settings(horizon, ("x", "y"), ("k",), ("p",), id=("id",), history=history)
    try:
        split = prepare(Reading(id=("id",)).tidy(pd.concat(parts)).table, chosen).split
    except InputError:
        assume(False)
    panel, grid = split.panel, split.panel.grid
    training, validation = split.training(history), split.validation(history)
    for windows, first, stop in [
        (training, grid.edges[:-1], split.cuts),
        (validation, split.cuts, split.stops),
    ]:
        origins = windows.origins.numpy()
        recording = grid.recording(origins)
        assert (origins >= first[recording]).all()
        assert (origins + horizon <= stop[recording]).all()
        assert (
            grid.times[origins + horizon - 1] - grid.times[origins - history]
            == history + horizon - 1
        ).all()
        assert (grid.recording(origins - history) == recording).all()

    windows = training.but(by_column=by_column)
    index = torch.tensor([rng.integers(len(windows))])
    batch, origin = windows.batch(index), int(windows.origins[index // windows.per_window])
    columns = [int(index) % 2] if by_column else [0, 1]
    expected = pd.DataFrame(panel.targets[origin - history : origin, columns].numpy())
    assert np.array_equal(batch.past[0], expected, equal_nan=True)
    assert np.array_equal(batch.inputs.past[0, :, :-1], expected.ffill().bfill().fillna(0))
    scored = ~batch.future[0].isnan()
    assert torch.equal(
        batch.future[0][scored], panel.targets[origin : origin + horizon, columns][scored]
    )

    for values, stop in [
        (panel.targets, origin),
        (panel.past, origin),
        (panel.known, origin + horizon),
    ]:
        values[stop:] = values[: origin - history] = 1e6
    assert_close(windows.batch(index).inputs, batch.inputs, rtol=0, atol=0)


def test_the_scaling_looks_at_training_rows_alone():
    table = Reading().tidy(pd.DataFrame({"x": np.arange(100.0)})).table
    prepared = prepare(table, Settings(5))
    assert prepared.schema.mean.item() == table.x[: prepared.split.cuts[0]].mean() == 42
