"""Check that checkpoints are of one model, in the shapes of their weights and in what those mean."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.layout import MAIN_NAMES, part_name
from awa_torch._checkpoints.finding.vocabularies import TOKENIZER_FILES, tokenizer_in
from awa_torch._messages import Caution
from awa_torch._model.mixing import mismatch
from awa_torch._storage.files.contents import children
from awa_torch._storage.files.json_files import MOST_BYTES, parse_json
from awa_torch._storage.files.text_files import TooLargeError, read_text

# Settings under which the same numbers are another function.
_DECISIVE = re.compile(
    r"(\w+\.)?(peft_type|r|lora_alpha|alpha_pattern|rank_pattern|use_rslora|use_dora|fan_in_fan_out)"
    r"|base_model_name_or_path|id2label|label_names|token|sentencepiece checksum"
    r"|ss_network_alpha|model_type|hidden_act|activation_function|num_attention_heads|n_head"
)
_IMMATERIAL = re.compile(
    r"_.*|.*(version|drop).*|use_cache|(torch_)?dtype|inference_mode|(\w+\.)?target_modules|architectures"
)


def _shapes(checkpoint: Checkpoint, group: str, is_copied: Callable[[str], bool]) -> dict[str, Any]:
    return {
        name: None if is_copied(name) else checkpoint.entries[name].shape
        for name in checkpoint.names_in(group)
    }


def unshared_groups(checkpoints: Sequence[Checkpoint], is_copied: Callable[[str], bool]) -> dict[str, str]:
    """The groups that cannot be averaged, each with the reason. It is an error if one is essential."""
    first, *others = checkpoints
    unshared: dict[str, str] = {}
    for other in others:
        for group in first.titles | other.titles:
            problem = mismatch(_shapes(first, group, is_copied), _shapes(other, group, is_copied))
            if not problem:
                continue
            # A file stands for the main part of a folder.
            is_comparable = not group or first.path.is_dir() == other.path.is_dir()
            reason = f"{other.path}: does not match {first.path}: {problem}."
            if is_comparable and group in first.essential | other.essential:
                raise ValueError(reason)
            unshared.setdefault(group, reason)
    return unshared


def _json_object(text: str, path: Path) -> dict[str, Any]:
    try:
        content = parse_json(text, path)
    except TooLargeError:
        raise
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _config(path: Path) -> dict[str, Any]:
    config = _json_object(read_text(path, MOST_BYTES).content, path) if path.is_file() else {}
    if config and path.name == "adapter_config.json":
        # Older files lack this setting, and a base model may have been moved.
        config["use_rslora"] = bool(config.get("use_rslora"))
        if base := config.pop("base_model_name_or_path", None):
            config["base_model_name_or_path"] = Path(str(base)).name
    return config


def _settings(checkpoint: Checkpoint) -> Iterator[tuple[str, Path, dict[str, Any]]]:
    """What the settings are of, where they stand, and their values."""
    path = checkpoint.path
    # A file such as model.safetensors goes with the other files of its folder.
    has_folder = path.is_dir() or part_name(path) in MAIN_NAMES or path.name.startswith("adapter_")
    for group, file in {entry.group: entry.file for entry in checkpoint.entries.values()}.items():
        yield group, file.path, _json_object(file.metadata.get("lora_adapter_metadata", ""), file.path)
        yield group, file.path, {name: v for name, v in file.metadata.items() if name == "ss_network_alpha"}
        if has_folder and file.path.is_file():
            prefix = "adapter_" if file.path.name.startswith("adapter_") else ""
            config = file.path.with_name(f"{prefix}config.json")
            yield group, config, _config(config)
    if has_folder:
        root = path if path.is_dir() else path.parent
        inner = [file.parent for file in checkpoint.layout.others if file.name in TOKENIZER_FILES]
        for folder in dict.fromkeys([root, *inner]):
            yield f"tokenizer in {folder.relative_to(root)}", folder, tokenizer_in(folder)


def _difference(name: str, value: Any, other: Any) -> tuple[str, bool]:
    """The first place at which two settings differ, and whether that is only because one lacks it."""
    parts, other_parts = children(value), children(other)
    keys = [key for key in {**parts, **other_parts} if parts.get(key) != other_parts.get(key)]
    if not (keys and parts and other_parts):
        return f"{name} is {value!r:.60}, but {other!r:.60}", value is None or other is None
    key = next((key for key in keys if key in parts and key in other_parts), keys[0])
    return _difference(f"{name} {key}", parts.get(key), other_parts.get(key))


def compare_settings(checkpoints: Sequence[Checkpoint]) -> list[str]:
    """Cautions about settings that differ. It is an error if the weights mean different things under them."""
    newest: dict[tuple[str, str], tuple[Path, Any]] = {}
    cautions: dict[str, str] = {}
    for owner, path, settings in chain.from_iterable(map(_settings, reversed(checkpoints))):
        for name, value in settings.items():
            other_path, other = newest.setdefault((owner, name), (path, value))
            if other_path == path or other == value or _IMMATERIAL.fullmatch(name):
                continue
            difference, is_lacking = _difference(name, value, other)
            line = f"{path}: {difference} in {other_path}."
            # A token that was added in a spare row of the embedding displaces no other.
            if _DECISIVE.fullmatch(name) and not (name == "token" and is_lacking):
                raise ValueError(f"{line} Weights that mean different things cannot be averaged.")
            cautions.setdefault(name, Caution(line))
    return list(cautions.values())
