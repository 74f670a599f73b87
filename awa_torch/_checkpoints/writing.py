"""Write an average in the form of its inputs, whole or not at all."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from awa_torch._checkpoints.mixing import Mixture
from awa_torch._checkpoints.reading import TORCH_SUFFIXES, Checkpoint, load_torch_file, state_key
from awa_torch._store.files import atomically

# Other copies of the weights would be stale, and training state belongs to the last iterate.
_NOT_COPIED = (".safetensors", ".index.json", ".h5", ".msgpack", ".onnx", ".gguf", *TORCH_SUFFIXES)


def _is_folder(output: Path) -> bool:
    return output.suffix not in (".safetensors", *TORCH_SUFFIXES)


def check_output(
    output: Path, checkpoints: Sequence[Checkpoint], others: Sequence[Path], force: bool
) -> None:
    target, newest = output.resolve(), checkpoints[-1].path
    for path in (*others, *(path for c in checkpoints for path in (c.path, *c.files))):
        source = path.resolve()
        if (
            target.is_relative_to(source)
            or source.is_relative_to(target)
            or (target.exists() and target.samefile(source))
        ):
            raise ValueError(f"{output}: would overwrite or alter the input {path}. Choose another --output.")
    if _is_folder(output) and not all(checkpoint.path.is_dir() for checkpoint in checkpoints):
        raise ValueError(
            f"{output}: the inputs are files, so end the output in .safetensors, .pt, .pth or .ckpt."
        )
    if output.suffix == ".ckpt" and newest.suffix != ".ckpt":
        raise ValueError(f"{output}: a .ckpt can only be made from .ckpt inputs. Use .pt or .safetensors.")
    if output.is_dir():
        if any(output.iterdir()) or not _is_folder(output):
            raise ValueError(f"{output}: this folder already exists. Choose another --output, or remove it.")
    elif output.exists() and (_is_folder(output) or not force):
        raise ValueError(
            f"{output}: already exists. Choose another --output, or pass --force to replace a file."
        )


def _write_safetensors(path: Path, state: dict[str, Any], like: Path) -> None:
    metadata = {"format": "pt"}
    if like.suffix == ".safetensors":
        with safe_open(like, framework="pt") as opened:
            metadata = opened.metadata() or metadata
    seen = set()
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise ValueError(
                f"{like}: {name!r} is not a tensor, so safetensors cannot hold it. Write a {like.suffix}."
            )
        # The format cannot tie tensors.
        state[name] = (
            value.clone(memory_format=torch.contiguous_format) if id(value) in seen else value.contiguous()
        )
        seen.add(id(value))
    save_file(state, path, metadata)


def _write_file(path: Path, state: dict[str, Any], like: Path, key: str | None) -> None:
    if path.suffix == ".safetensors":
        _write_safetensors(path, state, like)
    elif like.suffix == ".safetensors":
        torch.save(state, path)
    else:
        content = load_torch_file(like)
        inner = state_key(content, like, key)
        (content if inner is None else content[inner]).update(state)
        torch.save(content, path)


def _write_folder(folder: Path, mixture: Mixture) -> None:
    template = mixture.template
    folder.mkdir()
    for path in template.path.iterdir():
        if path.is_file() and (path == template.index or not path.name.endswith(_NOT_COPIED)):
            shutil.copyfile(path, folder / path.name)
    for shard in template.files:
        names = [name for name, entry in template.entries.items() if entry.file == shard]
        _write_file(folder / shard.name, mixture.state(names), shard, None)


def write(output: Path, mixture: Mixture, key: str | None) -> None:
    output = output.absolute()
    output.parent.mkdir(parents=True, exist_ok=True)
    with atomically(output) as scratch:
        if _is_folder(output):
            _write_folder(scratch, mixture)
        else:
            _write_file(scratch, mixture.state(), mixture.template.files[0], key)
