"""Find the runs that a soup is made of, and read each as entries of the model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from awa_torch._checkpoints.files.checkpoint import MAIN, Checkpoint
from awa_torch._checkpoints.files.layout import SUFFIXES
from awa_torch._checkpoints.finding.sweeps import Sweep, is_ours, runs_in, sweep_of
from awa_torch._messages import describe
from awa_torch._model.fingerprints import digests
from awa_torch._model.mixing import is_sound
from awa_torch._model.ranks import Ranks
from awa_torch._model.starts import can_show_start, is_random_factor, sample_of
from awa_torch._report.result import ROWS, Result
from awa_torch._storage import TensorFile, Timeline, address, fetch_to_read, is_url, local_dirpath
from awa_torch._training.host import Host
from awa_torch._training.rival_states import Tensors, models_in, read_file, read_rivals, tensors_in

Entries = Iterable[tuple[str, Tensor]]
JOINING = (
    "The command awa-average joins adapters of any ranks and starts, which a model in memory cannot hold"
)


class Member(NamedTuple):
    """
    Attributes:
        read: Gives its entries, a few at a time where it can.
        marks: A fingerprint of each.
        factors: A sample of its LoRA adapter's random factors.
        recorded: The result of its run, if that is one of ours.
    """

    read: Callable[[], Entries]
    marks: Mapping[str, str | None]
    factors: Mapping[str, Tensor]
    recorded: Result | None


def _place(item: object) -> Path | None:
    """Of what is a path on disk, or a run of ours."""
    if isinstance(item, Result):
        return item.run_dir if is_ours(item.run_dir) else item.checkpoint_path
    is_remote_file = is_url(item) and str(item).endswith(SUFFIXES)
    return local_dirpath(item) if isinstance(item, str | PathLike) and not is_remote_file else None


class Members:
    """Making it is a collective, and reads each once.

    Attributes:
        found: Those that fit the model, by name.
        left_out: The reason for each other.
        where: What was searched.
    """

    def __init__(self, host: Host, runs: object) -> None:
        self._host, self._state = host, host.state
        self.found: dict[str, Member] = {}
        sources, self.left_out = self._sources(runs)
        for name in sorted(sources):
            try:
                self.found |= host.ranks.together(partial(self._members_in, name, sources[name]))
            except Exception as error:
                reason = (str(error) if isinstance(error, ValueError) else describe(error)).rstrip(".")
                self.left_out[name] = f"{reason}. {JOINING}" if "lora_" in reason else reason

    def _sources(self, runs: object) -> tuple[dict[str, Any], dict[str, str]]:
        from_leader = self._host.ranks.from_leader
        if isinstance(runs, str | PathLike):
            self.where = address(folder := local_dirpath(runs))
            sweep = from_leader(
                lambda: _portable(sweep_of([p for p in runs_in(folder) if is_ours(p) or p.exists()]))
            )
            return dict(sweep.members), sweep.left_out
        self.where = "runs="
        if isinstance(runs, Mapping) and not any(isinstance(item, Tensor) for item in runs.values()):
            places = {name: _place(item) for name, item in runs.items()}
            sweeps = {
                name: from_leader(partial(sweep_of, [place])) for name, place in places.items() if place
            }
            sources = {f"./{n}" if n in ROWS else str(n): item for n, item in runs.items() if n not in sweeps}
            sources |= {
                str(n): path for n, sweep in sweeps.items() for path in _portable(sweep).members.values()
            }
            return sources, {str(n): why for n, sweep in sweeps.items() for why in sweep.left_out.values()}
        if not isinstance(runs, Iterable) or isinstance(runs, Mapping | nn.Module):
            raise TypeError(
                f"runs must be a folder, or a list of runs or models, not a {type(runs).__name__}."
            )
        items = list(runs)
        sweep = from_leader(lambda: _portable(sweep_of(list(filter(None, map(_place, items))))))
        held = {
            item if isinstance(item, str) else f"runs[{number}]": item
            for number, item in enumerate(items)
            if _place(item) is None
        }
        return sweep.members | held, sweep.left_out

    def _members_in(self, name: str, source: Any) -> dict[str, Member]:
        """A file may hold several sets of weights, such as an EMA."""
        place = _place(source)
        if place is not None and is_ours(place):
            result = Result._without_checkpoint(source)
            return {name: self._member(partial(self._result_in, result), result)}
        read: Callable[[], Tensors] = partial(self._tensors_at, source)
        if not isinstance(source, str | PathLike):
            read = read_rivals({name: source}, self._state, ())[name].copy

        def entries_of(part: str) -> Entries:
            return self._models(read)[part].items()

        parts = list(self._models(read))
        return {
            f"{name} ({part})" if part else name: self._member(partial(entries_of, part)) for part in parts
        }

    def _member(self, read: Callable[[], Entries], recorded: Result | None = None) -> Member:
        marks: dict[str, str | None] = {}
        factors, variables = Tensors(), self._state.variables()
        for name, entry in read():
            if not is_sound(entry, isinstance(variables.get(name), nn.Parameter)):
                raise ValueError(f"its {name!r} is not finite")
            marks |= digests({name: entry})
            factors |= sample_of(
                [(name, entry)] if is_random_factor(name) and can_show_start(entry.shape) else []
            )
        return Member(read, marks, factors, recorded)

    def _tensors_at(self, place: str | PathLike[str]) -> Tensors:
        if is_url(place) or not Path(place).is_dir():
            return tensors_in(read_file(place))
        if (content := self._host.read_folder(str(place))) is not None:
            return tensors_in(content)
        checkpoint = Checkpoint(Path(place), None)
        return tensors_in(dict(checkpoint.read(checkpoint.names_in(MAIN))))

    def _models(self, read: Callable[[], Tensors]) -> dict[str, Tensors]:
        state = self._state
        parameters = {n: v for n, v in state.variables().items() if isinstance(v, nn.Parameter)}
        # A model that was loaded to predict may have nothing that trains.
        trained = [name for name, value in parameters.items() if value.requires_grad]
        return models_in(
            read(), state, trained or [name for name in parameters if name not in state.unstored]
        )

    def _result_in(self, result: Result) -> Iterator[tuple[str, Tensor]]:
        state, run_dir = self._state, result.run_dir
        if any(run_dir.glob("shard-*")):
            raise ValueError("it is sharded. Name the checkpoint of its result instead")
        fetch_to_read(run_dir, Ranks(), final_only=True)
        timeline = Timeline(run_dir, Ranks(), state.variables(), final_only=True)
        file = TensorFile.open(run_dir / "adaptive.safetensors") if len(result.steps) > 1 else timeline.final
        if file is None:
            raise ValueError(" ".join(["its final weights cannot be read.", *timeline.warnings]))
        shapes, unstored = timeline.shapes(file), state.unstored
        try:
            state.check_fits(shapes, address(run_dir), timeline.fingerprints)
        finally:
            state.unstored = unstored
        if trained := [name for name in file.shapes if name in unstored]:
            raise ValueError(f"it trained {trained[0]!r}, which is part of this model's frozen base")
        return ((name, entry) for name, entry in timeline.stream(file) if name not in unstored)


def _portable(sweep: Sweep) -> Any:
    """With URLs in the place of staging folders, which differ between machines."""
    return Sweep({name: address(path) for name, path in sweep.members.items()}, sweep.left_out)  # type: ignore[misc]
