"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from awa_experiments.cli import parse_config

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


# The recipes need other libraries, so compatibility/ runs them.
EXAMPLES = [page for page in PAGES if blocks(page, "python") and page.name != "recipes.md"]


def commands(page, program):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [line for line in lines if line.startswith(program)]


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    continues = page != README and "../README.md" in page.read_text()
    namespace = {"__name__": "example"}
    for block in [*(blocks(README, "python") if continues else []), *blocks(page, "python")]:
        exec(compile(block, page.name, "exec"), namespace)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for command in commands(page, "awa-average"):
        subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": path})


def test_the_readmes_example_takes_no_argument_and_prints_the_report_that_it_shows(
    tmp_path, monkeypatch, capsys
):
    def words(text):
        return [
            float(word) if re.fullmatch(r"[-+\d.]*\d", word) else word for word in re.split(r"[ ,]+|\n", text)
        ]

    monkeypatch.chdir(tmp_path)
    (example,), (shown,) = blocks(README, "python"), blocks(README, "text")
    assert "AdaptiveWeightedAveraging()" in example
    exec(example, {"__name__": "example"})
    printed = "awa: the model" + capsys.readouterr().out.partition("awa: the model")[2]
    # Another processor may round the last digit differently.
    assert words(printed)[: len(words(shown))] == pytest.approx(words(shown), abs=1.5e-3)


def test_long_commands_name_real_files_and_options(monkeypatch):
    monkeypatch.chdir(ROOT)
    comparisons = [command for page in PAGES for command in commands(page, "awa-compare")]
    modules = [command.split()[2] for page in PAGES for command in commands(page, "python -m")]
    assert comparisons
    assert modules
    for command in comparisons:
        parse_config(shlex.split(command, comments=True)[1:])
    assert all(map(find_spec, modules))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_site_lists_every_page():
    listed = re.findall(r"([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted("index.md" if page == README else page.name for page in PAGES)
