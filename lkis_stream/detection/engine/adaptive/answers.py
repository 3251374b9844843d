"""Marks in each row's readings what the operator's answers mean for them."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Record
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.rules import CONFIRM, EVERY_CHANNEL, FIRST_SIZELESS, MUTE, SHIFT, action_on
from lkis_stream.kernels.jit import inlined


@inlined
def recall(rules: np.ndarray, channels: np.ndarray, readings: np.ndarray, values: Floats) -> None:
    """Before the row is measured."""
    for rule in rules:
        if rule.action == SHIFT:
            for c in range(len(channels)):
                if rule.channel == EVERY_CHANNEL or rule.channel == c:
                    readings[c].shift += rule.size
        elif rule.action == CONFIRM:
            channel, reading = channels[rule.channel], readings[rule.channel]
            deviation = values[rule.channel] - channel.centre - channel.scale * reading.expected
            if rule.family >= FIRST_SIZELESS:
                reading.first_confirmed = min(reading.first_confirmed, signals.STUCK)
            elif (
                abs(deviation) > channel.scale * math.exp(channel.upper[signals.RESIDUAL])
                and action_on(rules, rule.channel, rule.family, deviation, 0.0) == CONFIRM
            ):
                reading.first_confirmed = 0


@inlined
def silence(rules: np.ndarray, facts: np.ndarray, channels: np.ndarray, readings: np.ndarray) -> None:
    """After it. A muted channel has no value, which must not count as a fault or be learned as usual either."""
    for rule in rules:
        if rule.action == MUTE:
            signals.forget_rows(facts[rule.channel], channels[rule.channel])
            _blank(readings[rule.channel])


@inlined
def _blank(reading: Record) -> None:
    for s in range(SIGNAL_COUNT):
        reading.input[s], reading.size[s], reading.log_size[s] = math.nan, 0, signals.UNKNOWN
