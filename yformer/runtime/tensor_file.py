"""Tensors and JSON in one safetensors file, which holds no pickle and so runs no code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import InputError
from .writing import replacing

VERSION = 3


def digest(tensors: dict[str, Tensor], text: str) -> str:
    checksum = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        checksum.update(name.encode())
        checksum.update(tensors[name].contiguous().flatten().view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write(path: Path, kind: str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    """Each fact is a metadata entry of its own, in JSON."""
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    metadata = {name: json.dumps(fact) for name, fact in facts.items()}
    metadata["sha256"] = digest(tensors, json.dumps(metadata, sort_keys=True))
    with replacing(path) as file:
        file.write(
            safetensors.torch.save(
                tensors, metadata | {"format": kind, "format_version": str(VERSION)}
            )
        )


def read(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with path.open("rb") as file:
            looks_right = file.read(9)[8:] == b"{"
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not looks_right:
        raise InputError(f"{path}: this is not a {kind}, nor any safetensors file")
    try:
        with safetensors.safe_open(path, "pt") as opened:
            metadata = opened.metadata() or {}
            _check_format(
                path, kind, metadata.pop("format", ""), metadata.pop("format_version", "")
            )
            # Copied, since the file may be replaced while they are in use.
            tensors = {name: _copy(opened.get_tensor(name)) for name in opened.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from None
    if metadata.pop("sha256", "") != digest(tensors, json.dumps(metadata, sort_keys=True)):
        raise InputError(f"{path}: the file is damaged: its checksum does not match")
    return tensors, {name: json.loads(text) for name, text in metadata.items()}


def _copy(tensor: Tensor) -> Tensor:
    """Byte for byte, since a clone of booleans would hide damage from the checksum."""
    return tensor.flatten().view(torch.uint8).clone().view(tensor.dtype).view(tensor.shape)


def _check_format(path: Path, kind: str, found: str, version: str) -> None:
    if found != kind:
        other = (
            f"a {found}" if found.startswith("yformer") else "another program's safetensors file"
        )
        raise InputError(f"{path}: this is not a {kind} but {other}")
    if version not in map(str, range(1, VERSION + 1)):
        raise InputError(
            f"{path}: its format version {version} is newer than the {VERSION} that this release "
            "reads; upgrade probsparse"
        )
