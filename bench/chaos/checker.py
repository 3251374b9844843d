"""Compares what the daemons published with `Model.detect` on the same input, record by record."""

import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.chaos.topics import Record
from lkis_stream.detection.model import Model
from lkis_stream.detection.outcomes import LEFT_OUT

# Batching changes the order of sums in matrix products.
TOLERANCE = 1e-8

# A stream, an offset, and the order among events of one sample: an incident resolves before the next one fires.
Place = tuple[str, int, bool]
Event = tuple[tuple[Any, ...], np.ndarray]  # the fields that must be equal, and those that must be close


@dataclass(frozen=True)
class Tally:
    expected: int
    lost: int
    repeated: int
    different: int  # includes events that should not exist, and events out of order


def compare(
    model: Model, inputs: Iterable[Record], scores: Iterable[Record], alarms: Iterable[Record], dead: Iterable[Record]
) -> dict[str, Tally]:
    wanted_scores, wanted_alarms, malformed = _offline(model, inputs)
    letters = Counter((record.key, record.value) for record in dead)
    return {
        "scores": _tally(wanted_scores, (_score(json.loads(record.value or b""), model) for record in scores)),
        "alarms": _tally(wanted_alarms, _alarms(alarms)),
        "dead letters": Tally(
            malformed.total(),
            (malformed - letters).total(),
            sum(count for letter, count in (letters - malformed).items() if letter in malformed),
            sum(count for letter, count in letters.items() if letter not in malformed),
        ),
    }


def _offline(model: Model, inputs: Iterable[Record]) -> tuple[dict, dict, Counter]:
    samples, malformed = defaultdict(list), Counter[tuple]()
    for record in inputs:
        try:
            samples[(record.key or b"").decode()].append((record, json.loads(record.value or b"")))
        except ValueError:
            malformed[record.key, record.value] += 1
    scores: dict[Hashable, Event] = {}
    alarms: dict[Hashable, Event] = {}
    for stream, rows in samples.items():
        if not rows:
            continue
        times = np.array([fields["timestamp"] for _, fields in rows])
        values = np.array([[fields[name] for name in model.channels] for _, fields in rows])
        result = model.detect(values, times=times)
        for row in np.flatnonzero(result.flags & int(LEFT_OUT) == 0):
            record, numbers = rows[row][0], [result.score[row], result.phi[row], *result.forecast[row].T.ravel()]
            exact = record.partition, times[row], bool(result.alarm[row]), model.id
            scores[stream, record.offset, False] = exact, np.array(numbers)
        for change in result.transitions:
            explanation = change.resolution, change.summary, [(each.name, each.kind) for each in change.channels]
            opened_at = rows[change.opened_position][0].offset
            exact = change.status, change.cause, change.started_at, change.timestamp, explanation, opened_at
            place = stream, rows[change.row][0].offset, change.status == "firing"
            alarms[place] = exact, np.array([change.score, change.peak_score, change.phi])
    return scores, alarms, malformed


def _score(event: dict[str, Any], model: Model) -> tuple[Place, Event]:
    forecast = event["forecast"] or dict.fromkeys(model.channels, [None] * 10)
    numbers = [event["score"], event["phi"], *(step for name in model.channels for step in forecast[name])]
    exact = event["source"]["partition"], event["timestamp"], event["alarm"], event["model"]
    return (event["stream"], event["source"]["offset"], False), (exact, np.array(numbers, float))


def _alarms(records: Iterable[Record]) -> Iterable[tuple[Place, Event]]:
    """An id stands for the offset at which it first fired, so a wrong or reused id shows as a difference."""
    opened_at: dict[str, int] = {}
    for record in records:
        event = json.loads(record.value or b"")
        if event["status"] == "firing":
            opened_at.setdefault(event["id"], event["source"]["offset"])
        blamed = [(each["name"], each["kind"]) for each in event["channels"]]
        explanation = event["resolution"], event["summary"], blamed
        exact = (event["status"], event["cause"], event["started_at"], event["timestamp"], explanation)
        numbers = np.array([event["score"], event["peak_score"], event["phi"]], float)
        place = event["stream"], event["source"]["offset"], event["status"] == "firing"
        yield place, ((*exact, opened_at.get(event["id"])), numbers)


def _tally(wanted: dict[Hashable, Event], published: Iterable[tuple[Place, Event]]) -> Tally:
    seen, latest, repeated, different = set(), dict[str, Place](), 0, 0
    for place, (exact, numbers) in published:
        answer, stream = wanted.get(place), place[0]
        right = answer is not None and exact == answer[0] and _close(numbers, answer[1])
        if place in seen:
            repeated += 1
        else:
            right = right and place >= latest.get(stream, place)
            seen.add(place)
            latest[stream] = place
        different += not right
    return Tally(len(wanted), len(wanted.keys() - seen), repeated, different)


def _close(numbers: np.ndarray, wanted: np.ndarray) -> bool:
    """As np.allclose with equal_nan, without its cost for each call."""
    near = np.abs(numbers - wanted) <= TOLERANCE * (1 + np.abs(wanted))
    return bool(near.all() or (near | (np.isnan(numbers) & np.isnan(wanted))).all())
