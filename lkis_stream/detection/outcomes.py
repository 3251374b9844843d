"""What the engine reports about a batch of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Floats, Ints, Singles
from lkis_stream.detection.feedback import Feedback
from lkis_stream.preparation.counters import Rates


class Flag(IntFlag):
    """What was unusual about the arrival of a sample."""

    REPEATED = 1  # left out: the stream already has this sample
    LATE = 2  # left out: older than the stream's newest sample
    BRIDGED = 4  # a short gap before it was filled in
    RESTARTED = 8  # a long gap or a clock jump before it began a new warm-up
    MISSING = 16  # at least one channel had no usable value and was filled in
    OFF_RATE = 32  # the stream runs at another rate than the model
    OWN_LEVEL = 64  # the stream began unlike the history, and is learning its own level and scale
    MUTED = 128  # it is scored, but opens no incident and teaches nothing


LEFT_OUT = Flag.REPEATED | Flag.LATE


Resolution = Literal["recovered", "new_normal", "superseded", "muted", "dismissed", "evicted"]
# What is wrong with a channel. A model that does not adapt to its streams can only say "unusual".
KINDS = (
    "spike",
    "dip",
    "level shift",
    "slow drift",
    "stuck",
    "noisier",
    "unusual for this time",
    "missed peak",
    "broken relation",
    "unusual shape",
    "unusual",
    "absent",
)


@dataclass(frozen=True)
class Blame:
    """One channel's part in an incident. Values are in input units; shares add up to at most 1."""

    name: str
    observed: float
    expected: float
    share: float
    kind: str = "unusual"  # one of KINDS


@dataclass(frozen=True)
class Transition:
    """An incident opening or resolving."""

    row: int  # index into the batch; -1 where no sample caused it
    slot: int
    status: Literal["firing", "resolved"]
    cause: str
    started_at: float  # time of the sample that opened it, NaN if that had none
    opened_position: int  # position of that sample
    timestamp: float
    score: float
    peak_score: float
    phi: float
    channels: tuple[Blame, ...]
    summary: str = ""  # one plain sentence
    resolution: Resolution | None = None  # how a sample ended the incident


class Answered(NamedTuple):
    """What the simulated operator of a backtest said, after which row."""

    row: int
    answer: Feedback


@dataclass(frozen=True)
class Band:
    """What makes the 90% intervals of a batch's forecasts."""

    lower: Floats  # (steps, r) offsets where the noise is as usual
    upper: Floats
    lowest: Floats  # (r,) 0 for a channel that cannot be negative, else −∞
    factors: Singles | None = None  # (n, 2, r) on the offsets, for each sample's expected row and for its forecast
    judged: Floats | None = None  # (n, 2, r) what an incident judged a blamed channel against; elsewhere NaN

    def end(self, side: int, centre: Floats) -> Floats:
        """The lower (0) or upper (1) end around expected rows (n, r) or forecasts (n, horizon, r)."""
        ahead = centre.ndim == 3
        offsets = (self.lower, self.upper)[side][slice(centre.shape[1]) if ahead else 0]
        if self.factors is not None:
            offsets = offsets * (self.factors[:, 1:] if ahead else self.factors[:, 0])
        return np.maximum(centre + offsets, self.lowest)


@dataclass(frozen=True)
class Scored:
    """One row per input sample. Numbers are NaN for samples left out, and all but the score in warm-up."""

    flags: NDArray[np.uint8]  # (n,) bits of Flag
    score: Floats  # (n,) 1.0 is the alarm threshold
    phi: Floats  # (n,) |φ| of the fastest-decaying mode
    alarm: Bools  # (n,) an incident is open after this sample
    expected: Floats  # (n, r) what the model predicted for this sample, one step earlier
    error: Floats  # (n,) size of the one-step error; about 1 on data like the history
    forecast: Floats  # (n, horizon, r); [t, h-1] predicts the sample h steps after t
    transitions: list[Transition]  # in row order
    drift: Bools  # (n,) the model no longer fits the stream
    band: Band
    leading: Ints | None = None  # (n,) the channel that came nearest to an alarm, or −1
    rates: Rates | None = None  # if the model reads some channels as their change
    answers: list[Answered] = field(default_factory=list)

    @cached_property
    def expected_lower(self) -> Floats:
        """(n, r): the lower end of the 90% band around `expected`."""
        return self.band.end(0, self.expected)

    @cached_property
    def expected_upper(self) -> Floats:
        return self.band.end(1, self.expected)

    @cached_property
    def normal_range(self) -> tuple[Floats, Floats]:
        """The band around `expected`, or for a blamed channel the one around what its incident says was expected.

        A forecast soon follows a lasting fault, so its band would show nothing wrong.
        """
        if (judged := self.band.judged) is None:
            return self.expected_lower, self.expected_upper
        lower, upper = np.maximum(judged, self.band.lowest).transpose(1, 0, 2)
        is_blamed = ~np.isnan(lower)
        return np.where(is_blamed, lower, self.expected_lower), np.where(is_blamed, upper, self.expected_upper)

    def leading_names(self, channels: Sequence[str], rows: slice | Bools = slice(None)) -> list[str | None]:
        leading = np.full(len(self.score), -1) if self.leading is None else self.leading
        return list(np.array([*channels, None], object)[leading[rows]].tolist())

    @property
    def muted(self) -> Bools:
        return (self.flags & int(Flag.MUTED)) != 0

    @property
    def accepted(self) -> Bools:
        """False for repeated and late samples, which change no state."""
        return (self.flags & int(LEFT_OUT)) == 0
