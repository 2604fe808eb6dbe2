"""Sets a pool's shares and the widths of its quantiles, from validation windows."""

import torch
from torch import Tensor

from ...data.windows import Batch, Windows
from ...runtime.machine import Machine
from ...training.scoring import gathered
from .calibration import calibrate
from .pool import LAST_YEAR, WIDTHS, Pool, Terms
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


def choose(pool: Pool, windows: Windows, machine: Machine, rows: int, values: int) -> None:
    """The windows span so many `rows`, and the members had so many `values` to learn from."""

    def joined(batch: Batch) -> Tensor:
        return torch.cat(pool.terms(batch.inputs), 2)[:, :, None]

    terms = Terms.of(gathered(joined, windows, machine, sum(WIDTHS)))
    decide(pool.eval(), terms, windows.truth()[..., None], rows, values)


def decide(pool: Pool, terms: Terms, actual: Tensor, rows: int, values: int) -> None:
    """Each tensor is [windows, horizon, targets, n]."""
    shares, peaks = _median_shares(pool, terms, actual, rows, values)
    median = terms.blended(terms.medians, shares, peaks)
    by_step, by_level = calibrate(actual - median, terms.offsets, terms.floor - median, rows)
    pool.median_shares.copy_(shares)
    pool.peaks.fill_(peaks)
    pool.by_step.copy_(by_step)
    pool.by_level.copy_(by_level)
    means = pool.means(terms, pool.widened(terms.offsets, by_step.T[..., None]))
    shares = pooled(means - actual, rows / actual.shape[1], _prior(pool, values), absolute=False)
    pool.mean_shares.copy_(_without_small(shares))


def _median_shares(
    pool: Pool, terms: Terms, actual: Tensor, rows: int, values: int
) -> tuple[Tensor, bool]:
    """And whether last year's peaks are put in."""
    errors, horizons = terms.medians - actual, rows / actual.shape[1]
    # Errors count in typical changes, but a history that hardly changed must not decide alone.
    unit = terms.unit.maximum(errors.abs().nanmean((0, 1, 3), True) * _LEAST_UNIT)
    shares = _without_small(pooled(errors / unit, horizons, _prior(pool, values), absolute=True))
    without, with_peaks = (
        ((terms.blended(terms.medians, shares, x) - actual) / unit).abs().nansum() for x in (0, 1)
    )
    alone = (errors[..., LAST_YEAR, None] / unit).abs().nansum()
    return shares, bool(with_peaks <= _HARM * without and alone <= _UNLIKE * without)


def _prior(pool: Pool, values: int) -> Tensor:
    return _PRIOR_OF_FEW.lerp(_PRIOR_OF_MANY, values / (values + _MANY)) * pool.present


def _without_small(shares: Tensor) -> Tensor:
    shares = shares * (shares >= _LEAST_SHARE)
    return shares / shares.sum()
