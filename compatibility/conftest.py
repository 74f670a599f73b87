"""Keeps the libraries offline and out of the checkout, and ends the run with each one's outcome."""

import os
from collections import defaultdict
from importlib.metadata import version

import pytest

os.environ.update(
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    RAY_USAGE_STATS_ENABLED="0",
    DS_ACCELERATOR="cpu",
    WANDB_MODE="disabled",
    # Training is compared bit for bit, which needs one thread of the CPU.
    CUDA_VISIBLE_DEVICES="",
    OMP_NUM_THREADS="1",
)
pytest.register_assert_rewrite("checks")

LIBRARIES_OF_TEST = {}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_collection_modifyitems(items):
    for item in items:
        LIBRARIES_OF_TEST[item.nodeid] = [name for mark in item.iter_markers("library") for name in mark.args]


def pytest_terminal_summary(terminalreporter):
    outcomes = defaultdict(dict)
    # A later outcome replaces an earlier one: a test can pass and then fail in its teardown.
    for outcome in ("passed", "skipped", "xfailed", "failed", "error"):
        for report in terminalreporter.stats.get(outcome, []):
            for library in LIBRARIES_OF_TEST.get(report.nodeid, []):
                outcomes[library][report.nodeid] = outcome

    terminalreporter.section(f"torch {version('torch')}, lightning {version('lightning')}")
    for library, tests in sorted(outcomes.items()):
        passed = list(tests.values()).count("passed")
        verdict = "works" if passed == len(tests) else "FAILS"
        terminalreporter.line(
            f"{library:<30}{version(library):<16}{verdict}  ({passed} of {len(tests)} checks)"
        )
