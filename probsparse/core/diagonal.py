"""Moves a pattern's diagonal to the main one, by adding padded queries or keys."""

import torch
from torch import Tensor
from torch.nn import functional as F

from .options import Attended, Options, Pattern


def on_main_diagonal(
    query: Tensor, key: Tensor, value: Tensor, pattern: Pattern, options: Options
) -> Attended:
    """Runs the variant on as many queries as keys, of which query i sees keys 0 to i."""
    assert pattern.diagonal is not None
    first_query, first_key = max(pattern.diagonal, 0), max(-pattern.diagonal, 0)
    spare_keys = query.shape[2] + pattern.diagonal - key.shape[2]  # negative if some are unseen
    moved = Pattern(
        _padded(pattern.query_padding, query, first_query, 0),
        _padded(pattern.key_padding, key, first_key, spare_keys),
        diagonal=0,
    )
    key, value = (_extended(x, first_key, spare_keys) for x in (key, value))
    query = _extended(query, first_query, 0)
    output, weights = options.variant.attend(query, key, value, moved, options)
    if weights is not None:
        weights = F.pad(weights[:, :, first_query:], (-first_key, -spare_keys))
    return output[:, :, first_query:] if first_query else output, weights


def _extended(x: Tensor, before: int, after: int) -> Tensor:
    if after < 0:
        x, after = x[:, :, :after], 0
    return F.pad(x, (0, 0, before, after)) if before or after else x


def _padded(padding: Tensor | None, rows: Tensor, before: int, after: int) -> Tensor | None:
    if padding is None and before == 0 and after <= 0:
        return None
    if padding is None:
        padding = rows.new_zeros((rows.shape[0], rows.shape[2]), dtype=torch.bool)
    return F.pad(padding, (before, after), value=True)
