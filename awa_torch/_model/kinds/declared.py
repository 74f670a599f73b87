"""Entries that the user has named in `state_rules`."""

from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase

from torch import Tensor

from awa_torch._checks import check_option
from awa_torch._model.kinds.description import Description
from awa_torch._model.kinds.kind import Kind, StateRules, Trained
from awa_torch._model.mixing import is_averaged
from awa_torch._model.state import ModelState


def check_rules(rules: object) -> None:
    if not isinstance(rules, Mapping) or not all(isinstance(pattern, str) for pattern in rules):
        raise TypeError(
            f'state_rules must map patterns to rules, as in {{"*.queue": "keep"}}, not {rules!r}.'
        )
    for pattern, rule in rules.items():
        check_option(rule, f"state_rules[{pattern!r}]", ["average", "keep"])


def check_rules_apply(rules: StateRules | None, state: ModelState) -> None:
    for pattern, rule in (rules or {}).items():
        variables = state.variables()
        names = [name for name in variables if fnmatchcase(name, pattern)]
        if not names:
            raise ValueError(
                f"The pattern {pattern!r} in state_rules matches no key of the model's state dict. "
                f"Keys look like {next(reversed(variables), '')!r}, and * matches any text."
            )
        if rule == "average" and not any(is_averaged(name, variables[name]) for name in names):
            raise ValueError(
                f'{names[0]!r} is no floating tensor, so its rule in state_rules must be "keep".'
            )


def rule_of(name: str, rules: StateRules) -> str | None:
    return next((rule for pattern, rule in rules.items() if fnmatchcase(name, pattern)), None)


class Declared(Kind):
    def __init__(self, trained: Trained, names: Collection[str]) -> None:
        self.claimed = [name for name in names if rule_of(name, trained.rules)]
        self.kept_always = [name for name in names if rule_of(name, trained.rules) == "keep"]

    @staticmethod
    def looks_at(description: Description, rules: StateRules, name: str, entry: Tensor) -> bool:
        return rule_of(name, rules) == "keep"

    @staticmethod
    def tracked(state: ModelState, rules: StateRules) -> Collection[str]:
        return [name for name in state.variables() if rule_of(name, rules) == "average"]
