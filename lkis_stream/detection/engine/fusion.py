"""Fuses the Koopman model's measures over several time scales, on the scale that the history set."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.outcomes import Flag
from lkis_stream.detection.profile import ERROR
from lkis_stream.kernels.jit import inlined, kernel

# An average may stay at most RELEASE times as high as the last few samples, so it lets go once a fault has passed.
RELEASE = 2.5
_RECENT_RATE = 0.4
_LARGEST_SIGNAL = 1e12
_RESTARTED = int(Flag.RESTARTED)


@dataclass(frozen=True)
class Scoring:
    """A set of moving root mean squares, each of one measure at one time scale.

    Each has an excess over its `centre`, and ‖joint·excess‖ is the severity. In a frozen model that is the score,
    unless an average whose alone·excess reaches 1 lifts it to the threshold by itself.
    """

    signal: Ints  # index into MEASURES
    span: Floats  # in rows
    usual: Floats  # the signal's root mean square on normal data
    centre: Floats
    joint: Floats
    alone: Floats

    def block(self) -> Block:
        return Block("averages", np.float64, (len(self.signal), 2))

    def new_state(self, slots: int) -> Floats:
        """(slots, averages, 2): the average and the recent mean square, as differences from usual²."""
        return np.zeros((slots, len(self.signal), 2))

    def averages(self, state: Floats, slots: Ints, flags: NDArray[np.uint8], signals: Floats) -> Floats:
        """(n, averages), NaN for samples that bring no evidence. Updates `state`."""
        averages = np.full((len(slots), len(self.signal)), np.nan)
        _smooth(self.signal, 2 / (self.span + 1), self.usual, state, slots, flags, signals, averages)
        return averages

    def score(self, averages: Floats) -> Floats:
        score = np.empty(len(averages))
        _fuse(self.centre, self.joint, self.alone, averages, score)
        return score


@kernel
def _smooth(
    signal: Ints,
    rate: Floats,
    usual: Floats,
    state: Floats,
    slots: Ints,
    flags: NDArray[np.uint8],
    signals: Floats,
    averages: Floats,
) -> None:
    for sample in range(len(slots)):
        smooth(signal, rate, usual, state[slots[sample]], flags[sample], signals[sample], averages[sample])


@inlined
def smooth(
    signal: Ints, rate: Floats, usual: Floats, stream: Floats, flags: int, measures: Floats, averages: Floats
) -> None:
    """Move one stream's averages on by one sample. Leaves `averages` alone if that brings no evidence."""
    for index in range(len(signal)):
        if flags & _RESTARTED:
            stream[index, 0] = stream[index, 1] = 0
        if math.isnan(measures[ERROR]):
            continue
        base, value = usual[index] ** 2, measures[signal[index]]
        news = 0.0 if math.isnan(value) else min(value, _LARGEST_SIGNAL) ** 2 - base
        recent = (1 - _RECENT_RATE) * stream[index, 1] + _RECENT_RATE * news
        average = (1 - rate[index]) * stream[index, 0] + rate[index] * news
        average = min(average, RELEASE**2 * (max(recent, 0) + base) - base)
        stream[index, 0], stream[index, 1] = average, recent
        averages[index] = math.sqrt(max(average + base, 0))


@inlined
def severity(centre: Floats, joint: Floats, averages: Floats) -> float:
    """‖joint·excess‖: how far the averages lie from the history's, so that weak evidence adds up."""
    together = 0.0
    for index in range(len(centre)):
        together += (joint[index] * max(averages[index] - centre[index], 0)) ** 2
    return math.sqrt(together)


@kernel
def _fuse(centre: Floats, joint: Floats, alone: Floats, averages: Floats, score: Floats) -> None:
    for sample in range(len(averages)):
        together, strongest = severity(centre, joint, averages[sample]), 0.0
        for index in range(len(centre)):
            strongest = max(strongest, alone[index] * max(averages[sample, index] - centre[index], 0))
        # Little effect below the threshold and slow growth above it leave the ranking to the joint evidence.
        strongest = strongest**3 if strongest < 1 else 1 + 0.1 * math.log(strongest)
        score[sample] = math.nan if math.isnan(averages[sample, 0]) else max(together, strongest)
