"""One training: which rows it is fitted to, which it is tested on, and the candidate that comes of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.catalogue.entries import Candidate, Family, Mark
from lkis_stream.detection.model import Model
from lkis_stream.learning.channels import chosen
from lkis_stream.learning.corpus import can_widen, corpus_of, living_channels, ready_channels, training_options
from lkis_stream.learning.fleet import Fleet
from lkis_stream.learning.history import OFFSET, STAMP, TIME, count_rows
from lkis_stream.learning.roster import SEEDED, Stream
from lkis_stream.learning.trial import Case, Verdict, judge
from lkis_stream.names import listing, plural
from lkis_stream.service.settings import LearnSettings
from lkis_stream.times import DAY
from lkis_stream.training.fleet import Corpus

NEW_CHANNELS = "channels"  # as the reason of a candidate
TEST_SHARE = 0.25
_TEST_SECONDS, _TEST_ROWS = 2 * DAY, (1_000, 5_000)
FEWEST_TEST_ROWS = 50


class Material(NamedTuple):
    """A stream's settled rows. Those from `start` to `cut` may be fitted, and the rest are for the backtest."""

    stream: Stream
    table: Floats
    start: int
    cut: int

    @classmethod
    def of(cls, stream: Stream, since: float | None, serving: Candidate | None) -> "Material":
        """`since` is the time from which rows count. The test leaves out what the model in service was fitted to."""
        assert stream.history
        table = stream.history.settled()
        start = 0 if since is None else _after(table, since)
        most = np.clip(_TEST_SECONDS / (stream.kind.family.period or DAY), *_TEST_ROWS)
        cut = len(table) - int(min(TEST_SHARE * (len(table) - start), most))
        if (mark := serving and serving.fitted.get(stream.name)) and mark.time is not None:
            cut = max(cut, _after(table, mark.time))
        return cls(stream, table, start, len(table) if serving and stream.partition == SEEDED else cut)

    @property
    def rows(self) -> int:
        return count_rows(self.table[self.start : self.cut])

    @property
    def is_testable(self) -> bool:
        return len(self.table) - self.cut >= FEWEST_TEST_ROWS

    @property
    def until(self) -> float | None:
        return _known(self.table[-1, TIME]) if len(self.table) else None

    def mark(self) -> Mark:
        last = self.table[self.cut - 1]
        return Mark(
            _known(last[TIME]),
            int(self.table[self.cut :, OFFSET].min(initial=last[OFFSET] + 1)),
            _known(last[STAMP]) or 0.0,
        )

    def case(self, fleet: Fleet) -> Case:
        samples = self.stream.kind.samples(np.zeros(len(self.table), np.int64), self.table)
        return Case(samples, fleet.muted(self.stream.name, self.table), self.cut)

    def left_out(self, fleet: Fleet, table: Floats) -> Bools:
        assert self.stream.history
        answers = fleet.shadow.answers_for(self.stream)
        return self.stream.history.in_incidents(table, answers) | fleet.muted(self.stream.name, table)


@dataclass(frozen=True)
class Job:
    family: Family
    reason: str
    material: Sequence[Material]
    incumbent: Model | None
    since: float | None = None
    lead: int = 0  # 1 if it has clearly more of these streams' past than the incumbent had, and −1 if less
    has_rival: bool = True  # not if the incumbent was trained with other settings

    def run(self, fleet: Fleet, settings: LearnSettings) -> tuple[Model | None, Verdict]:
        cases = [each.case(fleet) for each in self.material if each.is_testable]
        with_rows = [(each, each.table[each.start : each.cut]) for each in self.material]
        kind = self.material[0].stream.kind
        channels = chosen(living_channels(kind, [table for _, table in with_rows]), settings)
        corpus = corpus_of(kind, channels, [(each.stream.name, x, each.left_out(fleet, x)) for each, x in with_rows])
        model = corpus.train(options := training_options(settings, kind, self.incumbent), lambda stage, done: None)
        # A channel that the model in service has lately gained may be younger than the rows that are held back.
        streams = [each.stream for each in self.material]
        young = set(chosen(self.incumbent.channels, settings)) - set(channels) if self.incumbent else set()
        if can_widen(model) and (young_ones := ready_channels(kind, young, [each.table for each in self.material])):
            model = _latest(fleet, streams, young_ones).add_to(model, options)
        return model, judge(model, self.incumbent if self.has_rival else None, cases, self.lead)

    def candidate(self, model: Model | None, verdict: Verdict, now: float, settings: str) -> Candidate:
        return Candidate(
            family=self.family.name,
            created=now,
            reason=self.reason,
            accepted=verdict.accepted,
            verdict=verdict.text,
            model=model.id if model else None,
            rows=max(each.rows for each in self.material),
            since=self.since,
            until=max((each.until for each in self.material if each.until is not None), default=None),
            fitted={each.stream.name: each.mark() for each in self.material},
            settings=settings,
        )

    def __str__(self) -> str:
        rows, streams = sum(each.rows for each in self.material), [each.stream.name for each in self.material]
        return f"training on {plural(rows, 'row')} of {listing(streams, 3)} ({self.reason})"


@dataclass(frozen=True)
class Widening:
    """New channels join the model in service. That changes nothing for the others, so it needs no backtest."""

    family: Family
    streams: Sequence[Stream]
    channels: Sequence[str]
    incumbent: Model
    serving: Candidate
    reason = NEW_CHANNELS

    def run(self, fleet: Fleet, settings: LearnSettings) -> tuple[Model | None, Verdict]:
        options = training_options(settings, self.streams[0].kind, None)
        model = _latest(fleet, self.streams, self.channels).add_to(self.incumbent, options)
        return model, Verdict(True, f"Accepted: it also watches {listing(self.channels, 5)}.")

    def candidate(self, model: Model | None, verdict: Verdict, now: float, settings: str) -> Candidate:
        outcome = {"accepted": verdict.accepted, "verdict": verdict.text, "model": model.id if model else None}
        return msgspec.structs.replace(self.serving, created=now, reason=self.reason, **outcome)

    def __str__(self) -> str:
        return f"learning the new {'channel' if len(self.channels) == 1 else 'channels'} {listing(self.channels, 5)}"


def _latest(fleet: Fleet, streams: Sequence[Stream], channels: Sequence[str]) -> Corpus:
    """Also the rows of an open incident, which may be only that an old channel has gone."""
    tables = [(each.name, each.history.table()) for each in streams if each.history and not each.history.is_empty]
    return corpus_of(streams[0].kind, channels, [(name, table, fleet.muted(name, table)) for name, table in tables])


def _after(table: Floats, time: float) -> int:
    """Where the rows after this time begin. Rows without a time are a seed's, and count as before it."""
    earlier = np.flatnonzero(~(table[:, TIME] > time))
    return int(earlier[-1]) + 1 if len(earlier) else 0


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
