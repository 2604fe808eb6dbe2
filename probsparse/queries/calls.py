"""The arguments of each stage. They are its op's schema, and what its kernels take."""

from typing import NamedTuple

from torch import Tensor

from ..core.tracing import replaceable


class Scoring(NamedTuple):
    """How the queries are scored. These are the fields of a `MeasureCall` after the key."""

    sample_index: Tensor
    query_padding: Tensor | None
    key_padding: Tensor | None
    scale: float
    causal: bool
    informer: bool
    stratified: bool


class MeasureCall(NamedTuple):
    query: Tensor  # [B, H, Lq, D]
    key: Tensor  # [B, H or a divisor of it, Lk, D]
    sample_index: Tensor  # int64 [B or 1, Lq or 1, U]
    query_padding: Tensor | None
    key_padding: Tensor | None
    scale: float
    causal: bool
    informer: bool  # see Variant.informer_rules
    stratified: bool  # sample_index holds random draws, which `sampling.stratify` turns into keys
    backend: str
    factor: int = 0  # unless it is 0, a padded item uses as many of those draws as it would alone


@replaceable
class SelectCall(NamedTuple):
    measure: Tensor  # [B, H, Lq]
    count: int  # type: ignore[assignment]
    online: bool  # the selection looks at no later query
    backend: str
    # Unless this is 0, the queries whose measure is not -inf are selected as they would be alone.
    factor: int = 0


@replaceable
class MeasureAndSelectCall(NamedTuple):
    """The fields of both calls above."""

    query: Tensor
    key: Tensor
    sample_index: Tensor
    query_padding: Tensor | None
    key_padding: Tensor | None
    scale: float
    causal: bool
    informer: bool
    stratified: bool
    online: bool
    count: int  # type: ignore[assignment]
    backend: str
    factor: int = 0

    def measuring(self) -> MeasureCall:
        return MeasureCall(**{name: getattr(self, name) for name in MeasureCall._fields})

    def selecting(self, measure: Tensor) -> SelectCall:
        factor = 0 if self.query_padding is None else self.factor
        return SelectCall(measure, self.count, self.online, self.backend, factor)


@replaceable
class AttendCall(NamedTuple):
    query: Tensor
    key: Tensor
    value: Tensor
    query_index: Tensor  # int64 [B, H, u], ascending apart from any -1, which is an unused slot
    query_padding: Tensor | None
    key_padding: Tensor | None
    seed: Tensor | None  # the dropout's; see `dropout_streams`
    scale: float
    dropout_p: float
    causal: bool
    informer: bool
    backend: str
