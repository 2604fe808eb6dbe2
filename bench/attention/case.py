"""One thing to measure."""

import dataclasses
from dataclasses import dataclass

import torch

LAYERS = ("layer", "layer-informer", "layer-blocks", "layer-projected", "layer-exact", "multihead")
PRODUCTS = ("product", "product-numpy", "product-ours")  # which show the machine's rate
MODELS = ("yformer", "yformer-dense", "informer", "informer-converted")


@dataclass(frozen=True)
class Case:
    contender: str
    batch: int = 32
    length: int = 720
    heads: int = 8
    dim: int = 64
    factor: int = 5
    causal: bool = False
    backward: bool = False
    dtype: str = "float32"  # or for a layer "autocast"
    padding: bool = False
    dropout: float = 0.0
    threads: int = 0  # 0 leaves torch's own count
    isa: str = ""  # forces an instruction set on the CPU
    backend: str = ""  # forces one of ours
    plan: str = ""  # forces a layer's, by its name in `Plan`
    revision: str = ""  # runs our code as it was at this commit
    compiled: bool = False  # by torch.compile, for a dense rival
    reuse: bool = True  # our results take the memory of earlier ones

    def but(self, **changes: object) -> "Case":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def padding_mask(self, device: str) -> torch.Tensor | None:
        """Returns a mask under which the items fill three quarters to all of the length."""
        if not self.padding:
            return None
        kept = torch.linspace(0.75 * self.length, self.length, self.batch, device=device)
        return torch.arange(self.length, device=device) >= kept[:, None]

    @property
    def width(self) -> int:
        return self.heads * self.dim

    @property
    def race(self) -> str:
        """Names what the cases that take turns have in common."""
        kind = "layer" if self.contender in LAYERS else "kernel"
        kind = "step" if self.contender in MODELS else kind
        return f"{kind}-B{self.batch}-H{self.heads}-L{self.length}-D{self.dim}"

    @property
    def problem(self) -> str:
        """Names what the cases that stand side by side have in common."""
        return (
            self.race
            + ("-causal" if self.causal else "")
            + ("-fwd+bwd" if self.backward else "-fwd")
        )

    @property
    def setting(self) -> str:
        parts = (
            self.contender,
            self.revision,
            self.backend,
            self.plan,
            f"factor{self.factor}" if self.factor != 5 else "",
            "" if self.dtype == "float32" else self.dtype,
            "padding" if self.padding else "",
            "dropout" if self.dropout else "",
            f"{self.threads}thread" if self.threads else "",
            self.isa,
            "compiled" if self.compiled else "",
            "" if self.reuse else "fresh",
        )
        return "-".join(filter(None, parts))

    def __str__(self) -> str:
        return f"{self.problem}-{self.setting}"
