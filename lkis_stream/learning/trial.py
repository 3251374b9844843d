"""The backtest of a candidate beside the model in service, on recent rows that neither was fitted to.

The model in service takes each stream up to those rows. There the candidate takes over a copy, as it would in the
daemon, so whatever the swap itself causes counts against it.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.detection.engine.adaptive.alarms import CALM_ROWS
from lkis_stream.detection.model import Model
from lkis_stream.learning.faults import FAULT_ROWS, fault_sizes, with_faults
from lkis_stream.names import listing, loose, plural
from lkis_stream.pipeline.pipeline import Pipeline, Samples, Step
from lkis_stream.pipeline.routing import Router

STEPS = (1, 8)  # ahead, at which forecasts are compared
_RUN_UP_ROWS = 20_000
_PLACES = 12  # at which faults are injected
_CLIP = 0.995  # errors above this quantile are faults, which no model should be praised for following
_TRIFLE = 0.2  # of the errors with those. A channel that is nearly always idle is not judged by its idle rows.

_SAME_TIME_IN_ALARM = 0.05
_CHANCE = 1.5  # standard deviations of a count
_DRIFTING_ERROR = 1.5
_MOST_TIME_IN_ALARM = 0.5  # of a first model


class Margins(NamedTuple):
    """By which a model may fall short of its rival, and still count as no worse."""

    forecast: float  # a share of the errors
    caught: float  # and of the injected faults


# A model that has seen more takes more for usual, and one short test cannot show what it gains by that.
_AMONG_EQUALS, _KNOWING_MORE = Margins(0.02, 0.15), Margins(0.2, 0.5)


class Case(NamedTuple):
    """One stream. Its samples are numbered in their `positions`, and those from `cut` on are the test."""

    samples: Samples
    muted: Bools
    cut: int


class Verdict(NamedTuple):
    accepted: bool
    text: str


@dataclass
class Showing:
    """How one model did."""

    rows: int = 0
    incidents: int = 0
    rows_in_alarm: int = 0
    injected: int = 0
    caught: int = 0
    blamed: Counter[str] = field(default_factory=Counter)  # incidents, by their first channel
    errors: list[dict[str, Floats]] = field(default_factory=list)  # for each case and channel: (STEPS, rows)
    surprise: list[float] = field(default_factory=list)  # errors against those of the model's own history

    @property
    def time_in_alarm(self) -> float:
        return self.rows_in_alarm / max(self.rows, 1)


class Run:
    """One stream under one model."""

    def __init__(self, model: Model, case: Case, snapshot: bytes = b"") -> None:
        router, self._case = Router(max(STEPS)), case
        self._pipeline = Pipeline(router)
        self._pipeline.add("", router.install("", model, ""))
        if snapshot:
            self._pipeline.restore(0, snapshot)

    def snapshot(self) -> bytes:
        return self._pipeline.snapshot(0)

    def score(self, rows: slice, values: Floats | None = None) -> list[Step]:
        everything, muted, _ = self._case
        samples = everything.take(rows)
        samples = samples if values is None else samples._replace(values=values)
        return list(self._pipeline.score(samples, muted=lambda _, __, at: muted[everything.positions.searchsorted(at)]))

    def catches(self, rows: slice, values: Floats) -> bool:
        """It leaves no trace."""
        before = self.snapshot()
        caught = openings(self.score(rows, values)) > 0
        self._pipeline.restore(0, before)
        return caught


def judge(candidate: Model, incumbent: Model | None, cases: Sequence[Case], lead: int = 0) -> Verdict:
    """The model that has seen more history wins unless it is plainly worse: the candidate, if `lead` is 1.

    With −1 it is the incumbent, and with 0 neither.
    """
    new, old = Showing(), Showing()
    for case in cases:
        run = Run(incumbent or candidate, case)
        run.score(slice(max(case.cut - _RUN_UP_ROWS, 0), case.cut))
        _test(Run(candidate, case, run.snapshot()), case, candidate, new)
        if incumbent:
            _test(run, case, candidate, old)
    if not incumbent:
        return _admit(new)
    drops_channels = bool(set(map(loose, incumbent.channels)) - set(map(loose, candidate.channels)))
    return _compare(new, old, lead, drops_channels)


def openings(steps: Sequence[Step]) -> int:
    return sum(change.status == "firing" for step in steps for change in step.scored.transitions)


def forecast_errors(steps: Sequence[Step]) -> Floats:
    """(channels, STEPS, rows), by the row that was forecast. NaN where there is none, or it was left out or muted."""
    values = np.concatenate([step.samples.values for step in steps])
    forecasts = np.concatenate([step.scored.forecast for step in steps])
    plain = np.concatenate([step.scored.accepted & ~step.scored.muted for step in steps])
    errors = np.full((values.shape[1], len(STEPS), len(values)), np.nan)
    for place, ahead in enumerate(STEPS):
        errors[:, place, ahead:] = np.abs(values[ahead:] - forecasts[:-ahead, ahead - 1]).T
    return np.where(plain, errors, np.nan)


def error_ratio(new: Floats, old: Floats) -> float:
    """Of the root mean square errors in one channel, as a logarithm. NaN if there is nothing to compare."""
    ratios = []
    for own, other in zip(new, old, strict=True):
        if len(own) == len(other):  # or the two make different rows of the samples
            own, other = np.where(np.isnan(other), np.nan, own), np.where(np.isnan(own), np.nan, other)
        own, other = own[np.isfinite(own)], other[np.isfinite(other)]
        if len(own) and len(other) and (own.any() or other.any()):
            most = max(np.quantile(own, _CLIP), np.quantile(other, _CLIP))
            trifle = _TRIFLE**2 * min(np.mean(own**2), np.mean(other**2)) + 1e-300
            sizes = [np.mean(np.minimum(errors, most) ** 2) + trifle for errors in (own, other)]
            ratios.append((math.log(sizes[0]) - math.log(sizes[1])) / 2)
    # One channel that hardly moves must not outvote the rest.
    return float(np.clip(np.mean(ratios), -1, 1)) if ratios else math.nan


def _test(run: Run, case: Case, candidate: Model, showing: Showing) -> None:
    samples, muted, cut = case
    counters = set(candidate.counters)
    is_counter = [name in counters for name in samples.channels]
    sizes = fault_sizes(samples.values[cut:], is_counter)
    watched = set(map(loose, candidate.channels)) - set(map(loose, samples.statuses))
    usable, count = np.isfinite(sizes) & [loose(name) in watched for name in samples.channels], len(muted)
    moves = usable & (np.fmax.reduce(samples.values[cut:]) > np.fmin.reduce(samples.values[cut:]))
    channels = np.flatnonzero(moves if moves.any() else usable)
    edges = np.unique(np.linspace(cut, count, _PLACES + 2).astype(int)).tolist()
    steps = []
    for place, (start, stop) in enumerate(pairwise(edges)):
        rows = slice(start, start + FAULT_ROWS)
        if place and len(channels) and not muted[rows].any():
            c = channels[place * len(channels) // _PLACES - 1 if len(channels) > _PLACES else place % len(channels)]
            for values in with_faults(samples.values[rows], c, sizes[c], is_counter[c], place):
                showing.injected += 1
                showing.caught += run.catches(rows, values)
        steps += run.score(slice(start, stop))
    showing.errors.append(dict(zip(steps[0].samples.channels, forecast_errors(steps), strict=True)) if steps else {})
    showing.incidents += openings(steps)
    for step in steps:
        opened = (each for each in step.scored.transitions if each.status == "firing" and each.channels)
        showing.blamed.update(each.channels[0].name for each in opened)
        showing.rows += int(np.sum(~step.scored.muted))
        showing.rows_in_alarm += int(step.scored.alarm.sum())
        showing.surprise += step.scored.error[np.isfinite(step.scored.error) & ~step.scored.muted].tolist()


def _admit(new: Showing) -> Verdict:
    facts = (
        f"On {new.rows:,} later rows it opened {plural(new.incidents, 'incident')}, was in alarm for "
        f"{new.time_in_alarm:.0%} of the time, and caught {new.caught} of {new.injected} injected faults."
    )
    if new.time_in_alarm > _MOST_TIME_IN_ALARM:
        culprits = listing([name for name, _ in new.blamed.most_common()], 5)
        remedy = "If the machine was faulty then, mute that time; if not, name the channels under learn.ignore."
        return Verdict(False, f"Rejected: it is mostly in alarm, because of {culprits}. {facts} {remedy}")
    if new.injected and not new.caught:
        return Verdict(False, f"Rejected: it catches nothing. {facts}")
    return Verdict(True, f"Accepted without a rival. {facts}")


def _compare(new: Showing, old: Showing, lead: int, drops_channels: bool) -> Verdict:
    pairs = zip(new.errors, old.errors, strict=True)
    logs = [error_ratio(one[name], other[name]) for one, other in pairs for name in one if name in other]
    known = [each for each in logs if not math.isnan(each)]
    change = math.exp(np.mean(known)) - 1 if known else 0.0
    drifts = [bool(each.surprise) and np.median(each.surprise) > _DRIFTING_ERROR for each in (new, old)]
    own, rivals = (_KNOWING_MORE if side > 0 else _AMONG_EQUALS for side in (lead, -lead))
    better = {
        "it forecasts better": change < -rivals.forecast,
        "it opens fewer incidents": new.incidents < old.incidents and lead >= 0,
        "it catches more faults": (1 - rivals.caught) * new.caught > old.caught,
        "the model in service has drifted": drifts == [False, True],
        "it leaves out channels that have gone": drops_channels,
        "it has seen more history": lead > 0,
    }
    # Without labels, real faults count as false incidents. A model that catches more must find more of those too.
    keenness = max((new.caught + 1) / (old.caught + 1), 1)
    expected = keenness * (old.incidents + keenness - 1)
    by_chance = _CHANCE * math.sqrt(expected + 1) * any(better.values())
    # Even the briefest incident waits for calm rows, and must not count against the candidate twice.
    waiting = CALM_ROWS * max(new.incidents - old.incidents, 0) / max(new.rows, 1)
    worse = {
        "it forecasts worse": change > own.forecast,
        "it opens more incidents": new.incidents > expected + by_chance,
        "it is longer in alarm": new.time_in_alarm - waiting > keenness * (old.time_in_alarm + _SAME_TIME_IN_ALARM),
        "it misses more faults": new.caught < (1 - own.caught) * old.caught,
    }
    against, in_favour = ([text for text, holds in reasons.items() if holds] for reasons in (worse, better))
    accepted = bool(in_favour) and not against
    why = " and ".join(in_favour if accepted else against or ["it is no better"])
    if worse["it opens more incidents"]:
        why += f", mostly on {listing([name for name, _ in new.blamed.most_common(3)])}"
    return Verdict(
        accepted,
        f"{'Accepted' if accepted else 'Rejected'}: {why}. On {new.rows:,} recent rows its forecast errors were "
        f"{abs(change):.0%} {'larger' if change > 0 else 'smaller'}, it opened {plural(new.incidents, 'incident')} "
        f"against {old.incidents}, and it caught {new.caught} of {new.injected} injected faults against {old.caught}.",
    )
