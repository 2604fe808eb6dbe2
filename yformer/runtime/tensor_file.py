"""Tensors and JSON in one safetensors file, which holds no pickle and so runs no code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import InputError, about
from .writing import replacing

VERSION = 4  # of the format; pipeline/migrate.py reads the earlier ones
_FIRST_WITH_LAYOUT = 4  # From this version on, the checksum covers the tensors' types and shapes.


def digest(tensors: dict[str, Tensor], text: str, version: int = VERSION) -> str:
    checksum = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        checksum.update(name.encode())
        if version >= _FIRST_WITH_LAYOUT:
            checksum.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        checksum.update(tensor.contiguous().flatten().view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write(path: Path, kind: str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    """Writes the file whole or not at all. Each fact is a metadata entry of its own, in JSON."""
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    metadata = {name: json.dumps(fact) for name, fact in facts.items()}
    metadata.pop("format_version", None)
    metadata["sha256"] = digest(tensors, json.dumps(metadata, sort_keys=True))
    with replacing(path) as file:
        file.write(
            safetensors.torch.save(
                tensors, metadata | {"format": kind, "format_version": str(VERSION)}
            )
        )


def read(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Returns the tensors and the facts, to which it adds the file's "format_version"."""
    try:
        with safetensors.safe_open(path, "pt") as opened:
            metadata = opened.metadata() or {}
            version = metadata.pop("format_version", "")
            _check_format(path, kind, metadata.pop("format", ""), version)
            # They are copied, since the file may be replaced while they are in use.
            tensors = {name: _copy(opened.get_tensor(name)) for name in opened.keys()}  # noqa: SIM118
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error})") from None
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path}: this is not a {kind}, or it is truncated or damaged ({error})"
        ) from None
    stated = metadata.pop("sha256", "")
    if stated != digest(tensors, json.dumps(metadata, sort_keys=True), int(version)):
        raise InputError(f"{path}: the file is damaged: its checksum does not match")
    facts = {name: json.loads(text) for name, text in metadata.items()}
    return tensors, facts | {"format_version": int(version)}


def _copy(tensor: Tensor) -> Tensor:
    """Copies byte for byte, since a clone of booleans would hide damage from the checksum."""
    return tensor.flatten().view(torch.uint8).clone().view(tensor.dtype).view(tensor.shape)


def _check_format(path: Path, kind: str, found: str, version: str) -> None:
    if found != kind:
        other = (
            f"a {found}" if found.startswith("yformer") else "another program's safetensors file"
        )
        raise InputError(f"{path}: this is not a {kind} but {other}")
    with about(path):
        check_version(version)


def check_version(version: str) -> None:
    if version not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"its format version {version} is newer than the {VERSION} that this release reads; "
            "upgrade probsparse"
        )
