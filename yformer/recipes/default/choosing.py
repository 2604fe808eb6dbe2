"""Sets a pool's shares and the widths of its quantiles, from validation windows."""

import torch
from torch import Tensor

from ...data.windows import Batch, Windows
from ...runtime.machine import Machine
from ...training.scoring import gathered
from .calibration import calibrate
from .pool import LAST_YEAR, MEMBERS, SMOOTHING, WIDTHS, Pool, Terms
from .shares import pooled

_LEAST_UNIT = 1 / 8  # of the mean error
# The shares to lean to, by member: where there are few values to learn from, and where many.
_PRIOR_OF_FEW = torch.tensor([0.1, 0.15, 0.55, 0.15, 0.05])
_PRIOR_OF_MANY = torch.tensor([0.2, 0.35, 0.05, 0.1, 0.3])
_MANY = 1500  # values at which the two count alike
_LEAST_SHARE = 0.03
# Last year's peaks are left out if they raise the error by the first factor, or if last year's
# values alone raise it by the second.
_HARM, _UNLIKE = 1.01, 1.7
# With fewer horizons of validation rows, so many training windows judge the members too.
_FEW_HORIZONS, _TRAINING_WINDOWS = 12, 128
_FOR_A_HORIZON, _ENOUGH_WINDOWS = 12, 400  # of the validation windows, which overlap
_TOLERATED = 1.1  # times the smoothing's error there
_MOST_BY_STEP, _MOST_BY_LEVEL = 1.8, 1.4


def choose(
    pool: Pool, windows: Windows, training: Windows | None, machine: Machine, rows: int, values: int
) -> None:
    """The windows span so many `rows`, and the members had so many `values` to learn from."""

    def judged(windows: Windows) -> tuple[Terms, Tensor]:
        """Each tensor is [windows, horizon, targets, n]."""
        found = gathered(joined, windows, machine, sum(WIDTHS))
        return Terms.of(found), windows.truth()[..., None]

    def joined(batch: Batch) -> Tensor:
        return torch.cat(pool.terms(batch.inputs), 2)[:, :, None]

    horizons, soundness = rows / windows.horizon, torch.ones(len(MEMBERS))
    if training is not None and len(training) and horizons < _FEW_HORIZONS:
        soundness = _soundness(*judged(training.at_most(_TRAINING_WINDOWS)))
    terms, actual = judged(windows.at_most(max(int(_FOR_A_HORIZON * horizons), _ENOUGH_WINDOWS)))
    prior = _PRIOR_OF_FEW.lerp(_PRIOR_OF_MANY, values / (values + _MANY)) * pool.eval().present
    errors, unit = terms.medians - actual, _unit(terms, actual)
    shares = _settled(pooled(errors / unit, horizons, prior, absolute=True), soundness)
    peaks = _has_peaks(terms, actual, shares)
    median = terms.blended(terms.medians, shares, peaks)
    by_step, by_level = calibrate(actual - median, terms.offsets, terms.floor - median, rows)
    if not pool.mixture:  # the smoothing's widths already follow its errors in each history
        by_step, by_level = by_step.clamp(max=_MOST_BY_STEP), by_level.clamp(max=_MOST_BY_LEVEL)
    pool.median_shares.copy_(shares)
    pool.peaks.fill_(peaks)
    pool.by_step.copy_(by_step)
    pool.by_level.copy_(by_level)
    means = pool.means(terms, pool.widened(terms.offsets, by_step.T[..., None]))
    shares = pooled(means - actual, horizons, prior, absolute=False)
    pool.mean_shares.copy_(_settled(shares, soundness))


def _unit(terms: Terms, actual: Tensor) -> Tensor:
    """Errors count in typical changes, but a history that hardly changed must not decide alone."""
    return terms.unit.maximum((terms.medians - actual).abs().nanmean((0, 1, 3), True) * _LEAST_UNIT)


def _soundness(terms: Terms, actual: Tensor) -> Tensor:
    """From 0 to 1 for each member. A few odd validation rows, such as a recession's, can tune one
    so that it loses to the smoothing even on the rows that it was trained on."""
    errors = ((terms.medians - actual) / _unit(terms, actual)).abs().nanmean((0, 1, 2)) + 1e-9
    soundness = (_TOLERATED * errors[SMOOTHING] / errors).nan_to_num(1).clamp(max=1) ** 4
    return soundness.index_fill(0, torch.tensor(LAST_YEAR), 1)


def _has_peaks(terms: Terms, actual: Tensor, shares: Tensor) -> bool:
    """Whether last year's peaks are put in."""
    forecasts = [terms.blended(terms.medians, shares, x) for x in (0, 1)]
    errors = torch.cat([*forecasts, terms.medians[..., LAST_YEAR, None]], 3) - actual
    without, with_peaks, alone = (errors / _unit(terms, actual)).abs().nansum((0, 1, 2))
    return bool(with_peaks <= _HARM * without and alone <= _UNLIKE * without)


def _settled(shares: Tensor, soundness: Tensor) -> Tensor:
    """The smoothing takes what unsound members lose, and very small shares are dropped."""
    shares = shares * soundness
    shares[SMOOTHING] += 1 - shares.sum()
    shares = shares * (shares >= _LEAST_SHARE)
    return shares / shares.sum()
