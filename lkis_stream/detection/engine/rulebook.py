"""Turns each stream's answers into rules in its model's terms, and keeps them laid out for the compiled loops."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from lkis_stream import globs, names
from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.engine.rules import (
    CONFIRM,
    DISMISS,
    EVERY_CHANNEL,
    FAMILIES,
    MUTE,
    NO_RULES,
    RULE,
    SHIFT,
    SUDDEN,
    Rules,
)
from lkis_stream.detection.feedback import Deviation, Feedback
from lkis_stream.detection.outcomes import KINDS

STEP, MOST_STEPS = 0.6, 4
LARGER, LONGER = 1.5, 1.5
SMALLER = 2.0
UNKNOWN_ROWS = 36
_TWO_WAY = ("noisier", "broken relation", "unusual shape")


def channels_named(pattern: str, channels: Sequence[str]) -> list[int]:
    return names.matches(pattern, channels) or [c for c, name in enumerate(channels) if globs.matches(pattern, name)]


class Rulebook:
    def __init__(self, channels: Sequence[str], factors: Sequence[float], period: float | None) -> None:
        """`factors` take the engine's values to those of an alarm."""
        self._channels, self._factors, self._period = channels, factors, float(period or 1)
        self._places = {name: c for c, name in enumerate(channels)}
        self._by_slot: dict[int, np.ndarray] = {}

    def set(self, slot: int, answers: Sequence[Feedback]) -> None:
        """The oldest comes first."""
        had = self._by_slot.pop(slot, None)
        if answers:
            self._by_slot[slot] = np.array(list(self._rules(answers)), RULE)
        if answers or had is not None:
            vars(self).pop("rules", None)
            vars(self).pop("_mutes", None)

    @cached_property
    def rules(self) -> Rules:
        if not self._by_slot:
            return NO_RULES
        lengths, spans = np.array(list(map(len, self._by_slot.values()))), np.zeros((max(self._by_slot) + 1, 2), int)
        spans[list(self._by_slot)] = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        return Rules(np.frombuffer(bytearray().join(self._by_slot.values()), RULE), spans, self._period)

    def is_muted(self, slot: int, channel: int) -> bool:
        rules = self._by_slot.get(slot, NO_RULES.table)
        return bool(np.any((rules["action"] == MUTE) & (rules["channel"] == channel)))

    def muted(self, slots: Ints) -> Bools | None:
        """(n, r), or None if no stream has a muted channel."""
        return None if self._mutes is None else self._mutes[np.minimum(slots, len(self._mutes) - 1)]

    @cached_property
    def _mutes(self) -> Bools | None:
        """With a last row for the slots that have no rules."""
        table, spans, _ = self.rules
        if not (is_mute := table["action"] == MUTE).any():
            return None
        owners = np.repeat(list(self._by_slot), list(map(len, self._by_slot.values())))
        mutes = np.zeros((len(spans) + 1, len(self._channels)), bool)
        mutes[owners[is_mute], table["channel"][is_mute]] = True
        return mutes

    def _rules(self, answers: Sequence[Feedback]) -> Iterator[tuple]:
        steps = 0
        for answer in answers:
            steps = min(max(steps + {"missed": 1, "dismiss": -1}.get(answer.verdict, 0), -MOST_STEPS), MOST_STEPS)
            for deviation in answer.deviations:
                if answer.verdict == "mute":
                    for c in channels_named(deviation.channel, self._channels):
                        yield MUTE, c, SUDDEN, 0, 0, 0, 0
                elif answer.verdict != "missed" and deviation.channel in self._places:
                    yield self._likeness(answer, deviation)
        yield SHIFT, EVERY_CHANNEL, SUDDEN, STEP * steps, 0, 0, 0

    def _likeness(self, answer: Feedback, deviation: Deviation) -> tuple:
        c = self._places[deviation.channel]
        size = deviation.size / self._factors[c]
        family = FAMILIES[KINDS.index(deviation.kind)] if deviation.kind in KINDS else SUDDEN
        if answer.verdict == "confirm":
            low, high = sorted((size / SMALLER, math.copysign(math.inf, size)))
            return CONFIRM, c, family, size, low, high, math.inf
        low, high = sorted((LARGER * size, -LARGER * size * (deviation.kind in _TWO_WAY)))
        seconds = answer.seconds or max(answer.least_seconds, UNKNOWN_ROWS * self._period)
        return DISMISS, c, family, size, low, high, LONGER * seconds
