"""The answers suite: the on-call series again, with an operator who answers from the labels after the fact."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from bench import datasets
from bench.datasets import OnCallEntry
from bench.incidents import Alarms, Counts, total
from bench.quality import on_call
from bench.quality.settings import Settings, Table
from bench.runner import run
from lkis_stream.detection import simulated_operator
from lkis_stream.detection.engine import rulebook

WITHOUT, WITH = "Without answers", "With answers"
VERDICTS = ("dismiss", "confirm", "missed")
# For --ablate: each constant at a lower and a higher value, and other operators.
VARIANTS = {
    "A step of 0.3": (rulebook, "STEP", 0.3),
    "A step of 1.2": (rulebook, "STEP", 1.2),
    "At most 2 steps": (rulebook, "MOST_STEPS", 2),
    "At most 8 steps": (rulebook, "MOST_STEPS", 8),
    "Alike within 1.25": (rulebook, "ALIKE", 1.25),
    "Alike within 2": (rulebook, "ALIKE", 2.0),
    "An operator who never confirms": (simulated_operator, "MOST_CONFIRMED", 0),
    "An operator who looks every 256 rows": (simulated_operator, "ROUND", 256),
    "An operator who also answers in the history": (simulated_operator, "_is_history", lambda *_: False),
}

Outcome = tuple[Counts, Counter[str]]


def answers(settings: Settings) -> Iterator[Table]:
    if not settings.ours:
        return
    entries = on_call.chosen_entries(settings)
    job = partial(_outcomes, settings.ours.options, settings.ours.ablate, settings.cache.folder)
    records = dict(
        zip(entries, run("Answers", [partial(job, entry) for entry in entries], settings.workers), strict=True)
    )
    folders, rows, details = sorted({entry.folder for entry in entries}), [], []
    for title in records[entries[0]]:
        counts = {entry: own[title][0] for entry, own in records.items()}
        given, whole = sum((own[title][1] for own in records.values()), Counter[str]()), total(counts.values())
        (f1, in_alarm), by_folder = on_call.headline(counts), on_call.by_folder(counts)
        answered = [f"{given.total() / len(entries):.2f}", *(given[verdict] for verdict in VERDICTS)]
        rows.append(
            [title, f1, whole.caught, whole.false, f"{in_alarm:.1%}", *answered, *(by_folder[f].f1 for f in folders)]
        )
        details += [
            {"run": title, "file": entry.name, **own[title][0]._asdict(), **own[title][1]}
            for entry, own in records.items()
        ]
    header = ["Run", "Incident F1", "Caught", "False", "Time in alarm", "Answers a series", *VERDICTS, *folders]
    yield Table(f"Answers: {len(entries)} on-call series, with the F1 of each folder", header, rows, details)


def _outcomes(options: dict[str, Any], ablate: bool, folder: Path, entry: OnCallEntry) -> dict[str, Outcome]:
    series = datasets.on_call(entry.path)
    model = on_call.trained(series, entry.history_rows, options, folder)

    def outcome(feedback: Any) -> Outcome:
        if model is None:
            return on_call.counts_of(entry, series, Alarms.none(len(series.times))), Counter()
        result = model.detect(series.values, horizon=0, times=series.times, feedback=feedback)
        return on_call.counts_of(entry, series, Alarms.of(result)), Counter(a.answer.verdict for a in result.answers)

    outcomes = {WITHOUT: outcome(None), WITH: outcome(series.labels)}
    for title, change in VARIANTS.items() if ablate else ():
        with patch.object(*change):
            outcomes[title] = outcome(series.labels)
    return outcomes
