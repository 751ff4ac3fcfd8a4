"""A tree of values and tensors on disk: JSON, and a safetensors file that the JSON names."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from sparring.errors import InputError

FORMAT = 1
INDEX = "ensemble.json"
REMEDY = "Delete its folder, and run `sparring replicas` again."


def write(folder: Path, tree: dict[str, Any]) -> None:
    """Replace what the folder holds. A kill at any moment leaves the old tree or the new."""
    tensors: dict[str, Tensor] = {}
    plain = _take_tensors(tree, "ensemble", tensors)
    content = safetensors.torch.save(tensors)
    name = _name(content)
    folder.mkdir(parents=True, exist_ok=True)
    _replace(folder / name, content)
    _replace(
        folder / INDEX, json.dumps({"format": FORMAT, "tensors": name, "tree": plain}).encode()
    )
    for path in folder.glob("ensemble-*.safetensors"):
        if path.name != name:
            path.unlink()


def read(folder: Path, device: torch.device) -> dict[str, Any]:
    path = folder / INDEX
    try:
        index = json.loads(path.read_bytes())
        if index["format"] != FORMAT:
            raise ValueError(f"it has format {index['format']}, and this version reads {FORMAT}")
        content = (folder / index["tensors"]).read_bytes()
        if _name(content) != index["tensors"]:
            raise ValueError(f"{index['tensors']} is damaged")
        tensors = safetensors.torch.load(content)
        return _put_tensors(index["tree"], {key: each.to(device) for key, each in tensors.items()})
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {error}. {REMEDY}") from error


def _name(content: bytes) -> str:
    return f"ensemble-{hashlib.blake2b(content, digest_size=8).hexdigest()}.safetensors"


def _replace(path: Path, content: bytes) -> None:
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _take_tensors(value: Any, place: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[place] = value.cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": [place]}
    if isinstance(value, dict):
        return {key: _take_tensors(each, f"{place}.{key}", tensors) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_take_tensors(each, f"{place}.{i}", tensors) for i, each in enumerate(value)]
    return value


def _put_tensors(value: Any, tensors: dict[str, Tensor]) -> Any:
    match value:
        case {"$tensor": [place]}:
            return tensors[place]
        case dict():
            return {key: _put_tensors(each, tensors) for key, each in value.items()}
        case list():
            return [_put_tensors(each, tensors) for each in value]
    return value
