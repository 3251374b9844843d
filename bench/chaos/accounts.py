"""The check of a run with learned models. The clock decides when they change, so scores are only counted."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bench.chaos.checker import Event, Place, Tally, dead_letter_tally, place_of, sort_input, tally
from bench.chaos.topics import Record

_SCORED = Event((), np.empty(0))


def count(
    inputs: Iterable[Record],
    scores: Iterable[Record],
    alarms: Iterable[Record],
    dead: Iterable[Record],
    learned_until: float,
) -> dict[str, Tally]:
    """Every sample from the time `learned_until` on has one score, in order. Every incident opens and ends once."""
    samples, malformed = sort_input(inputs)
    events = [json.loads(record.value or b"") for record in scores]
    published, wanted = [(place_of(event), _SCORED) for event in events], {}
    scored = {place for place, _ in published}
    for stream, records in samples.items():
        times, has_begun = set(), False
        for record, fields in records:
            place = Place(stream, record.offset, fields["timestamp"])
            has_begun |= place in scored or place.timestamp >= learned_until
            if has_begun and place.timestamp not in times:  # the feeder sends a share again after an error
                wanted[place] = _SCORED
            times.add(place.timestamp)
    return {
        "scores": tally(wanted, published),
        "alarms": _incidents([json.loads(record.value or b"") for record in alarms], events),
        "dead letters": dead_letter_tally(malformed, dead),
    }


def lasting(onsets: Mapping[str, float], alarms: Iterable[Record]) -> Tally:
    """Of faults that never end. Lost is one that was never in alarm, and different one that was called recovered."""
    events = (json.loads(record.value or b"") for record in alarms)
    later = [each for each in events if each["timestamp"] > onsets.get(each["stream"], np.inf)]
    recovered = {each["stream"] for each in later if each["resolution"] == "recovered"}
    return Tally(len(onsets), len(onsets.keys() - {each["stream"] for each in later}), 0, len(recovered))


def forecast(channels: Sequence[str], scores: Iterable[Record]) -> Tally:
    """Lost is a channel that no model came to watch."""
    seen = {name for record in scores for name in json.loads(record.value or b"")["forecast"] or ()}
    return Tally(len(channels), len(set(channels) - seen), 0, 0)


def _incidents(alarms: list[dict], scores: list[dict]) -> Tally:
    """Lost are an opening or an end that is missing, and an alarm that the scores show and no event does.

    A catch-up under another model may open an incident at a sample whose calm score has already been published.
    """
    by_id, spans = defaultdict(list), defaultdict(list)
    for alarm in alarms:
        if by_id[alarm["id"]] == ["firing"] and alarm["status"] == "resolved":
            spans[place_of(alarm).stream].append((alarm["started_at"], alarm["timestamp"]))
        by_id[alarm["id"]].append(alarm["status"])
    opened, in_alarm, unannounced = {place_of(alarm)[:3] for alarm in alarms if alarm["status"] == "firing"}, {}, 0
    for score in scores:
        place = place_of(score)
        if score["alarm"] and not in_alarm.get(place.stream) and place[:3] not in opened:
            unannounced += not any(start < place.timestamp < end for start, end in spans[place.stream])
        in_alarm[place.stream] = score["alarm"]
    counts = [Counter(statuses) for statuses in by_id.values()]
    return Tally(
        expected=2 * len(by_id),
        lost=unannounced + sum(2 - len(each) for each in counts),
        repeated=sum(each.total() - len(each) for each in counts),
        different=sum(statuses[0] != "firing" for statuses in by_id.values()),
    )
