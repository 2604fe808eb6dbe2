"""Sets a pool's shares and the widths of its quantiles, from validation windows."""

import torch
from torch import Tensor

from ...data.split import SHORTEST_HISTORY, Split
from ...data.windows import Batch, Windows
from ...runtime.machine import Machine
from ...training.scoring import gathered
from ...training.stages import calibrating
from ..design import Design
from . import odd_rows
from .calibration import calibrate
from .history import History
from .pool import Pool, Terms
from .shares import pooled

_LEAST_UNIT = 1 / 8  # of the mean error, so that a history that hardly changed does not decide
_MANY_VALUES = 1500  # With this many to learn from, the priors of few and of many count alike.
_LEAST_SHARE = 0.03  # A smaller one is not worth its member's time.
_HARM = 1.01  # Peaks are left out if they raise the error by this factor,
_UNLIKE = 1.7  # or if the member that knows of them has this many times the blend's error.
_FEW_HORIZONS = 12  # With fewer of validation rows, training windows judge the members too.
_TRAINING_WINDOWS = 128  # are enough for that
_TOLERATED = 1.1  # times the smoothing's error on those
_WINDOWS_FOR_A_HORIZON = 12  # Validation windows overlap, so more add little.
_ENOUGH_WINDOWS = 400  # This many are quick to forecast, however few the horizons.


def choose(pool: Pool, design: Design, split: Split, machine: Machine) -> None:
    """Sets the pool's shares and the factors of its quantiles.

    Without validation rows no member has learned anything, and all rows serve.
    """
    members = pool.eval().each()
    smoothing = pool.config.members.index("smoothing")
    if rows := split.validation_rows:
        windows = split.validation(design.history, partial=True)
    else:
        windows = split.ragged_training(design.history, SHORTEST_HISTORY)
        rows = int((split.stops - split.starts).sum())
    horizons = rows / split.horizon

    soundness = torch.ones(len(members))
    training = split.ragged_training(design.history, design.needed)
    if split.validation_rows and len(training) and horizons < _FEW_HORIZONS:
        terms, actual = _judged(pool, training.at_most(_TRAINING_WINDOWS), machine)
        learns = torch.tensor([x.learns for x in members])
        soundness = _soundness(terms, actual, smoothing).where(learns, 1)

    def settled(shares: Tensor) -> Tensor:
        """Gives the smoothing what unsound members lose, and drops very small shares."""
        shares = shares * soundness
        shares[smoothing] += 1 - shares.sum()
        shares = shares * (shares >= _LEAST_SHARE)
        return shares / shares.sum()

    most = max(int(_WINDOWS_FOR_A_HORIZON * horizons), _ENOUGH_WINDOWS)
    terms, actual = _judged(pool, calibrating(windows).at_most(most), machine)
    few, many = torch.tensor([[x.prior_of_few, x.prior_of_many] for x in members]).T
    prior = few.lerp(many, split.values / (split.values + _MANY_VALUES))
    prior *= torch.tensor([x.ready for x in members])
    errors = (terms.medians - actual) / _unit(terms, actual)
    shares = settled(pooled(errors, horizons, prior, absolute=True))
    peaks = _has_peaks(terms, actual, shares)
    pool.median_shares.copy_(shares)
    pool.peaks.fill_(peaks)

    median = terms.blended(terms.medians, shares, peaks)
    floors = (terms.floor - median).masked_fill(terms.knee > 0, -torch.inf)
    by_step, by_level = calibrate(terms.errors(median, actual), terms.offsets, floors, rows)
    pool.by_step.copy_(by_step)
    pool.by_level.copy_(by_level)

    means = pool.means(terms, median, by_step.T[..., None])
    pool.mean_shares.copy_(settled(pooled(means - actual, horizons, prior, absolute=False)))


def _judged(pool: Pool, windows: Windows, machine: Machine) -> tuple[Terms, Tensor]:
    """Returns the members' terms and the truth. Each tensor is [windows, horizon, targets, n].

    The truth is blank after odd rows, since the pool does not forecast from those as they are.
    """

    def joined(batch: Batch) -> Tensor:
        history = History(batch.inputs, pool.config)
        terms = pool.terms(history)
        odd = odd_rows.oddness(history)[..., None].expand_as(terms.unit)
        return torch.cat([*terms, odd], 2)[:, :, None]

    widths = [*Terms.widths(len(pool.members)), 1]
    found = gathered(joined, windows.but(by_column=True), machine, sum(widths))
    *terms, oddness = found.split(widths, -1)
    actual = windows.truth()[..., None]
    usual = actual.masked_fill(oddness > 0.5, torch.nan)
    return Terms(*terms), actual if usual.isnan().all() else usual


def _unit(terms: Terms, actual: Tensor) -> Tensor:
    """Returns what errors are counted in: the size that each window expects."""
    typical = (terms.medians - actual).abs().nanmean((0, 1, 3), keepdim=True)
    return terms.unit.maximum(typical * _LEAST_UNIT)


def _soundness(terms: Terms, actual: Tensor, smoothing: int) -> Tensor:
    """Returns how much of its share each member keeps, from 0 to 1.

    A few odd validation rows, such as a recession's, can tune a member so that it loses to the
    smoothing even on the rows that it was trained on.
    """
    errors = ((terms.medians - actual) / _unit(terms, actual)).abs().nanmean((0, 1, 2)) + 1e-9
    return (_TOLERATED * errors[smoothing] / errors).nan_to_num(1).clamp(max=1) ** 4


def _has_peaks(terms: Terms, actual: Tensor, shares: Tensor) -> bool:
    """Decides whether the peaks that a member is sure of are put into the blend."""
    forecasts = [terms.blended(terms.medians, shares, x) for x in (0, 1)]
    errors = torch.cat([*forecasts, terms.peak], 3) - actual
    without, with_peaks, alone = (errors / _unit(terms, actual)).abs().nansum((0, 1, 2))
    return bool(with_peaks <= _HARM * without and alone <= _UNLIKE * without)
