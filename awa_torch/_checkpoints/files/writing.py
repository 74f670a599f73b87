"""Write an average in the form of its inputs, whole or not at all."""

import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from humanize import naturalsize
from safetensors import SafetensorError
from tqdm import tqdm

from awa_torch._checkpoints.files.archives import Archive
from awa_torch._checkpoints.files.checkpoint import MAIN, Checkpoint
from awa_torch._checkpoints.files.layout import SUFFIXES, is_index, part_name
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.weight_files import TorchFile, WeightFile, write_safetensors, write_torch
from awa_torch._storage import atomically


@dataclass
class OutputPlan:
    """What becomes of each thing in the template, by the name that a user knows it under."""

    groups: list[str] = field(default_factory=list)  # those that are averaged
    copied: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    files: list[WeightFile] = field(default_factory=list)  # written again
    paths: list[Path] = field(default_factory=list)  # copied as they are


def _is_folder(output: Path, newest: Checkpoint) -> bool:
    if newest.path.is_dir():
        of_archives = [file.path.suffix for file in newest.files if isinstance(file, Archive)]
        # Lightning calls a sharded checkpoint's folder .ckpt.
        return not output.name.endswith((*SUFFIXES, *of_archives)) or output.suffix == newest.path.suffix
    return not output.name.endswith(SUFFIXES) and not (output.suffix and output.suffix == newest.path.suffix)


def check_output(
    output: Path, checkpoints: Sequence[Checkpoint], others: Sequence[Path], force: bool
) -> None:
    target, newest = output.resolve(), checkpoints[-1]
    for path in (*others, *(path for c in checkpoints for path in (c.path, *(f.path for f in c.files)))):
        source = path.resolve()
        is_nested = target.is_relative_to(source) or source.is_relative_to(target)
        if is_nested or (target.exists() and target.samefile(source)):
            raise ValueError(f"{output}: would overwrite or alter the input {path}. Choose another --output.")
    is_folder = _is_folder(output, newest)
    if is_folder and not all(checkpoint.path.is_dir() for checkpoint in checkpoints):
        raise ValueError(
            f"{output}: the inputs are files, so end the output as they end, or in .safetensors or .pt."
        )
    if output.suffix == ".ckpt" and newest.path.suffix != ".ckpt":
        raise ValueError(f"{output}: a .ckpt can only be made from .ckpt inputs. Use .pt or .safetensors.")
    if output.is_dir():
        if any(output.iterdir()) or not is_folder:
            raise ValueError(f"{output}: this folder already exists. Choose another --output, or remove it.")
    elif output.exists() and (is_folder or not force):
        raise ValueError(
            f"{output}: already exists. Choose another --output, or pass --force to replace a file."
        )
    needs_one_set = not is_folder and (newest.path.is_dir() or output.suffix == ".safetensors")
    if needs_one_set and MAIN not in newest.titles:
        remedy = "Name a folder as the output" if newest.path.is_dir() else "Choose one with --key"
        held = ", ".join(map(repr, newest.titles.values()))
        raise ValueError(f"{newest.path}: several state dicts ({held}). {remedy}.")


def _plan_folder(template: Checkpoint, unshared: Collection[str]) -> OutputPlan:
    layout = template.layout
    plan = OutputPlan([group for group in template.titles if group not in unshared])
    plan.files = list(dict.fromkeys(e.file for e in template.entries.values() if e.group in plan.groups))
    unmixed = [file.path for file in template.files if file not in plan.files]
    # The model in a second format is of no use unless it is averaged too.
    mixed_parts = {file.path.with_name(part_name(file.path)) for file in plan.files if file.path.is_file()}
    stale = [path for path in unmixed if path.with_name(part_name(path)) in mixed_parts]
    stale_indexes = [path for path in layout.others if is_index(path) and _lists_any(path, stale)]
    # accelerate loads a state only if all of it is there. Others keep the optimizer out of a finished model.
    needs_training_state = any(template.path.glob("random_states_*.pkl"))
    left_out = [*layout.stale, *stale, *stale_indexes, *([] if needs_training_state else layout.training)]
    plan.paths = [path for path in (*layout.others, *layout.training, *unmixed) if path not in left_out]
    plan.left_out = [path.relative_to(template.path).as_posix() for path in left_out]
    plan.copied = [path.relative_to(template.path).as_posix() for path in plan.paths]
    plan.copied += [name for file in plan.files for name in file.rest]
    return plan


def _lists_any(index: Path, shards: Sequence[Path]) -> bool:
    return any(shard.parent == index.parent and shard.name.encode() in index.read_bytes() for shard in shards)


def _can_take_form(output: Path, file: WeightFile) -> bool:
    if isinstance(file, Archive):
        return output.suffix == file.path.suffix
    return isinstance(file, TorchFile) and output.suffix != ".safetensors"


def plan_output(output: Path | None, template: Checkpoint, unshared: Collection[str]) -> OutputPlan:
    """Without an `output`, the plan for one of the template's own kind."""
    if template.path.is_dir() and (output is None or _is_folder(output, template)):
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


def spare_bytes(output: Path, needed: int) -> int:
    """What is left beside the output. It is an error if that does not fit."""
    folder = next(folder for folder in output.absolute().parents if folder.exists())
    free = shutil.disk_usage(folder).free
    if free < needed:
        raise ValueError(
            f"{output}: needs about {naturalsize(needed)}, and its disk has {naturalsize(free)} free. "
            "Choose an --output on another."
        )
    return free - needed


def _rewrite(file: WeightFile, target: Path, mixture: Mixture, plan: OutputPlan) -> None:
    entries = mixture.template.entries
    names = [name for name, entry in entries.items() if entry.file is file and entry.group in plan.groups]
    file.write(target, {entries[name].spot: value for name, value in mixture.state(names).items()})


def _write_folder(folder: Path, mixture: Mixture, plan: OutputPlan) -> None:
    def target_of(path: Path) -> Path:
        target = folder / path.relative_to(mixture.template.path)
        target.parent.mkdir(parents=True, exist_ok=True)
        return target

    for path in plan.paths:
        if path.is_dir():
            shutil.copytree(path, target_of(path), copy_function=shutil.copyfile, dirs_exist_ok=True)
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
        write_safetensors(path, state, entries[names[0]].file)
    else:
        write_torch(path, state)


@contextmanager
def writing(output: Path) -> Iterator[Path]:
    """A place in a scratch folder beside the output. What is there in the end becomes the output."""
    try:
        output.absolute().parent.mkdir(parents=True, exist_ok=True)
        with atomically(output.absolute()) as scratch:
            yield scratch
    except (OSError, RuntimeError, SafetensorError) as error:
        raise ValueError(f"{output}: could not be written ({error}).") from error


def write_at(target: Path, mixture: Mixture, plan: OutputPlan) -> None:
    if _is_folder(target, mixture.template):
        _write_folder(target, mixture, plan)
    elif plan.files:
        _rewrite(plan.files[0], target, mixture, plan)
    else:
        _write_main_alone(target, mixture)


def write(output: Path, mixture: Mixture, plan: OutputPlan, quiet: bool) -> None:
    spare_bytes(output, output_bytes(mixture.template, plan))
    with (
        writing(output) as scratch,
        tqdm(
            desc="averaging", total=mixture.work, unit_scale=True, leave=False, disable=quiet or None
        ) as bar,
    ):
        mixture.on_progress = bar.update
        write_at(scratch, mixture, plan)
