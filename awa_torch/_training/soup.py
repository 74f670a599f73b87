"""Put a soup of several runs into a host's model. With several ranks, all of it is a collective."""

import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor
from tqdm.auto import tqdm

from awa_torch._evaluation.interfaces import Candidate, Evaluator
from awa_torch._evaluation.snapshots import load_mean
from awa_torch._evaluation.training_batches import TrainingData
from awa_torch._model.checksums import changed_by_eval
from awa_torch._model.kinds import Treatment
from awa_torch._model.kinds.kind import Trained, TrainingPasses
from awa_torch._model.mixing import mix
from awa_torch._model.sandbox import isolated
from awa_torch._model.sandbox.saved_state import SavedState
from awa_torch._model.sandbox.swap import Swap
from awa_torch._model.starts import are_unrelated
from awa_torch._model.state import staged
from awa_torch._report.assembly import no_run_fits, soup_result
from awa_torch._storage import SCRATCH_PREFIX, TensorFile, address, local_dirpath, write_tensors
from awa_torch._storage.format.soups import new_soup_name, write_soup
from awa_torch._training.contest import Finished
from awa_torch._training.evaluators import Evaluators
from awa_torch._training.finishing import publish
from awa_torch._training.host import Handover, Host, runner_of
from awa_torch._training.options import Settings
from awa_torch._training.recorded_scores import other_settings
from awa_torch._training.scoring_data import ScoringData
from awa_torch._training.soup_members import JOINING, Entries, Members
from awa_torch._training.stored import StoredRun
from awa_torch.methods._choose import choose
from awa_torch.methods._soup import Runs, Soup, ranked


class _Loader:
    """Puts a member into the model, or a mean of some, with each kind of state treated as in any average."""

    looks_ahead = False

    def __init__(self, host: Host, settings: Settings, members: Members, raw: TensorFile) -> None:
        self._state, self._ranks, self._rules = host.state, host.ranks, settings.state_rules or {}
        self._members, self._raw = members.found, raw
        self._refitted: dict[tuple[str, ...], dict[str, Tensor]] = {}
        self._rewritten = changed_by_eval(host.state)
        self.runs = {name: Candidate(name, partial(self._load, name), True) for name in self._members}
        self.trials, self.varying = (
            list(self.runs.values()),
            self._differing(self._members) or list(raw.shapes),
        )
        self.steps = range(len(self.runs))
        self.treat_as(next(iter(self.runs)), [], None)

    def _differing(self, names: Collection[str]) -> list[str]:
        first, *others = (self._members[name].marks for name in names)
        return [
            name for name, mark in first.items() if any(other.get(name, mark) != mark for other in others)
        ]

    def entries(self, member: str) -> Iterator[tuple[str, Tensor]]:
        """What a member lacks is the model's own."""
        yield from self._members[member].read()
        yield from self._raw.read(
            [name for name in self._raw.shapes if name not in self._members[member].marks]
        )

    def _load(self, member: str) -> None:
        self._state.load(self._ranks.together(lambda: dict(self.entries(member))), self._ranks)

    def load_final(self) -> None:
        """Each load replaces every entry, so nothing has to be undone."""

    def treat_as(self, best: str, mixed: Collection[str], passes: TrainingPasses | None) -> None:
        """What is not averaged comes from the `best`."""

        def read(number: int, names: Collection[str]) -> dict[str, Tensor]:
            entries: Entries = self.entries(best) if names else ()
            return {name: staged(entry) for name, entry in entries if name in names}

        varying = read(0, set(self._differing([best, *mixed])))
        self.treatment = Treatment(
            Trained.of(self._state, self._ranks, self._rules, varying, passes, (), read)
        )
        self._kept = {name: varying[name] for name in self.treatment.kept_in_means}

    def _mean(self, shares: Mapping[str, float]) -> dict[str, Tensor]:
        def mixed(member: str) -> Entries:
            return ((name, entry) for name, entry in self.entries(member) if name not in self._kept)

        entries = (
            mix(((mixed(name), shares[name]) for name in reversed(list(shares))), dtype_of=-1) | self._kept
        )
        self.treatment.adjust(entries, is_mean=True)
        return entries

    def load_mean(self, shares: Mapping[str, float]) -> None:
        entries, key = self._ranks.together(partial(self._mean, shares)), tuple(shares)
        refit = self.treatment.refit if self.treatment.refits and key not in self._refitted else None
        self._refitted[key] = load_mean(
            self._state, self._ranks, entries, self._refitted.get(key, {}), refit, self._rewritten
        )


@contextmanager
def _new_folder(host: Host, dirpath: Path) -> Iterator[Path]:
    """It stays only if all goes well."""
    folder = local_dirpath(host.ranks.from_leader(lambda: address(dirpath / new_soup_name())))
    try:
        host.ranks.together(partial(folder.mkdir, parents=True, exist_ok=True))
        yield folder
    except BaseException:
        if host.ranks.leads:
            shutil.rmtree(folder, ignore_errors=True)
        raise


@contextmanager
def _raw_weights_on_disk(host: Host, folder: Path) -> Iterator[TensorFile]:
    path, state = folder / f"{SCRATCH_PREFIX}raw-{host.ranks.rank}", host.state
    try:
        with state.as_in_training():
            entries = {name: entry for name, entry in state.entries().items() if name not in state.unstored}
            host.ranks.together(partial(write_tensors, path, entries))
        yield TensorFile.open(path)
    finally:
        path.unlink(missing_ok=True)


def _mixable(members: Members, ranking: list[str]) -> list[str]:
    best = members.found[ranking[0]]
    for name in ranking[1:]:
        if are_unrelated(best.factors, members.found[name].factors):
            members.left_out[name] = f"its LoRA adapter has a start of its own. {JOINING}"
    return [name for name in ranking if name not in members.left_out]


def _ranking(members: Members, loader: _Loader, evaluators: Evaluators, evaluator: Evaluator) -> list[str]:
    ranking = ranked(evaluator, loader.runs)
    for name in loader.runs.keys() - set(ranking):
        failures = (one.validations[name].failure for one in evaluators.validating if name in one.validations)
        members.left_out[name] = str(
            next(failures, None) or f"its {evaluator.metric.name} is not finite"
        ).rstrip(".")
    recorded = {name: result for name in ranking if (result := members.found[name].recorded)}
    members.left_out |= other_settings(recorded, loader.runs, evaluators)
    if not (ranking := [name for name in ranking if name not in members.left_out]):
        raise no_run_fits(members.where, members.left_out)
    return ranking


def _make(
    host: Host, settings: Settings, members: Members, raw: TensorFile, folder: Path, cleanup: ExitStack
) -> Finished:
    data, runner = host.data(load=settings.holdout is None), runner_of(host, settings.loss)
    loader = _Loader(host, settings, members, raw)
    evaluators = Evaluators(
        settings, host, data, ScoringData(settings, data, folder, runner, cleanup), loader, runner
    )
    with SavedState(host.state.model, buffers=False):  # a cache must not be left holding one member's weights
        evaluators.pick()
    evaluator = evaluators.report
    assert evaluator is not None
    if forward := evaluators.short_pass():
        loader.treatment.probe(forward)
    _show_progress(host, evaluators, len(loader.runs), cleanup)

    ranking = _ranking(members, loader, evaluators, evaluator)
    best, *others = _mixable(members, ranking)
    training = TrainingData(
        data.training, data.lack_of_training, settings.batchnorm_examples, runner, folder, cleanup
    )
    loader.treat_as(best, others, training.passes)
    runs = Runs({name: loader.runs[name] for name in (best, *others)}, loader.load_mean)
    outcome = choose(runs, evaluator, Soup())
    result = soup_result(
        runs, outcome, evaluator, {name: loader.runs[name] for name in ranking}, members.left_out, folder
    )

    values = evaluators.validate_last(outcome.candidate)
    _store(host, folder, runs.final, partial(evaluators.load_as_validated, outcome.candidate))
    is_mean = outcome.candidate.key != best
    warnings, notes = (loader.treatment.warnings(), loader.treatment.notes()) if is_mean else ([], [])
    result = replace(result, notes=[*warnings, *result.notes, *notes])
    return Finished(
        result,
        warnings,
        evaluator.metric.own,
        partial(Handover, values=values, best=None, as_best=settings.as_best),
    )


def _show_progress(host: Host, evaluators: Evaluators, count: int, cleanup: ExitStack) -> None:
    if host.plan.shows_progress and host.ranks.leads and evaluators.validating:
        bar = tqdm(desc="awa: soup", unit="validation", initial=1, total=2 * count, leave=False)
        evaluators.validating[-1].on_validation = cleanup.enter_context(bar).update


def _store(host: Host, folder: Path, best: Candidate, load_result: Callable[[], object]) -> None:
    """The result stays in the model."""
    state = host.state
    for is_result, load in enumerate((best.load, load_result)):
        load()
        with state.as_in_training():
            host.ranks.from_leader(partial(write_soup, folder, state, bool(is_result)))


def make_soup(host: Host, settings: Settings, dirpath: Path, runs: object) -> Finished:
    """If this raises, the model keeps its weights."""
    state = host.state
    if host.ranks.sharded:
        raise ValueError(
            "A soup cannot be made in a sharded model. Run the command awa-average on the runs' folder, with "
            "--evaluate-command."
        )
    settings = Settings.of(
        settings, method=Soup(), compare=(), combine="average", report_fraction=0, keep_snapshots=True
    )
    state.unstored = set(state.frozen_base())
    members = Members(host, address(dirpath) if runs is None else runs)
    if not members.found:
        raise no_run_fits(members.where, members.left_out)
    with ExitStack() as stack:
        folder = stack.enter_context(_new_folder(host, dirpath))
        raw = stack.enter_context(_raw_weights_on_disk(host, folder))
        swap = stack.enter_context(
            Swap(host, lambda: dict(raw.read(raw.shapes)), frozen=state.unstored).opened()
        )
        with isolated(host, settings.seed), ExitStack() as cleanup:
            finished = _make(host, settings, members, raw, folder, cleanup)
        swap.keep()
    return publish(StoredRun(folder, host, settings, {}), finished)
