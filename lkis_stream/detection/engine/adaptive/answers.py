"""Marks in each row's readings what the operator's answers mean for them."""

import math

import numpy as np

from lkis_stream.arrays import Floats, Record
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.rules import ANY_HOUR, CONFIRM, FIRST_SIZELESS, MUTE, SHIFT, action_on
from lkis_stream.kernels.jit import inlined


@inlined
def recall(rules: np.ndarray, channels: np.ndarray, readings: np.ndarray, values: Floats, hour: int) -> None:
    """Before the row is measured."""
    shift = 0.0
    for rule in rules:
        if rule.action == SHIFT and (rule.hour == ANY_HOUR or rule.hour == hour):
            shift = rule.shift
    for reading in readings:
        reading.shift, reading.first_confirmed = shift, SIGNAL_COUNT
    for rule in rules:
        if rule.action != CONFIRM:
            continue
        channel, reading = channels[rule.channel], readings[rule.channel]
        deviation = values[rule.channel] - channel.centre - channel.scale * reading.expected
        if action_on(rules, rule.channel, rule.family, deviation, 0.0, 1.0) != CONFIRM:
            continue
        if rule.family >= FIRST_SIZELESS:
            reading.first_confirmed = min(reading.first_confirmed, signals.STUCK)
        # A fault may be plain for another reason, and its size an everyday one.
        elif abs(deviation) > channel.scale * math.exp(channel.upper[signals.RESIDUAL]):
            reading.shift, reading.first_confirmed = max(shift, 0.0) + rule.shift, 0


@inlined
def shows_confirmed(channel: Record, reading: Record) -> bool:
    """Whether the measured row is like a confirmed fault in this channel."""
    is_raised = reading.first_confirmed == 0
    for s in range(int(reading.first_confirmed), SIGNAL_COUNT):
        is_raised |= reading.log_size[s] > channel.upper[s]
    return bool(is_raised)


@inlined
def silence(rules: np.ndarray, facts: np.ndarray, channels: np.ndarray, readings: np.ndarray) -> None:
    """After it is measured. A muted channel has no value, which must not count as a fault or be learned as usual."""
    for rule in rules:
        if rule.action == MUTE:
            reading = readings[rule.channel]
            signals.forget_rows(facts[rule.channel], channels[rule.channel])
            for s in range(SIGNAL_COUNT):
                reading.input[s], reading.size[s], reading.log_size[s] = math.nan, 0, signals.UNKNOWN
