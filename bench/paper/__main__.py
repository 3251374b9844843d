"""Rerun the paper's five experiments: print the tables, and write a JSON file and a plot for each.

Finished fits are cached, so a second run does only what is missing or what a change of code has made stale.
"""

import argparse
import json
import sys
from pathlib import Path

from bench import runner
from bench.datasets import SOURCES, DataError
from bench.paper import basins, chaos, fixed_point, laser, limit_cycle
from bench.paper.study import Study
from lkis_stream import LkisError

EXPERIMENTS = {"fixed-point": fixed_point, "limit-cycle": limit_cycle, "basins": basins, "chaos": chaos, "laser": laser}
PRESETS = ["paper", "default"]
WITH_DEFAULT_PRESET = ("chaos", "laser")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench.paper", description=__doc__)
    add = parser.add_argument
    add("--experiments", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS), help="default: all")
    add("--quick", action="store_true", help="one seed and a third of the training: a check, not a measurement")
    add("--presets", nargs="+", choices=PRESETS, default=PRESETS, help="default: both")
    add("--data", type=Path, help=f"a folder with lorenz/ from {SOURCES['lorenz']}; without it Lorenz-x is simulated")
    add("--output", type=Path, default=runner.ROOT / "build/bench/paper", help="the folder for figures and plots")
    runner.add_arguments(parser)
    return parser


def main(arguments: list[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    study = Study(given.quick, given.presets, given.data, given.workers, runner.Cache(given.cache))
    given.output.mkdir(parents=True, exist_ok=True)
    status = 0
    for name in given.experiments:
        if "paper" not in given.presets and name not in WITH_DEFAULT_PRESET:
            continue
        try:
            finding = EXPERIMENTS[name].experiment(study)
        except (DataError, LkisError, FileNotFoundError) as error:
            print(f"The {name} experiment did not run: {error}", file=sys.stderr)
            status = 1
            continue
        print(f"### {name}\n\n{finding.table}\n", flush=True)
        (given.output / f"{name}.json").write_text(json.dumps(finding.figures) + "\n")
        finding.plot.savefig(given.output / f"{name}.png", dpi=90)
    print(f"Figures and plots are in {given.output}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
