"""Turns an incident's record into what people are told: the channels responsible, and one sentence."""

import math
from collections.abc import Sequence

from lkis_stream.detection.engine.incidents import FIRED, PEAK, PHI, RECORD_FIELDS, SCORE, STARTED, TIME
from lkis_stream.detection.outcomes import KINDS, Blame, Resolution, Transition
from lkis_stream.names import tidy

MOST_BLAMED, LEAST_SHARE = 5, 0.1

# By the change.
RESOLUTIONS: tuple[Resolution | None, ...] = (None, "recovered", "new_normal", "superseded", "muted", "dismissed")
_PHRASES = {
    "spike": "jumped to {observed}, where {expected} was expected",
    "dip": "fell to {observed}, where {expected} was expected",
    "level shift": "has moved to {observed}, where {expected} was expected",
    "slow drift": "has drifted to {observed} from its usual {expected}",
    "stuck": "is stuck at {observed}",
    "noisier": "is noisier than usual, at {observed} where {expected} was expected",
    "unusual for this time": "is {observed}, where {expected} is usual at this time",
    "missed peak": "did not reach the peak that it usually has in these hours",
    "broken relation": "is {observed}, where its past and the other channels imply {expected}",
    "unusual shape": "moves in a way that the history does not show",
    "absent": "has no value, or is a counter that keeps starting again",
    "unusual": "is {observed}, where {expected} was expected",
}
_ENDINGS = {
    "recovered": "Back to normal: ",
    "new_normal": "Accepted as the new normal: ",
    "superseded": "Superseded by a new incident: ",
    "muted": "Muted: ",
    "dismissed": "Dismissed: ",
}
_UNWATCHED = "The new model does not watch this incident's channels, so it is not known whether the fault is over."


class Reporter:
    def __init__(
        self,
        channels: Sequence[str],
        is_rate: Sequence[bool],
        lowest: Sequence[float],
        period: float | None,
        always_blames: bool,
    ) -> None:
        """The values of a channel that `is_rate` are given for each second, or for each row without a period."""
        self._channels, self._always_blames = channels, always_blames
        self._lowest = [-math.inf if rate else least for rate, least in zip(is_rate, lowest, strict=True)]
        self.factors = [1 / period if rate and period else 1.0 for rate in is_rate]
        unit = "second" if period else "row"
        self._subjects = {
            name: f"the change of {tidy(name)} per {unit}" if rate else tidy(name)
            for name, rate in zip(channels, is_rate, strict=True)
        }

    def transition(
        self, row: int, slot: int, change: int | None, position: int, record: list[float], kinds: list[int]
    ) -> Transition:
        """`change` is None where no sample ended the incident."""
        parts, observed, expected = (record[RECORD_FIELDS + kind :: 3] for kind in range(3))
        total = sum(parts)
        ranked = sorted((c for c, part in enumerate(parts) if part > 0), key=lambda c: -parts[c])[:MOST_BLAMED]
        blamed = tuple(
            Blame(
                self._channels[c],
                observed[c] * self.factors[c],
                max(expected[c], self._lowest[c]) * self.factors[c],
                parts[c] / total,
                KINDS[kinds[c]],
            )
            for c in ranked[:1] + [c for c in ranked[1:] if parts[c] >= LEAST_SHARE * total]
        )
        resolution = None if change is None else RESOLUTIONS[change]
        if resolution == "recovered" and self._always_blames and not blamed:
            resolution = "evicted"  # they were channels of an earlier model
        return Transition(
            row=row,
            slot=slot,
            status="firing" if change == FIRED else "resolved",
            cause="anomaly",
            started_at=record[STARTED],
            opened_position=position,
            timestamp=record[TIME],
            score=record[SCORE],
            peak_score=record[PEAK],
            phi=record[PHI],
            channels=blamed,
            summary=self._summary(blamed, resolution, past=change != FIRED),
            resolution=resolution,
        )

    def _summary(self, blamed: tuple[Blame, ...], resolution: Resolution | None, past: bool) -> str:
        if resolution == "evicted":
            return _UNWATCHED
        text = "the stream is unusual"
        if blamed:
            observed, expected = _told_apart(blamed[0].observed, blamed[0].expected)
            phrase = _PHRASES[blamed[0].kind].format(observed=observed, expected=expected)
            if past:
                phrase = _in_the_past(phrase)
            text = f"{self._subjects[blamed[0].name]} {phrase}"
        if others := [tidy(blame.name) for blame in blamed[1:]]:
            text += f"; also involved: {', '.join(others)}"
        text = _ENDINGS.get(resolution or "", "") + text
        return f"T{text[1:]}." if text.startswith(("the change of", "the stream is")) else f"{text}."


def _in_the_past(phrase: str) -> str:
    verb, _, rest = phrase.replace("is a counter that keeps", "was a counter that kept").partition(" ")
    return f"{ {'is': 'was', 'has': 'had', 'moves': 'moved'}.get(verb, verb) } {rest}"


def _told_apart(observed: float, expected: float) -> tuple[str, str]:
    """With three digits, or with enough to show two of the difference."""
    size, gap = max(abs(observed), abs(expected)), abs(observed - expected)
    digits = min(max(3, 2 + math.ceil(math.log10(size / gap))), 12) if 0 < gap < math.inf else 3
    observed, expected = (float(f"{value:.{digits}g}") + 0.0 for value in (observed, expected))
    return f"{observed:,.12g}", f"{expected:,.12g}"
