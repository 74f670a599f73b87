"""Check that the settings beside checkpoints agree, since under others the same weights are another model."""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.layout import MAIN_NAMES, listing, part_name
from awa_torch._checkpoints.finding.vocabularies import TOKENIZER_FILES, tokenizer_in
from awa_torch._messages import Caution
from awa_torch._storage.files.contents import Place, children
from awa_torch._storage.files.json_files import MOST_BYTES, parse_json
from awa_torch._storage.files.text_files import TooLargeError, read_bytes, read_text

_FILES = re.compile(r"(.*config.*|hyperparams|modules|model_index)\.(json|ya?ml)", re.IGNORECASE)
_MOST_YAML_BYTES, _MOST_SETTINGS = 2**20, 500_000
# Any other setting may be read by the loaded model. These say how it was trained, saved or sampled from.
_IMMATERIAL = re.compile(
    r"_.*|.*(version|dropout|pdrop|layerdrop|drop_path|drop_rate|_dir|_folder|_file|seed|batch_size|warmup).*"
    r"|use_cache|(torch_)?dtype|inference_mode|(\w+\.)?target_modules|architectures"
    r"|auto_map(ping)?|label2id|name_or_path|is_local|local_files_only|gradient_checkpointing"
    r"|initializer_range|lr|learning_rate|(weight_)?decay|optim(izer)?|resume\w*|run_name"
    r"|(\w+_)?epochs?|step|(max|train|global|optimization|save|eval|logging)_steps?|added_tokens_decoder",
    re.IGNORECASE,
)


class _Source(NamedTuple):
    path: Path
    content: object  # equal for equal settings, and cheaper to get
    read: Callable[[], Any]


def _config(path: Path) -> Any:
    try:
        if path.suffix.lower() != ".json":
            # This loader makes nothing but texts, lists and dicts.
            return yaml.load(read_text(path, _MOST_YAML_BYTES).content, yaml.BaseLoader)
        config = parse_json(read_text(path, MOST_BYTES).content, path)
    except TooLargeError:
        raise
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise ValueError(
            f"{path}: differs between the checkpoints, and is not valid {path.suffix[1:].upper()} ({error})."
        ) from error
    if isinstance(config, dict) and path.name == "adapter_config.json":
        # Older files lack these settings, and a base model may have been moved.
        config |= {name: bool(config.get(name)) for name in ("use_rslora", "use_dora")}
        if base := config.pop("base_model_name_or_path", None):
            config["base_model_name_or_path"] = Path(str(base)).name
    return config


def _sources(checkpoint: Checkpoint) -> Iterator[tuple[str, _Source]]:
    """Each with a name that it has in every checkpoint."""
    path, files = checkpoint.path, checkpoint.layout.others
    for group, file in {entry.group: entry.file for entry in checkpoint.entries.values()}.items():
        if text := file.metadata.get("lora_adapter_metadata"):
            yield f"adapter of {group}", _Source(file.path, text, partial(parse_json, text, file.path))
        alpha = {name: value for name, value in file.metadata.items() if name == "ss_network_alpha"}
        yield f"alpha of {group}", _Source(file.path, alpha, alpha.copy)
    root = path if path.is_dir() else path.parent
    # A file such as model.safetensors goes with the other files of its folder.
    if not path.is_dir() and (part_name(path) in MAIN_NAMES or path.name.startswith("adapter_")):
        files = listing(root)
    for other in files:
        if _FILES.fullmatch(other.name) and "/." not in f"/{(name := other.relative_to(root).as_posix())}":
            yield name, _Source(other, read_bytes(other, MOST_BYTES), partial(_config, other))
    lists = [other for other in files if other.name in TOKENIZER_FILES]
    for folder in dict.fromkeys(other.parent for other in lists):
        content = {other.name: read_bytes(other, MOST_BYTES) for other in lists if other.parent == folder}
        yield (
            f"tokenizer in {folder.relative_to(root)}",
            _Source(folder, content, partial(tokenizer_in, folder)),
        )


def _holds_settings(place: Place) -> bool:
    """Rather than data, such as the names of labels."""
    return not place or not re.fullmatch(
        r"id2label|token|label_names|\w+_pattern", str(place[0]).rpartition(".")[2]
    )


def _walk(value: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    yield place, value
    for key, inner in children(value).items():
        if not (_holds_settings(place) and _IMMATERIAL.fullmatch(str(key))):
            yield from _walk(inner, (*place, key))


def _values(source: _Source) -> dict[Place, Any]:
    values = dict(islice(_walk(source.read(), ()), _MOST_SETTINGS + 1))
    if len(values) > _MOST_SETTINGS:
        raise TooLargeError(f"{source.path}: over the limit of {_MOST_SETTINGS:,} settings.")
    return values


def _differences(one: dict[Place, Any], other: dict[Place, Any]) -> Iterator[tuple[Place, bool]]:
    """Each with whether it is only that one of the files does not have the setting, as an older one may not."""
    for place in one | other:
        values = one.get(place), other.get(place)
        if place in one and place in other:
            are_alike = any(all(isinstance(v, kind) for v in values) for kind in (dict, list))
            if not are_alike and values[0] != values[1]:
                yield place, False
        elif (outer := place[:-1]) in one and outer in other:
            # A token that was added in a spare row of the embedding displaces no other.
            is_lacking = outer in ((), ("token",)) or str(outer[-1]).endswith("config")
            if not is_lacking or any(values):
                yield place, is_lacking


def compare_settings(checkpoints: Sequence[Checkpoint], copied: Sequence[str]) -> tuple[list[str], list[str]]:
    """Cautions, and the settings that differ and match the `copied` patterns. Any other that differs is an error."""
    newest: dict[str, _Source] = {}
    cautions: dict[Place, str] = {}
    taken: list[str] = []
    for checkpoint in reversed(checkpoints):
        for name, source in _sources(checkpoint):
            if (reference := newest.setdefault(name, source)).content == source.content:
                continue
            own, other = _values(source), _values(reference)
            for place, is_lacking in _differences(own, other):
                setting = " ".join(map(str, place)) or "its content"
                values = f"{own.get(place)!r:.60}, but {other.get(place)!r:.60}"
                line = f"{source.path}: {setting} is {values} in {reference.path}."
                head = str(place[0]) if place else source.path.name
                if any(fnmatchcase(head, pattern) for pattern in copied):
                    taken.append(head)
                elif is_lacking:
                    cautions.setdefault(place[:1], Caution(line))
                else:
                    raise ValueError(
                        f"{line} Weights that mean different things cannot be averaged. If this setting does not "
                        f"matter, keep the newest's with --copy {shlex.quote(head)}."
                    )
    return list(cautions.values()), list(dict.fromkeys(taken))
