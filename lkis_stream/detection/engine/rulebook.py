"""Turns each stream's answers into rules in its model's terms, and keeps them laid out for the compiled loops."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Ints
from lkis_stream.detection.engine.rules import (
    ANY_HOUR,
    CONFIRM,
    DISMISS,
    FAMILIES,
    MUTE,
    NO_RULES,
    RULE,
    SHIFT,
    SUDDEN,
    Rules,
)
from lkis_stream.detection.feedback import Deviation, Feedback, channels_named
from lkis_stream.detection.outcomes import KINDS
from lkis_stream.preparation.local_time import HOUR, local_seconds

STEP = 0.6  # in the logit, for each answer
MOST_STEPS = 4  # either way, so that no number of dismissals hides a plain fault
ALIKE = 1.5  # the factor within which a size or a duration is like an answered one
_MORE_CHANNELS = 3  # times as many may share the blame, before a fault is a wider one
_OPEN_ROWS = 36  # that an incident is taken to last at least, if it was answered while open
_TWO_WAY = ("noisier", "broken relation", "unusual shape", "unusual")


class _Rule(NamedTuple):
    """A row of RULE."""

    action: int
    channel: int = 0
    family: int = SUDDEN
    size: float = 0.0
    low: float = 0.0
    high: float = 0.0
    seconds: float = math.inf
    share: float = 0.0
    hour: int = ANY_HOUR
    shift: float = 0.0


class Rulebook:
    def __init__(
        self, channels: Sequence[str], factors: Sequence[float], period: float | None, zone: str | None
    ) -> None:
        """`factors` take the engine's values to those of an alarm. A model without a `zone` knows no hours."""
        self._channels, self._factors, self._period, self._zone = channels, factors, float(period or 1), zone
        self._places = {name: c for c, name in enumerate(channels)}
        self._by_slot: dict[int, np.ndarray] = {}

    def set(self, slot: int, answers: Sequence[Feedback]) -> None:
        """The oldest comes first."""
        had = self._by_slot.pop(slot, None)
        if answers:
            self._by_slot[slot] = np.array([*self._of_channels(answers), *self._shifts(answers)], RULE)
        if answers or had is not None:
            vars(self).pop("rules", None)
            vars(self).pop("_mutes", None)

    @cached_property
    def rules(self) -> Rules:
        if not self._by_slot:
            return NO_RULES
        lengths = np.array(list(map(len, self._by_slot.values())))
        spans = np.zeros((max(self._by_slot) + 1, 2), np.int64)
        spans[list(self._by_slot)] = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        return Rules(
            np.frombuffer(bytearray().join(each.data for each in self._by_slot.values()), RULE), spans, self._period
        )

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

    def _of_channels(self, answers: Sequence[Feedback]) -> Iterator[_Rule]:
        for answer in answers:
            for deviation in answer.deviations:
                if answer.verdict == "mute":
                    yield from (_Rule(MUTE, c) for c in channels_named(deviation.channel, self._channels))
                elif deviation.channel in self._places:
                    yield self._like(answer, deviation)

    def _like(self, answer: Feedback, deviation: Deviation) -> _Rule:
        """A dismissal also covers what is smaller, and any other answer what is larger."""
        c = self._places[deviation.channel]
        size = deviation.size / self._factors[c]
        family = FAMILIES[KINDS.index(deviation.kind)] if deviation.kind in KINDS else SUDDEN
        if answer.verdict != "dismiss":
            low, high = sorted((size / ALIKE, math.copysign(math.inf, size) if size else 0.0))
            return _Rule(CONFIRM, c, family, size, low, high, shift=STEP)
        low, high = sorted((ALIKE * size, -ALIKE * size * (deviation.kind in _TWO_WAY)))
        seconds = answer.seconds or max(answer.least_seconds, _OPEN_ROWS * self._period)
        return _Rule(DISMISS, c, family, size, low, high, ALIKE * seconds, deviation.share / _MORE_CHANNELS)

    def _shifts(self, answers: Sequence[Feedback]) -> Iterator[_Rule]:
        """A missed fault counts twice within an hour of its time of day, since faults come back by the clock."""
        steps = np.zeros(24 + 1)  # the last is for any hour
        for answer in answers:
            steps += (answer.verdict == "missed") - (answer.verdict == "dismiss")
            if answer.verdict == "missed" and self._zone and answer.at is not None:
                hour = local_seconds(np.array([answer.at]), self._zone)[0] // HOUR % 24
                steps[(int(hour) + np.arange(-1, 2)) % 24] += 1
            steps = steps.clip(-MOST_STEPS, MOST_STEPS)
        yield _Rule(SHIFT, shift=STEP * steps[-1])
        yield from (_Rule(SHIFT, hour=hour, shift=STEP * steps[hour]) for hour in range(24) if steps[hour] != steps[-1])
