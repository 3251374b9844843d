"""Compares what the daemons published with `Model.detect` on the same input, record by record."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bench.chaos.topics import Record
from lkis_stream import Result
from lkis_stream.detection.model import Model
from lkis_stream.detection.outcomes import LEFT_OUT, Scored

# Batching changes the order of sums in matrix products.
TOLERANCE = 1e-8
FORECAST_TOLERANCE = 5.1e-7  # of the largest number: an event has 7 digits of it
HORIZON = 10

Stream = tuple[int, str]  # a partition and a name
Sample = tuple[Record, dict[str, Any]]


class Place(NamedTuple):
    stream: Stream
    offset: int
    timestamp: float  # a log that was cut gives an offset out again
    firing: bool = False  # one sample may resolve an incident and then open the next


class Event(NamedTuple):
    exact: tuple[Any, ...]
    numbers: np.ndarray  # must be close
    explanation: tuple[Any, ...] | None = None  # None in an event of the release, which had none
    forecast: np.ndarray | None = None


@dataclass(frozen=True)
class Tally:
    expected: int
    lost: int
    repeated: int
    different: int  # includes events that should not exist, and events out of order


def compare(
    model: Model,
    inputs: Iterable[Record],
    scores: Iterable[Record],
    alarms: Iterable[Record],
    dead: Iterable[Record],
    swapped_to: Model | None = None,
) -> dict[str, Tally]:
    """A stream may change to the model `swapped_to` once. The clock decides when, so that is read from its scores."""
    published = [_score(json.loads(record.value or b""), model) for record in scores]
    swapped = {place for place, event in published if swapped_to and event.exact[-1] == swapped_to.id}
    samples, malformed = sort_input(inputs)
    wanted_scores, wanted_alarms = dict[Place, Event](), dict[Place, Event]()
    for stream, records in samples.items():
        rows = _joined(records, model.channels) if "tag" in records[0][1] else records
        places = [Place(stream, record.offset, fields["timestamp"]) for record, fields in rows]
        swap_at = next((row for row, place in enumerate(places) if place in swapped), len(rows))
        for start, own, scored in _offline(rows, [(model, 0, swap_at), (swapped_to, swap_at, len(rows))]):
            wanted_scores.update(_wanted_scores(places[start:], own, scored))
            wanted_alarms.update(_wanted_alarms(places, start, scored))
    return {
        "scores": tally(wanted_scores, published),
        "alarms": tally(wanted_alarms, _alarms(alarms)),
        "dead letters": dead_letter_tally(malformed, dead),
    }


def dead_letter_tally(malformed: Counter, dead: Iterable[Record]) -> Tally:
    letters = Counter((record.key, record.value) for record in dead)
    return Tally(
        malformed.total(),
        (malformed - letters).total(),
        sum(count for letter, count in (letters - malformed).items() if letter in malformed),
        sum(count for letter, count in letters.items() if letter not in malformed),
    )


def sort_input(inputs: Iterable[Record]) -> tuple[dict[Stream, list[Sample]], Counter]:
    samples, malformed = defaultdict(list), Counter[tuple]()
    for record in inputs:
        try:
            fields = json.loads(record.value or b"")
        except ValueError:
            malformed[record.key, record.value] += 1
        else:
            samples[record.partition, (record.key or b"").decode()].append((record, fields))
    return samples, malformed


def _joined(parts: list[Sample], channels: tuple[str, ...]) -> list[Sample]:
    """The rows of the workload's tag records, each at its last record. It shares no code with the daemon's joining."""
    scans: dict[int, Sample] = {}
    for record, part in parts:
        fields = scans[second][1] if (second := int(part["timestamp"])) in scans else {"timestamp": part["timestamp"]}
        if part["tag"] not in fields:
            scans[second] = record, fields | {part["tag"]: part["value"]}
    rows = list(scans.values())
    if len(rows[-1][1]) <= len(channels):
        rows.pop()  # it is still open
    return [(record, dict.fromkeys(channels, np.nan) | fields) for record, fields in rows]


def _offline(rows: list[Sample], parts: list[tuple[Any, int, int]]) -> Iterator[tuple[int, Model, Scored | Result]]:
    """Each part's rows under its model. Across a swap the engines hand over a snapshot, which `detect` cannot."""
    parts, snapshot = [(model, start, stop) for model, start, stop in parts if start < stop], b""
    for model, start, stop in parts:
        times = np.array([fields["timestamp"] for _, fields in rows[start:stop]])
        values = np.array([[fields[name] for name in model.channels] for _, fields in rows[start:stop]])
        if len(parts) == 1:
            yield start, model, model.detect(values, times=times)
            continue
        engine = model.engine(HORIZON)
        slot = engine.add()
        if snapshot:
            engine.restore(slot, snapshot)
        yield start, model, engine.step(np.full(len(times), slot), times, values, np.arange(start, stop))
        snapshot = engine.snapshot(slot)


def _wanted_scores(places: list[Place], model: Model, scored: Scored | Result) -> Iterator[tuple[Place, Event]]:
    for row in np.flatnonzero(scored.flags & int(LEFT_OUT) == 0):
        numbers, forecast = np.array([scored.score[row], scored.phi[row]]), scored.forecast[row].T.ravel()
        yield places[row], Event((bool(scored.alarm[row]), model.id), numbers, forecast=forecast)


def _wanted_alarms(places: list[Place], start: int, scored: Scored | Result) -> Iterator[tuple[Place, Event]]:
    for change in scored.transitions:
        names, kinds = [each.name for each in change.channels], [each.kind for each in change.channels]
        exact = change.cause, change.resolution, change.started_at, names, places[change.opened_position].offset
        numbers = np.array([change.score, change.peak_score, change.phi])
        place = places[start + change.row]._replace(firing=change.status == "firing")
        yield place, Event(exact, numbers, (change.summary, kinds))


def place_of(event: dict[str, Any]) -> Place:
    stream, offset = (event["source"]["partition"], event["stream"]), event["source"]["offset"]
    return Place(stream, offset, event["timestamp"], event.get("status") == "firing")


def _score(event: dict[str, Any], model: Model) -> tuple[Place, Event]:
    forecast = event["forecast"] or dict.fromkeys(model.channels, [None] * HORIZON)
    numbers, steps = np.array([event["score"], event["phi"]], float), [forecast[name] for name in model.channels]
    return place_of(event), Event((event["alarm"], event["model"]), numbers, forecast=np.array(steps, float).ravel())


def _alarms(records: Iterable[Record]) -> Iterator[tuple[Place, Event]]:
    """An id stands for the offset at which it first fired, so a wrong or reused id shows as a difference."""
    opened_at: dict[str, int] = {}
    for record in records:
        event = json.loads(record.value or b"")
        if event["status"] == "firing":
            opened_at.setdefault(event["id"], event["source"]["offset"])
        names = [each["name"] for each in event["channels"]]
        exact = event["cause"], event["resolution"], event["started_at"], names, opened_at.get(event["id"])
        numbers = np.array([event["score"], event["peak_score"], event["phi"]], float)
        explanation = (event["summary"], [each["kind"] for each in event["channels"]]) if "summary" in event else None
        yield place_of(event), Event(exact, numbers, explanation)


def tally(wanted: dict[Place, Event], published: Iterable[tuple[Place, Event]]) -> Tally:
    ranks = {place: rank for rank, place in enumerate(wanted)}
    seen, latest, repeated, different = set(), dict[Stream, int](), 0, 0
    for place, event in published:
        right = place in wanted and _same(event, wanted[place])
        if place in seen:
            repeated += 1
        elif place in wanted:
            right = right and ranks[place] > latest.get(place.stream, -1)
            seen.add(place)
            latest[place.stream] = ranks[place]
        different += not right
    return Tally(len(wanted), len(wanted.keys() - seen), repeated, different)


def _same(event: Event, wanted: Event) -> bool:
    explained = event.explanation in (None, wanted.explanation)
    if wanted.forecast is not None:
        rounding = FORECAST_TOLERANCE * np.fmax.reduce(np.abs(wanted.forecast))
        explained = explained and _close(event.forecast, wanted.forecast, rounding)
    return explained and event.exact == wanted.exact and _close(event.numbers, wanted.numbers)


def _close(numbers: np.ndarray | None, wanted: np.ndarray, rounding: float = 0.0) -> bool:
    """As np.allclose with equal_nan, without its cost for each call."""
    if numbers is None:
        return False
    near = np.abs(numbers - wanted) <= TOLERANCE * (1 + np.abs(wanted)) + rounding
    return bool(near.all() or (near | (np.isnan(numbers) & np.isnan(wanted))).all())
