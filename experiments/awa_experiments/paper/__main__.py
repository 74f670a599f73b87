"""Run every check, print the table, and fail if any claim does not hold."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from awa_experiments.paper import failures, impossibility, online_to_batch, slips, values
from awa_experiments.paper.claim import Bench
from awa_experiments.summary import markdown_table

CHECKS = [
    values.small_cases,
    values.formulas,
    values.bounds,
    impossibility.admissibility,
    failures.exponential_weights,
    failures.proportional_on_ones,
    failures.shared_examples,
    impossibility.sequential,
    impossibility.two_benchmarks,
    values.equivalent_strategies,
    online_to_batch.theorem,
    slips.slips,
]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m awa_experiments.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer cases of each claim")
    parser.add_argument("--output", type=Path, default=Path("runs/paper"), help="for the table and plots")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    claims = [claim for check in CHECKS for claim in check(Bench(options.quick, options.output))]
    rows = [[claim.statement, claim.evidence, "holds" if claim.holds else "FAILS"] for claim in claims]
    table = markdown_table([["Claim", "Evidence", "Result"], *rows])
    (options.output / "claims.md").write_text(f"{table}\n", encoding="utf-8")
    print(f"{table}\n\n{sum(claim.holds for claim in claims)} of {len(claims)} hold. Plots: {options.output}")
    return 0 if all(claim.holds for claim in claims) else 1


if __name__ == "__main__":
    sys.exit(main())
