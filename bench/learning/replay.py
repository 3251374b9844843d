"""On-call series replayed from nothing, beside a model that was trained by hand on their usual history."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lkis_stream
from bench import datasets, incidents
from bench.datasets import OnCallEntry
from bench.incidents import Alarms, Counts, total
from bench.learning.service import Service
from bench.runner import run
from lkis_stream.arrays import Floats

WAYS = ("hand", "apart", "together")
FOLDERS = ("app-server/", "machine/", "kpi/")
HEADER = [
    "Series",
    "Models",
    "Incident F1",
    "Caught",
    "Faults",
    "False",
    "Time in alarm",
    "Trainings",
    "Accepted",
    "CPU s",
]
_TURN_SECONDS = 4 * 3600.0  # of data between two rounds of the learner


class Outcome(NamedTuple):
    counts: list[Counts]
    trainings: int
    accepted: int
    seconds: float


def compare(data: Path, folder: str, ways: Sequence[str], workers: int) -> list[list[Any]]:
    entries = [entry for entry in datasets.on_call_index(data) if entry.name.startswith(folder)]
    jobs = {
        "hand": ("Trained by hand", [partial(by_hand, entry) for entry in entries]),
        "apart": ("Learned, a topic for each series", [partial(learned, [entry]) for entry in entries]),
        "together": ("Learned, all on one topic", [partial(learned, entries)]),
    }
    rows = []
    for title, own in (jobs[way] for way in ways):
        outcomes = run(title, own, workers)
        counts = total(each for outcome in outcomes for each in outcome.counts)
        sums = [round(sum(outcome[field] for outcome in outcomes)) for field in (1, 2, 3)]
        rows.append(
            [folder, title, counts.f1, counts.caught, counts.faults, counts.false, f"{counts.time_in_alarm:.1%}", *sums]
        )
    return rows


def by_hand(entry: OnCallEntry) -> Outcome:
    series, rows, began = datasets.on_call(entry.path), entry.history_rows, time.process_time()
    model = lkis_stream.train(series.values[:rows], times=series.times[:rows], channels=series.channels)
    alarms = Alarms.of(model.detect(series.values, horizon=0, times=series.times))
    return Outcome([incidents.count(series.labels[rows:], alarms.after(rows))], 1, 1, time.process_time() - began)


def learned(entries: Sequence[OnCallEntry]) -> Outcome:
    """Series are moved by whole weeks so that they begin in the same one, which keeps their calendars."""
    series, began = {entry.name: datasets.on_call(entry.path) for entry in entries}, time.process_time()
    start, week = min(each.times[0] for each in series.values()), 7 * 86_400
    times = {name: each.times - (each.times[0] - start) // week * week for name, each in series.items()}
    service = Service(start, scores={"every": 0}, state={"checkpoint_samples": 10**6, "checkpoint_interval": 1e9})
    for moment in np.arange(start, max(own[-1] for own in times.values()) + 1, _TURN_SECONDS):
        for name, each in series.items():
            rows = slice(*np.searchsorted(times[name], [moment, moment + _TURN_SECONDS]))
            service.send(name, each.channels, times[name][rows], each.values[rows])
        service.turn()
    service.score()
    events, candidates, counts = service.events("alarms"), service.candidates(), []
    for entry in entries:
        alarms = alarms_of([event for event in events if event["stream"] == entry.name], times[entry.name])
        counts.append(
            incidents.count(series[entry.name].labels[entry.history_rows :], alarms.after(entry.history_rows))
        )
    return Outcome(counts, len(candidates), sum(each.accepted for each in candidates), time.process_time() - began)


def alarms_of(events: Sequence[dict[str, Any]], times: Floats) -> Alarms:
    alarms = Alarms.none(len(times))
    for event in events:
        row, is_firing = np.searchsorted(times, event["timestamp"]), event["status"] == "firing"
        alarms.opens[row] |= is_firing
        alarms.alarm[row:] = is_firing
    return alarms
