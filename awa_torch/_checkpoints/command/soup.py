"""A soup of the checkpoints of several runs, by the user's evaluation of a file."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from awa_torch._checkpoints.command import report
from awa_torch._checkpoints.command.candidates import CandidateFiles, write_mixture
from awa_torch._checkpoints.command.evaluation import FileEvaluation
from awa_torch._checkpoints.command.inputs import agreement, joins
from awa_torch._checkpoints.command.search import Say, largest_output
from awa_torch._checkpoints.files.adapters import CONFIG, JoinedAdapters, lora_config
from awa_torch._checkpoints.files.checkpoint import Checkpoint
from awa_torch._checkpoints.files.layout import is_model
from awa_torch._checkpoints.files.mixing import Mixture
from awa_torch._checkpoints.files.output import Output, is_folder
from awa_torch._checkpoints.files.roles import Roles
from awa_torch._checkpoints.files.writing import plan_output
from awa_torch._checkpoints.finding.runs import own_start
from awa_torch._checkpoints.finding.sweeps import Sweep
from awa_torch._evaluation.by_validation import ValidationEvaluator
from awa_torch._evaluation.interfaces import Candidate
from awa_torch._evaluation.returned import metric_of
from awa_torch._report.assembly import no_run_fits, soup_result
from awa_torch._report.result import Result
from awa_torch.methods._choose import choose
from awa_torch.methods._soup import Runs, Soup, ranked


class Members:
    """The checkpoints that open.

    Attributes:
        left_out: The reason for each run that cannot be in the soup.
    """

    def __init__(self, sweep: Sweep, roles: Roles, key: str | None, where: Iterable[Path]) -> None:
        self._roles, self.left_out = roles, dict(sweep.left_out)
        self.checkpoints: dict[str, Checkpoint] = {}
        self.unshared: dict[str, str] = {}
        for name, path in sweep.members.items():
            try:
                self.checkpoints[name] = Checkpoint(path, key)
            except ValueError as error:
                self.left_out[name] = str(error).rstrip(".")
        if not self.checkpoints:
            raise no_run_fits(", ".join(map(str, where)), self.left_out)

    def preview(self) -> list[str]:
        """What a dry run prints."""
        heading = f"Found {len(self.checkpoints)} runs. A soup would evaluate these, and fewer means of them:"
        lines = [heading, *(f"  {name}: {checkpoint.path}" for name, checkpoint in self.checkpoints.items())]
        return lines + [f"Left out {name}: {reason}." for name, reason in self.left_out.items()]

    def check_output(self, output: Output) -> None:
        for checkpoint in self.checkpoints.values():
            output.check([checkpoint], [])
            if lora_config(checkpoint) and not is_folder(output.path, checkpoint):
                raise ValueError(
                    f"{output.path}: a soup of adapters has an {CONFIG} of its own. Name a folder."
                )

    def fitting(self, ranking: list[str]) -> list[str]:
        """The best, and those that can be mixed with it."""
        best, *others = ranking
        for name in others:
            pair = [self.checkpoints[name], self.checkpoints[best]]
            try:
                # A trial's own folder has its hyperparameters, which are meant to differ.
                has_settings = all(is_model(c.path) for c in pair if c.path.is_dir())
                self.unshared |= agreement(pair, self._roles, joins(pair), has_settings).unshared
                if not joins(pair) and (factor := own_start(pair[0], pair[1], only_adapters=True)):
                    raise ValueError(
                        f"its adapter's {factor!r} has a start of its own, and it is not in PEFT's layout"
                    )
            except ValueError as error:
                self.left_out[name] = str(error).rstrip(".")
        return [name for name in ranking if name not in self.left_out]

    def mixture(self, shares: Mapping[str, float]) -> Mixture:
        """The best comes first, and gives the output its form."""
        checkpoints = [self.checkpoints[name] for name in reversed(list(shares))]
        kind = JoinedAdapters if joins(checkpoints) else Mixture
        return kind(checkpoints, list(shares.values())[::-1], self._roles)


def make_soup(members: Members, output: Output, evaluation: FileEvaluation, say: Say, quiet: bool) -> Result:
    members.check_output(output)
    count = len(members.checkpoints)
    output.spare_bytes(2 * largest_output(members.checkpoints.values(), {}, output.path))
    say(f"Found {count} runs, so this is a soup. For the checkpoints of one run, pass --as-typed.")
    runs = {
        name: Candidate(name, partial(members.mixture, {name: 1.0}), True)
        for name in sorted(members.checkpoints)
    }
    with (
        output.writing() as target,
        tqdm(
            desc="soup", unit="model", total=2 * count, initial=1, leave=False, disable=quiet or None
        ) as bar,
    ):
        files = CandidateFiles(partial(write_mixture, members.unshared), target, evaluation)
        pick_metric = partial(metric_of, monitor=evaluation.monitor, mode=evaluation.mode)
        try:
            evaluator = ValidationEvaluator(files.validate, pick_metric, runs.values())
        except ValueError as error:
            raise ValueError(
                f"None of the {count} runs could be evaluated: {error.__cause__ or error}"
            ) from error
        evaluator.on_validation = bar.update
        ranking = ranked(evaluator, runs)
        for name in runs.keys() - set(ranking):
            failure = evaluator.validations[name].failure or f"its {evaluator.metric.name} is not finite"
            members.left_out[name] = str(failure).rstrip(".")
        fitting = Runs({name: runs[name] for name in members.fitting(ranking)}, members.mixture)
        outcome = choose(fitting, evaluator, Soup())
        files.evaluate_last(outcome.candidate)
        mixture = files.deliver(outcome.candidate)
    plan = plan_output(output.path, mixture.template, members.unshared)
    say(*report.plan_lines(mixture, plan, members.unshared), *report.treatment_lines(mixture), "")
    scored = {name: runs[name] for name in ranking}
    result = soup_result(fitting, outcome, evaluator, scored, members.left_out, output.path.parent)
    paths = [str(members.checkpoints[name].path) for name in fitting.wording.names]
    details = result.details | {"holder": str(output.path), "checkpoints": paths}
    return replace(result, details=details, checkpoint_path=output.path)
