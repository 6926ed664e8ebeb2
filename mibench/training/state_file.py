"""Nested training state as one safetensors file, with its structure in JSON. No pickle."""

import hashlib
import json
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from mibench.storage import atomic

DAMAGED = (OSError, SafetensorError, ValueError, KeyError, TypeError)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set}


class UnsavableError(TypeError):
    """The state holds an object that only pickle could keep. The message is its type."""


def write_state(path: Path, state: Any) -> None:
    tensors: dict[str, torch.Tensor] = {}
    structure = json.dumps(_encode(state, tensors))
    with atomic(path) as draft:
        metadata = {"structure": structure, "sha256": _checksum(structure, tensors)}
        draft.write_bytes(save(tensors, metadata))


def read_state(path: Path) -> Any:
    """Raises one of `DAMAGED` if the file is not as it was written."""
    with safe_open(path, "pt") as file:
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        metadata = file.metadata()
    found = _checksum(metadata["structure"], tensors)
    if metadata.get("sha256", found) != found:  # release 0.2 stored no checksum
        raise ValueError(f"{path} is damaged.")
    return _decode(json.loads(metadata["structure"]), tensors)


def _checksum(structure: str, tensors: dict[str, torch.Tensor]) -> str:
    return hashlib.sha256(structure.encode() + save(tensors)).hexdigest()


def _encode(value: Any, tensors: dict[str, torch.Tensor]) -> Any:
    """A plain value as it is; any other as [kind, content]."""
    if isinstance(value, torch.Tensor):
        name = str(len(tensors))
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return ["tensor", name]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return [kind, _encode(torch.from_numpy(np.array(value)), tensors)]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Path):
        return ["path", str(value)]
    if isinstance(value, dict):
        kind = "counter" if isinstance(value, Counter) else "dict"
        return [kind, _encode(list(value.items()), tensors)]
    if isinstance(value, deque):
        return ["deque", _encode((list(value), value.maxlen), tensors)]
    for kind, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            return [kind, [_encode(each, tensors) for each in value]]  # type: ignore[attr-defined]
    raise UnsavableError(type(value).__name__)


def _decode(encoded: Any, tensors: dict[str, torch.Tensor]) -> Any:
    if not isinstance(encoded, list):
        return encoded
    kind, content = encoded
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_decode(each, tensors) for each in content)
    makers: dict[str, Callable[[Any], Any]] = {
        "tensor": tensors.__getitem__,
        "array": torch.Tensor.numpy,
        "scalar": lambda tensor: tensor.numpy()[()],
        "path": Path,
        "dict": dict,
        "counter": lambda items: Counter(dict(items)),
        "deque": lambda arguments: deque(*arguments),
    }
    return makers[kind](_decode(content, tensors))
