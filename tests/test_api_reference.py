"""docs/api.md has every public name, with the arguments and defaults that the code has."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import awa_lightning
import awa_torch as awa
import awa_transformers
from awa_torch._checkpoints.command import main

DOCS = Path(__file__).parents[1] / "docs"
REFERENCE = (DOCS / "api.md").read_text()
MODULES = (awa, awa.baselines, awa.losses, awa.methods, awa.theory, awa_lightning, awa_transformers)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
# These take the options of one table, and so their sections give only what differs from it.
WITH_OPTIONS = {
    "awa_lightning.AdaptiveWeightedAveraging",
    "awa_transformers.AdaptiveWeightedAveraging",
    "awa_torch.Averager",
}
# Users get or subclass these, and do not call them.
NOT_CALLED = {"AwaWarning", "Bounds", "Method", "Peeling", "Result", "Scorer", "Choice"}


def section(title):
    """The text under a heading, up to the next one of its level or above."""
    heading = re.search(rf"^(#+) `?{re.escape(title)}`?\n", REFERENCE, re.MULTILINE)
    return re.split(rf"^#{{1,{len(heading[1])}}} ", REFERENCE[heading.end() :], flags=re.MULTILINE)[0]


def code_in(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", text)]


def rows(text, header):
    """The cells of the table whose first column has that header."""
    table = re.search(rf"^\| {header} \|.*\n\|[-|]+\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [line.strip("| ").split(" | ") for line in table[1].splitlines()] if table else []


def default_of(parameter):
    return repr(parameter.default).replace("'", '"')


def call_of(name, function):
    """As the reference writes it: without annotations or self."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(plain)}".replace("'", '"')


def listed_defaults(text):
    return {
        name: default.strip("`") for names, default, _ in rows(text, "Argument") for name in code_in(names)
    }


@pytest.mark.parametrize("path", sorted(PUBLIC.keys() - WITH_OPTIONS))
def test_each_name_is_given_with_its_signature(path):
    module, _, name = path.rpartition(".")
    assert (name if name in NOT_CALLED else call_of(name, PUBLIC[path])) in code_in(section(module))


@pytest.mark.parametrize("path", sorted(WITH_OPTIONS))
def test_arguments_and_defaults_are_those_of_the_constructor(path):
    module, _, name = path.rpartition(".")
    text = section("Averager" if name == "Averager" else module)
    left_out = re.search(r"It does not take ([^.]+)\.", text)
    documented = listed_defaults(section("Options")) | listed_defaults(text)
    for option in code_in(left_out[1]) if left_out else ():
        del documented[option]
    parameters = inspect.signature(PUBLIC[path]).parameters.values()
    assert documented == {p.name: "required" if p.default is p.empty else default_of(p) for p in parameters}
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    assert f"{name}({', '.join(positional)}, *, ...)" in code_in(text)


@pytest.mark.parametrize("path", sorted(WITH_OPTIONS))
def test_members_are_those_of_the_class(path):
    made, module = PUBLIC[path], path.partition(".")[0]
    text = section("Averager" if made is awa.Averager else module)
    documented = {span for names, _ in rows(text, "Member") for span in code_in(names)}
    hooks = {name for base in made.__bases__ for name in dir(base)}
    own = {name: member for name, member in vars(made).items() if name[0] != "_" and name not in hooks}
    calls = {call_of(name, member) for name, member in own.items() if inspect.isfunction(member)}
    assert {span for span in documented if "(" in span} == calls
    assert {name for name, member in own.items() if isinstance(member, property)} <= documented


def test_the_fields_of_a_result_are_all_explained():
    documented = [name for names, _ in rows(section("Result"), "Field") for name in code_in(names)]
    assert sorted(documented) == sorted(field.name for field in fields(awa.Result))


def test_the_options_of_the_command_are_all_explained(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    flag = re.compile(r"--[a-z][a-z-]*[a-z]")
    lines = re.findall(r"^  -.*", capsys.readouterr().out, re.MULTILINE)
    options = {flag.search(line)[0] for line in lines} - {"--help"}
    assert set(flag.findall((DOCS / "awa-average-reference.md").read_text())) == options
