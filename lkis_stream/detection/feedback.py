"""What an operator has said about a stream. It is in the input's own terms, so it holds under any model."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, Protocol

import msgspec

from lkis_stream import globs, names

Verdict = Literal["dismiss", "confirm", "missed", "mute"]
MOST_ANSWERS = 32  # that a stream obeys: the latest ones


class Blamed(Protocol):
    """A channel of a transition or of an alarm event."""

    @property
    def name(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def observed(self) -> float | None: ...
    @property
    def expected(self) -> float | None: ...
    @property
    def share(self) -> float | None: ...


class Deviation(msgspec.Struct, frozen=True, array_like=True):
    channel: str  # a pattern, in a mute
    kind: str = "unusual"
    size: float = 0.0  # observed less expected, as an alarm gives them; 0 where there was no value
    share: float = 0.0  # of the blame


class Feedback(msgspec.Struct, frozen=True, omit_defaults=True):
    verdict: Verdict
    deviations: tuple[Deviation, ...] = ()
    seconds: float | None = None  # for which the incident lasted, or its rows without times. None if it was open.
    at: float | None = None  # when the incident opened or the fault was
    id: str = ""  # of the order that this came from
    given: float = 0.0  # and its time
    least_seconds: float = 0.0  # for which an open incident had lasted

    @property
    def key(self) -> tuple[str, float]:
        return self.id, self.given

    def completed(self, channels: Iterable[Blamed], seconds: float) -> "Feedback":
        """With what only the stream knows of the incident."""
        deviations = tuple(dict.fromkeys(self.deviations + deviations_of(channels)))
        return msgspec.structs.replace(self, deviations=deviations, least_seconds=float(seconds))


def channels_named(pattern: str, channels: Sequence[str]) -> list[int]:
    return names.matches(pattern, channels) or [c for c, name in enumerate(channels) if globs.matches(pattern, name)]


def deviations_of(channels: Iterable[Blamed]) -> tuple[Deviation, ...]:
    deviations = []
    for blame in channels:
        size = math.nan if blame.observed is None or blame.expected is None else blame.observed - blame.expected
        numbers = (float(each) if math.isfinite(each) else 0.0 for each in (size, blame.share or 0))
        deviations.append(Deviation(blame.name, blame.kind, *numbers))
    return tuple(dict.fromkeys(deviations))
