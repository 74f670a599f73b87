"""The awa-compare command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from awa_experiments.config import Config

_EXTRA = ("jsonargparse", "docstring_parser", "sklearn", "scipy", "torchvision", "schedulefree")


def parse_config(arguments: Sequence[str] | None) -> Config:
    """Defaults, then each --config file in turn, then the other options."""
    from jsonargparse import ArgumentError, ArgumentParser

    from awa_experiments.config_file import MOST_BYTES, read_config

    # The files are read here rather than by jsonargparse, which takes only UTF-8 of any size.
    files = argparse.ArgumentParser(prog="awa-compare", add_help=False, allow_abbrev=False)
    files.add_argument("--config", action="append", type=Path, default=[])
    given, overrides = files.parse_known_args(arguments)
    parser = ArgumentParser(
        prog="awa-compare",
        exit_on_error=False,
        description=f"--config FILE reads these options from YAML (at most {MOST_BYTES // 1024} KiB); "
        "options on the command line override it.",
    )
    parser.add_class_arguments(Config)
    values, source = parser.get_defaults(), ""
    try:
        for path in given.config:
            source = f"{path}: "
            values = parser.parse_object(read_config(path), values)
        source = ""
        values = parser.parse_args(overrides, namespace=values)
    except ArgumentError as error:
        raise ValueError(f"{source}{' '.join(str(error).split())}") from error
    return Config.from_dict(values.as_dict())


def main(arguments: Sequence[str] | None = None) -> int:
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        print(
            f"awa-compare needs the experiments extra ({missing[0]} is missing). "
            'In a checkout of awa-torch, run: pip install ".[experiments]"',
            file=sys.stderr,
        )
        return 1
    try:
        config = parse_config(arguments)
        from awa_experiments.runner import run  # slow to import, so bad options are reported first

        run(config)
    except (ValueError, OSError) as error:
        print(f"awa-compare: {error}", file=sys.stderr)
        return 2
    return 0
