"""What a model remembers about turning values into its rows, so that training and scoring agree."""

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.names import fold, listing, quote

# Before joining, NaN is a value that has not come, and this is one that came and is no good.
BAD = math.inf

# How a bucket sums up a channel. Models store these numbers.
MEAN, LAST, RAREST = range(3)

MAX_FILL = 255  # empty buckets in a row that are given the held values
MAX_WORDS = 16  # of one status
UNSEEN = 1000.0  # a word that the history never had is read as a number from here up, far from the known ones


class Rules(NamedTuple):
    """`Preparation` as the compiled loops take it."""

    period: float
    has_period: bool
    bucketed: bool
    may_bucket: bool  # a stream that turns out to be faster than the period
    fill: int
    hold: Floats
    reach: Floats
    summary: Ints


@dataclass(frozen=True, eq=False)
class Preparation:
    bucketed: bool  # every stream is put into buckets of the model's period
    fill: int  # the most empty buckets in a row that become rows
    hold: Floats  # (r,) seconds for which a value stands in for later ones that do not come
    reach: Floats  # (r,) a value this far from its bucket's mean is a spike, and stands for the bucket
    summary: Ints  # (r,) MEAN, LAST or RAREST
    missing: Floats  # (codes, r) numbers that mean "no value"; NaN where a code does not apply
    words: tuple[tuple[str, ...], ...]  # of each channel that is a status, the most common first

    @classmethod
    def plain(cls, channels: int) -> "Preparation":
        zeros = np.zeros(channels)
        return cls(False, 0, zeros, zeros + np.inf, zeros.astype(np.int64), np.empty((0, channels)), ((),) * channels)

    def sentences(self, channels: Sequence[str], period: float | None) -> list[str]:
        """For a model's verdict."""

        def named(chosen: Iterable[object]) -> str:
            return listing([name for name, is_chosen in zip(channels, chosen, strict=True) if is_chosen], 5)

        lines = []
        if self.bucketed:
            lines.append(f"Samples are put into buckets of {period:g} s, each of which gives its mean, or its spike.")
        if held := named(np.isinf(self.hold)):
            lines.append(f"Taken as sent on change, so that a value stands until the next: {held}.")
        lines += [
            f"{np.nanmax(codes):g} is read as a missing value in {named(~np.isnan(codes))}." for codes in self.missing
        ]
        for name, words in zip(channels, self.words, strict=True):
            if words:
                lines.append(
                    f"{quote(name)} is a status with the words {listing(words, MAX_WORDS)}; any other is an incident."
                )
        return lines

    def without_codes(self, values: Floats) -> Floats:
        for codes in self.missing:
            values = np.where(values == codes, BAD, values)
        return values


def rules_for(channels: int, period: float | None, preparation: Preparation | None = None) -> Rules:
    """Without a period, values that lie within about a second are joined."""
    own = preparation or Preparation.plain(channels)
    timed = bool(period)
    may_bucket = timed and preparation is not None
    return Rules(
        float(period or 1), timed, own.bucketed and timed, may_bucket, own.fill, own.hold, own.reach, own.summary
    )


def word_number(word: str, known: tuple[str, ...]) -> float:
    """The number that a status is scored as.

    >>> word_number("idle", ("ON", "IDLE")), word_number("FAULT", ("ON", "IDLE")) >= UNSEEN
    (1.0, True)
    """
    folded = fold(word)
    for number, candidate in enumerate(known):
        if fold(candidate) == folded:
            return float(number)
    return UNSEEN + zlib.crc32(folded.encode(errors="replace")) % 4096 / 4
