"""The awa-average command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from safetensors import SafetensorError
from torch import Tensor
from tqdm import tqdm

from awa_torch._checkpoints import scores_csv, weighting
from awa_torch._checkpoints.mixing import Mixture, check_alike
from awa_torch._checkpoints.reading import Checkpoint, expand, natural_key
from awa_torch._checkpoints.writing import check_output, write
from awa_torch._rules.strategies import select


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="awa-average",
        description="Average existing checkpoints, taken in natural order: by S_bern given scores, by a "
        "tournament given a scorer, and otherwise uniformly.",
    )
    add, evidence = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "checkpoints",
        nargs="*",
        type=Path,
        help=".pt, .pth, .ckpt or .safetensors files, or Hugging Face folders",
    )
    add("-o", "--output", type=Path, help="a file, or for folders a folder")
    evidence(
        "--scores",
        type=Path,
        metavar="CSV",
        help="columns 'checkpoint' (relative to the CSV) and 'score' or 'loss' in [0, 1]; at most "
        f"{scores_csv.MOST_ROWS:,} rows and {scores_csv.MOST_BYTES // 1024:,} KiB",
    )
    evidence(
        "--scorer", metavar="MODULE:FUNCTION", help="state dict -> score of each example; runs the tournament"
    )
    add("--baseline", help="uniform, tail, polynomial, ema, or weights such as 0.2,0.3,0.5; uses S_peel")
    add(
        "--duel", choices=["sign", "t"], default="sign", help="t allows scores outside [0, 1] (default: sign)"
    )
    add("--select", action="store_true", help="draw one checkpoint by the weights instead of averaging")
    add("--seed", type=int, default=0, help="for the draw and the tournament (default: 0)")
    add("--key", help="where a torch file keeps the state dict, if that is unclear")
    add("--dry-run", action="store_true", help="print the weights and write nothing")
    add("--force", action="store_true", help="replace an existing output file, though never an input")
    add("--quiet", action="store_true", help="show no progress bar")
    return parser


def _inputs(options: argparse.Namespace) -> list[tuple[Path, float | None]]:
    """With both a table and paths, the paths pick rows from the table."""
    given = [path for argument in options.checkpoints for path in expand(argument)]
    rows = scores_csv.read_scores(options.scores) if options.scores else [(path, None) for path in given]
    scores: dict[Path, float | None] = {}
    for path, score in rows:
        if path.resolve() in scores:
            raise ValueError(f"{path}: listed twice. Give each checkpoint once.")
        scores[path.resolve()] = score
    if unlisted := [path for path in given if path.resolve() not in scores]:
        raise ValueError(f"{unlisted[0]}: has no row in {options.scores}.")
    picked = {path.resolve() for path in given} or set(scores)
    return sorted((row for row in rows if row[0].resolve() in picked), key=lambda row: natural_key(row[0]))


def _weights(
    options: argparse.Namespace,
    checkpoints: list[Checkpoint],
    scores: list[float | None],
    generator: torch.Generator,
) -> tuple[Tensor, str]:
    baseline = None if options.baseline is None else weighting.parse_baseline(options.baseline, len(scores))
    if options.scorer is None:
        return weighting.from_scores(scores, baseline)
    scorer = weighting.import_scorer(options.scorer)
    with tqdm(desc="scoring", unit="model", leave=False, disable=options.quiet or None) as bar:
        return weighting.from_tournament(checkpoints, scorer, baseline, options.duel, generator, bar.update)


def _shown(path: Path) -> str:
    return str(path) if str(path).isprintable() else ascii(str(path))


def _run(options: argparse.Namespace) -> None:
    paths, scores = map(list, zip(*_inputs(options), strict=True))
    checkpoints = [Checkpoint(path, options.key) for path in paths]
    check_alike(checkpoints)
    if not options.dry_run:
        check_output(options.output, checkpoints, [options.scores] if options.scores else [], options.force)
    generator = torch.Generator().manual_seed(options.seed)
    weights, remark = _weights(options, checkpoints, scores, generator)
    print(f"{'weight':>8}  {'score':>8}  checkpoint")
    for path, score, weight in zip(paths, scores, weights.tolist(), strict=True):
        print(f"{weight:8.6f}  {'-' if score is None else f'{score:.6f}':>8}  {_shown(path)}")
    print(remark)
    if options.select:
        drawn = select(weights, generator)
        weights = (torch.arange(len(paths)) == drawn).double()
        print(f"Selected {_shown(paths[drawn])}")
    if options.dry_run:
        return
    mixture = Mixture(checkpoints, weights.tolist())
    with tqdm(
        desc="averaging", total=mixture.work, unit_scale=True, leave=False, disable=options.quiet or None
    ) as bar:
        mixture.on_progress = bar.update
        try:
            write(options.output, mixture, options.key)
        except (OSError, RuntimeError, SafetensorError) as error:
            raise ValueError(f"{options.output}: could not be written ({error}).") from error
    print(f"Wrote {_shown(options.output)}")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if not options.checkpoints and not options.scores:
        parser.error("name some checkpoints, or a table of them with --scores")
    if not options.output and not options.dry_run:
        parser.error("give --output, or --dry-run")
    if options.select and options.scorer:
        parser.error("--select does not apply to the tournament, which returns its champion as scored")
    try:
        _run(options)
    except (ValueError, OSError) as error:
        print("awa-average:", *str(error).split(), file=sys.stderr)
        return 1
    return 0
