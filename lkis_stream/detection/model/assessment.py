"""What training found out about a model, and what that means in plain words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.names import listing, plural
from lkis_stream.preparation.counters import COUNTER, GROWTH
from lkis_stream.times import format_duration

_DAY = 86_400.0
_WEAK_SKILL = 0.05


@dataclass(frozen=True)
class Assessment:
    """All from rows that were held out from the network that scored them."""

    rows: int
    episodes: int
    calibration_rows: int
    incidents_per_sample: float  # the false-alarm budget
    suspect_stretches: int  # left out as anomalies
    constant_channels: tuple[str, ...]
    skill_steps: tuple[int, ...]
    skill: tuple[float, ...]  # 1 − error / error of repeating the last value, at each of those steps
    usual_error: float  # mean of the error signal
    band: Floats  # (2, steps, r) the 5% and 95% quantiles of observed − forecast, in input units

    def forecast_sentence(self) -> str:
        if not self.skill:
            return "Forecast skill is unknown: nothing in the held-out rows changes."
        parts = [
            f"{abs(skill):.0%} {'smaller' if skill >= 0 else 'larger'} at {step} step{'s' * (step > 1)}"
            for step, skill in zip(self.skill_steps, self.skill, strict=True)
        ]
        return f"Against repeating the last value, forecast errors are {' and '.join(parts)}."

    def budget_sentence(self, period: float | None) -> str:
        samples = 1 / self.incidents_per_sample
        sentence = f"On data like the history, expect at most about one false alarm in {samples:,.0f} samples"
        if period is None:
            return f"{sentence} of a stream."
        days = samples * period / _DAY
        return f"{sentence} of a stream: " + (f"one in {days:,.1f} days." if days >= 1 else f"{1 / days:,.1f} a day.")

    def warnings(self) -> list[str]:
        found = []
        if self.calibration_rows * self.incidents_per_sample < 0.5:
            found.append(
                f"The threshold rests on {self.calibration_rows:,} rows and is extrapolated, so that rate is rough. "
                "Anything normal that the history lacks, such as a night or a weekend, can raise an alarm."
            )
        if self.skill and max(self.skill) < _WEAK_SKILL:
            found.append(
                "The data is hardly predictable. Jumps, noise and unusual levels are caught; subtle changes may not be."
            )
        if self.suspect_stretches:
            found.append(
                f"{self.suspect_stretches:,} stretch(es) of the history looked anomalous and were left out. The like "
                "will raise an alarm; if they are normal, train with --no-screen (screen=False)."
            )
        if self.constant_channels:
            found.append(
                f"{listing(self.constant_channels)} never changed in the history, so any change but a trifle raises "
                "an alarm. Set a smallest deviation (min_deviation) to allow some."
            )
        return found


def grouping_sentence(members: Ints, channels: int) -> str:
    return (
        f"{plural(members.size, 'channel')} are forecast together with related ones, in {plural(len(members), 'group')}"
        f", and {channels - members.size:,} by their own past alone."
    )


def tolerance_sentences(tolerance: Floats) -> list[str]:
    erratic, mute = int(np.sum((tolerance > 0) & np.isfinite(tolerance))), int(np.isinf(tolerance).sum())
    return [
        *[f"Only a large and lasting deviation counts in {plural(erratic, 'erratic channel')}."] * bool(erratic),
        *[f"The history is too short to judge {plural(mute, 'channel')} that hardly moved in it."] * bool(mute),
    ]


def adaptation_sentences(adaptation: Adaptation, channels: Sequence[str], period: float | None) -> list[str]:
    """How the channels are read, what the calendar holds, and when a change is accepted."""
    found = []
    for mask, sentence in (
        (adaptation.readings == COUNTER, "Read as counters, by their rate: {}."),
        (adaptation.readings == GROWTH, "Read by their rate of change, since they grow or shrink steadily: {}."),
        (adaptation.facts["differs"] > 0, "The streams differ in {}, so each learns its own level and scale."),
    ):
        if mask.any():
            found.append(sentence.format(listing(list(compress(channels, mask)))))
    calendar, policy = adaptation.calendar, adaptation.policy
    if patterns := [name for name, table in (("daily", calendar.daily), ("weekly", calendar.weekly)) if len(table)]:
        found.append(f"The history shows a {' and a '.join(patterns)} pattern, read in {adaptation.timezone} time.")
    if math.isinf(policy.accept_rows):
        return [*found, "A lasting change stays an open incident."]
    by_time = policy.accept_seconds and policy.accept_seconds >= policy.accept_rows * (period or 0)
    wait = format_duration(policy.accept_seconds) if by_time else f"{policy.accept_rows:,.0f} rows"
    return [*found, f"A change that lasts for {wait} is accepted as the new normal."]
