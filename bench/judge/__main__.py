"""Fit the judge that the package ships, and write it into the package.

The judge's decisions shut the gate, which changes the evidence that it is given. So it is fitted in rounds, each on
what the engine saw under the judges before. The models are cached, so a second run takes only the rounds' time.
"""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from bench import datasets, runner
from bench.incidents import Alarms, Counts
from bench.judge import corpus, fitting
from bench.judge.corpus import Entry
from bench.judge.examples import Examples, observe
from bench.quality import on_call
from bench.scoring import inputs_of
from bench.tables import markdown
from lkis_stream.detection.adaptation import JUDGE_FILE, FittedJudge
from lkis_stream.detection.engine.adaptive.signals import SIGNALS
from lkis_stream.detection.model import file as model_file
from lkis_stream.koopman.network import Network

ROUNDS = 3  # each fit takes the examples of all rounds so far
KOOPMAN = ("Koopman state", "forecast error")

Round = list[tuple[str, Examples]]  # by source


def _examples(cache: runner.Cache, entry: Entry, judge: Network) -> list[tuple[str, Examples]]:
    series = corpus.load(cache, entry)
    return [(entry.source, observe(series, judge, entry.seed)[1])] if series else []


def _fit(rounds: Sequence[Round], without: str = "", unseen: Sequence[int] = ()) -> Network:
    sources = defaultdict(list)
    for source, examples in chain.from_iterable(rounds):
        if source != without:
            sources[source].append(examples)
    return fitting.fit(sources, len(rounds), unseen)


def _counts(cache: runner.Cache, entry: datasets.OnCallEntry, judge: Network) -> Counts:
    series, timed = (
        corpus.load(cache, Entry(entry.folder, entry.name, 0, entry.path, entry.history_rows)),
        datasets.on_call(entry.path),
    )
    return on_call.counts_of(entry, timed, observe(series, judge, 0)[0] if series else Alarms.none(len(timed.times)))


def _check(given: argparse.Namespace, cache: runner.Cache, rounds: Sequence[Round], shipped: Network) -> None:
    entries = datasets.on_call_index(given.data)
    folders, results = sorted({entry.folder for entry in entries}), {}
    for title, unseen in (
        ("Shipped weights", None),
        ("Fitted without the folder", ()),
        ("The same without the Koopman model's signals", inputs_of(*KOOPMAN)),
    ):
        fits = [partial(_fit, rounds, folder, unseen) for folder in folders]
        judges = [shipped] * len(folders) if unseen is None else runner.run(title, fits, given.workers)
        jobs = [partial(_counts, cache, entry, judges[folders.index(entry.folder)]) for entry in entries]
        results[title] = dict(zip(entries, runner.run(title, jobs, given.workers), strict=True))
    for table in on_call.tables(results):
        print(f"### {table.title}\n\n{markdown(table.header, table.rows)}\n")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m bench.judge", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with on-call/ and more-machines/")
    parser.add_argument("--output", type=Path, default=JUDGE_FILE, help="default: the package's own")
    parser.add_argument("--check", action="store_true", help="also judge each folder by weights fitted without it")
    runner.add_arguments(parser)
    given = parser.parse_args(arguments)
    try:
        entries = corpus.entries(given.data)
    except (datasets.DataError, FileNotFoundError) as error:
        print(f"The judge was not fitted: {error}", file=sys.stderr)
        return 1
    cache, judge, rounds = runner.Cache(given.cache), fitting.first_judge(), []
    for number in range(1, ROUNDS + 1):
        jobs = [partial(_examples, cache, entry, judge) for entry in entries if entry.name not in corpus.NOT_FREE]
        rounds.append(list(chain.from_iterable(runner.run(f"Round {number}", jobs, given.workers))))
        judge = _fit(rounds)
    fitted = FittedJudge(judge, tuple(signal.name for signal in SIGNALS), corpus.CREDIT)
    model_file.write(model_file.encode(fitted), given.output)
    print(f"Wrote {given.output}.")
    if given.check:
        _check(given, cache, rounds, judge)
    return 0


if __name__ == "__main__":
    sys.exit(main())
