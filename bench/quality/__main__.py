"""Measure the default detector and the baselines, and print Markdown tables.

Finished jobs are cached, so a second run does only what is missing or what a change of code has made stale.
"""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from bench import runner
from bench.baselines import DETECTORS
from bench.datasets import SOURCES, DataError
from bench.quality import answers, detection, on_call, operation, situations
from bench.quality.settings import Settings
from bench.scoring import OURS, Method
from bench.tables import markdown
from lkis_stream import LkisError

SUITES = {
    "on-call": on_call.on_call,
    "answers": answers.answers,
    "situations": situations.situations,
    "tsb-ad": detection.tsb_ad,
    "skab": detection.skab,
    "tep": detection.tennessee_eastman,
    "laser": detection.laser,
    "lorenz": operation.lorenz,
    "normal": operation.normal,
    "blame": operation.blame,
    "time": operation.training_time,
}


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as NAME=VALUE")
    return name, yaml.safe_load(value)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m bench.quality",
        description=__doc__,
        epilog="The folders inside --data:\n" + "\n".join(f"  {name:10}{url}" for name, url in SOURCES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, methods = parser.add_argument, list(dict.fromkeys([OURS, *DETECTORS, *on_call.METHODS]))
    add("--data", type=Path, help="the folder of public data sets")
    add("--tsb-ad", type=Path, help="a copy of TSB-AD: its repository or its Datasets folder")
    add("--lists", nargs="+", help="TSB-AD lists, such as TSB-AD-U-Tuning (default: all in the copy)")
    add("--series", nargs="+", metavar="PATTERN", help="only these on-call files or situations, such as 'nab/*'")
    add("--cases", type=Path, help="a folder of situations to judge too: index.csv and Parquet files")
    add("--suites", nargs="+", choices=SUITES, help="default: all, or tsb-ad if --tsb-ad is the only data given")
    add("--methods", nargs="+", choices=methods, default=methods, help="default: all that a suite has")
    add("--option", type=_option, action="append", default=[], help="NAME=VALUE for lkis_stream.train; repeatable")
    add(
        "--ablate",
        action="store_true",
        help="add a row for lkis-stream without each of its signals, or vary the answers",
    )
    add("--seeds", type=runner.positive, default=5, help="for situations, laser, lorenz and blame (default: 5)")
    add("--json", type=Path, default=runner.ROOT / "build/bench/quality.json", help="gets the figures of each series")
    runner.add_arguments(parser)
    return parser


def main(arguments: list[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    scorers = [name for name in given.methods if name == OURS or name in DETECTORS]
    methods = [Method(name, dict(given.option) if name == OURS else {}, given.ablate) for name in scorers]
    cache = runner.Cache(given.cache)
    settings = Settings(
        given.data,
        given.tsb_ad,
        given.lists,
        methods,
        given.seeds,
        given.workers,
        cache,
        given.methods,
        given.series,
        given.cases,
    )
    tables, status = [], 0
    for suite in given.suites or (["tsb-ad"] if given.tsb_ad and not given.data else SUITES):
        try:
            for table in SUITES[suite](settings):
                print(f"### {table.title}\n\n{markdown(table.header, table.rows)}\n", flush=True)
                tables.append(asdict(table))
        except (DataError, LkisError, FileNotFoundError) as error:
            print(f"The {suite} suite did not run: {error}", file=sys.stderr)
            status = 1
    given.json.parent.mkdir(parents=True, exist_ok=True)
    given.json.write_text(json.dumps(tables, indent=1))
    return status


if __name__ == "__main__":
    sys.exit(main())
