"""Check that checkpoints are of one model, in the shapes of their weights and in what those mean."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from awa_torch._checkpoints.reading import Checkpoint
from awa_torch._checkpoints.text_files import read_text
from awa_torch._model.mixing import mismatch

_MOST_CONFIG_BYTES = 16 * 1024 * 1024
# Settings under which the same numbers are another function.
_DECISIVE = re.compile(
    r"(\w+\.)?(peft_type|r|lora_alpha|alpha_pattern|rank_pattern|use_rslora|use_dora|fan_in_fan_out)"
    r"|base_model_name_or_path"
    r"|ss_network_alpha|id2label|model_type|hidden_act|activation_function|num_attention_heads|n_head"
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


def _json_object(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text)
    except ValueError:
        return {}
    return content if isinstance(content, dict) else {}


def _settings(checkpoint: Checkpoint) -> Iterator[tuple[tuple[str, str], tuple[Path, Any]]]:
    """The settings that go with each group of weights, and the file that holds each."""
    for group, file in {entry.group: entry.file for entry in checkpoint.entries.values()}.items():
        in_header = _json_object(file.metadata.get("lora_adapter_metadata", ""))
        in_header |= {name: value for name, value in file.metadata.items() if name == "ss_network_alpha"}
        yield from (((group, name), (file.path, value)) for name, value in in_header.items())
        is_adapter = file.path.name.startswith("adapter_")
        config = (
            file.path.with_name("adapter_config.json" if is_adapter else "config.json")
            if file.path.name
            else None
        )
        if config and config.is_file() and (is_adapter or checkpoint.path.is_dir()):
            in_config = _json_object(read_text(config, _MOST_CONFIG_BYTES))
            if is_adapter:
                # Older files lack this setting, and a base model may have been moved.
                in_config["use_rslora"] = bool(in_config.get("use_rslora"))
                if base := in_config.pop("base_model_name_or_path", None):
                    in_config["base_model_name_or_path"] = Path(str(base)).name
            yield from (((group, name), (config, value)) for name, value in in_config.items())


def compare_settings(checkpoints: Sequence[Checkpoint]) -> list[str]:
    """Cautions about settings that differ. It is an error if the weights mean different things under them."""
    *others, newest = (dict(_settings(checkpoint)) for checkpoint in checkpoints)
    cautions: dict[str, str] = {}
    for settings in others:
        for key, (path, value) in settings.items():
            name = key[1]
            if key not in newest or newest[key][1] == value or _IMMATERIAL.fullmatch(name):
                continue
            difference = f"{path}: {name} is {value!r:.60}, but {newest[key][1]!r:.60} in {newest[key][0]}."
            if _DECISIVE.fullmatch(name):
                raise ValueError(f"{difference} Weights that mean different things cannot be averaged.")
            cautions.setdefault(name, f"Caution: {difference}")
    return list(cautions.values())
