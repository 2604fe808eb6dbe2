"""One thing to measure."""

import dataclasses
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    contender: str
    batch: int = 32
    length: int = 720
    heads: int = 8
    dim: int = 64
    causal: bool = False
    backward: bool = False
    dtype: str = "float32"
    padding: bool = False
    dropout: float = 0.0
    threads: int = 0  # 0 leaves torch's own count
    isa: str = ""  # forces an instruction set on the CPU
    backend: str = ""  # forces one of ours

    def but(self, **changes: object) -> "Case":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def problem(self) -> str:
        """What cases that stand side by side have in common."""
        shape = f"B{self.batch}-H{self.heads}-L{self.length}-D{self.dim}"
        return shape + "-causal" * self.causal + ("-fwd+bwd" if self.backward else "-fwd")

    @property
    def setting(self) -> str:
        parts = (
            self.contender,
            self.backend,
            self.dtype * (self.dtype != "float32"),
            "padding" * self.padding,
            "dropout" * bool(self.dropout),
            f"{self.threads}thread" * bool(self.threads),
            self.isa,
        )
        return "-".join(filter(None, parts))

    def __str__(self) -> str:
        return f"{self.problem}-{self.setting}"
