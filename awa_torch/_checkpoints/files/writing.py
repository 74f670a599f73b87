"""Write an average in the form of its inputs."""

import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tqdm import tqdm

from awa_torch._checkpoints.files.archives import Archive
from awa_torch._checkpoints.files.checkpoint import MAIN, Checkpoint
from awa_torch._checkpoints.files.layout import is_index, is_model, part_name
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.output import Output, is_folder
from awa_torch._checkpoints.files.weight_files import (
    SafetensorsFile,
    TorchFile,
    WeightFile,
    write_safetensors,
    write_torch,
)


@dataclass
class OutputPlan:
    """What becomes of each thing in the template, by the name that a user knows it under."""

    groups: list[str] = field(default_factory=list)  # those that are averaged
    copied: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    files: list[WeightFile] = field(default_factory=list)  # written again
    paths: list[Path] = field(default_factory=list)  # copied as they are


def _plan_folder(template: Checkpoint, unshared: Collection[str]) -> OutputPlan:
    layout = template.layout
    plan = OutputPlan([group for group in template.titles if group not in unshared])
    plan.files = list(dict.fromkeys(e.file for e in template.entries.values() if e.group in plan.groups))
    unmixed = [file.path for file in template.files if file not in plan.files]
    # The model in a second format is of no use unless it is averaged too.
    mixed_parts = {file.path.with_name(part_name(file.path)) for file in plan.files if file.path.is_file()}
    stale = [path for path in unmixed if path.with_name(part_name(path)) in mixed_parts]
    stale_indexes = [path for path in layout.others if is_index(path) and _lists_any(path, stale)]
    # A trainer may load its checkpoint only if all of it is there. A model in the Hub's layout needs no optimizer.
    needs_training_state = not is_model(template.path) or any(template.path.glob("random_states_*.pkl"))
    left_out = [*layout.stale, *stale, *stale_indexes, *([] if needs_training_state else layout.training)]
    plan.paths = [path for path in (*layout.others, *layout.training, *unmixed) if path not in left_out]
    plan.left_out = [path.relative_to(template.path).as_posix() for path in left_out]
    plan.copied = [path.relative_to(template.path).as_posix() for path in plan.paths]
    plan.copied += [name for file in plan.files for name in file.rest]
    return plan


def _lists_any(index: Path, shards: Sequence[Path]) -> bool:
    return any(shard.parent == index.parent and shard.name.encode() in index.read_bytes() for shard in shards)


def _can_take_form(output: Path, file: WeightFile) -> bool:
    if isinstance(file, Archive | SafetensorsFile):
        return output.suffix == file.path.suffix
    return isinstance(file, TorchFile) and output.suffix != ".safetensors"


def plan_output(output: Path | None, template: Checkpoint, unshared: Collection[str]) -> OutputPlan:
    """Without an `output`, the plan for one of the template's own kind."""
    if template.path.is_dir() and (output is None or is_folder(output, template)):
        return _plan_folder(template, unshared)
    files = list(dict.fromkeys(template.entries[n].file for n in template.names_in(MAIN))) or template.files
    keeps_form = output is None or _can_take_form(output, files[0])
    if keeps_form and len(files) == 1:
        held = dict.fromkeys(entry.group for entry in template.entries.values() if entry.file is files[0])
        plan = OutputPlan(
            [group for group in held if group not in unshared], list(files[0].rest), files=files
        )
    else:
        held, plan = {MAIN: None}, OutputPlan([MAIN], left_out=list(files[0].rest))
    plan.left_out[:0] = [title for group, title in template.titles.items() if group not in held]
    return plan


def _bytes_in(path: Path) -> int:
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def output_bytes(template: Checkpoint, plan: OutputPlan) -> int:
    if plan.files:
        return sum(map(_bytes_in, [*plan.paths, *(file.path for file in plan.files)]))
    names = {template.entries[name].same_as for name in template.names_in(MAIN)}
    return sum(template.entries[name].slot.elements * template.entries[name].slot.itemsize for name in names)


def _rewrite(file: WeightFile, target: Path, mixture: Mixture, plan: OutputPlan) -> None:
    template, entries = mixture.template, mixture.template.entries
    names = [name for group in plan.groups for name in template.names_in(group) if entries[name].file is file]
    values = {entries[name].spot: value for name, value in mixture.state(names).items()}
    template.check_unchanged([file.path])
    file.write(target, values, mixture.metadata_for(file))
    template.check_unchanged([file.path])


def _write_folder(folder: Path, mixture: Mixture, plan: OutputPlan) -> None:
    def target_of(path: Path) -> Path:
        target = folder / path.relative_to(mixture.template.path)
        target.parent.mkdir(parents=True, exist_ok=True)
        return target

    mixture.template.check_unchanged(plan.paths)
    for path in plan.paths:
        if path.is_dir():
            shutil.copytree(path, target_of(path), copy_function=shutil.copyfile, dirs_exist_ok=True)
        elif (text := mixture.rewritten(path)) is not None:
            target_of(path).write_text(text, encoding="utf-8")
        else:
            shutil.copyfile(path, target_of(path))
    for file in plan.files:
        _rewrite(file, target_of(file.path), mixture, plan)
    # A module with nothing to save can still need its folder.
    for path in mixture.template.path.iterdir():
        if path.is_dir() and not any(path.iterdir()):
            target_of(path).mkdir(exist_ok=True)


def _write_main_alone(path: Path, mixture: Mixture) -> None:
    entries, names = mixture.template.entries, mixture.template.names_in(MAIN)
    state = {entries[name].spot[1]: value for name, value in mixture.state(names).items()}
    if path.suffix == ".safetensors":
        write_safetensors(path, state, mixture.metadata_for(entries[names[0]].file))
    else:
        write_torch(path, state)


def write_at(target: Path, mixture: Mixture, plan: OutputPlan) -> None:
    if is_folder(target, mixture.template):
        _write_folder(target, mixture, plan)
    elif plan.files:
        _rewrite(plan.files[0], target, mixture, plan)
    else:
        _write_main_alone(target, mixture)


def write(output: Output, mixture: Mixture, plan: OutputPlan, quiet: bool) -> None:
    output.spare_bytes(output_bytes(mixture.template, plan))
    with (
        output.writing() as scratch,
        tqdm(
            desc="averaging", total=mixture.work, unit_scale=True, leave=False, disable=quiet or None
        ) as bar,
    ):
        mixture.on_progress = bar.update
        write_at(scratch, mixture, plan)
