"""One training: which rows it is fitted to, which it is tested on, and the candidate that comes of it."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.catalogue.entries import Candidate, Family, Mark
from lkis_stream.detection.model import Model
from lkis_stream.errors import LkisError
from lkis_stream.formats.history import Rows
from lkis_stream.learning.fleet import SEEDED, Fleet, Stream
from lkis_stream.learning.history import NUMBER, OFFSET, STAMP, TIME, VALUES, count_rows
from lkis_stream.learning.trial import Case, Verdict, judge
from lkis_stream.times import DAY
from lkis_stream.training.fleet import Corpus

logger = logging.getLogger(__name__)

_TEST_SHARE = 0.25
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
        most = np.clip(_TEST_SECONDS / (stream.kind.period or DAY), *_TEST_ROWS)
        cut = len(table) - int(min(_TEST_SHARE * (len(table) - start), most))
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
        samples = fleet.samples(self.stream.kind, np.zeros(len(self.table), np.int64), self.table)
        return Case(samples, fleet.muted(self.stream.name, self.table), self.cut)

    def left_out(self, fleet: Fleet, table: Floats) -> Bools:
        assert self.stream.history
        return self.stream.history.in_incidents(table) | fleet.muted(self.stream.name, table)


@dataclass(frozen=True)
class Job:
    family: Family
    reason: str
    material: Sequence[Material]
    incumbent: Model | None
    since: float | None = None
    leaves_kind: bool = False  # the incumbent is a shared model

    def run(self, fleet: Fleet, options: Mapping[str, Any]) -> tuple[Model | None, Verdict]:
        cases = [each.case(fleet) for each in self.material if each.is_testable]
        try:
            model = self._corpus(fleet).train(dict(options), lambda stage, done: None)
            return model, judge(model, self.incumbent, cases, self.leaves_kind)
        except LkisError as error:
            return None, Verdict(False, f"Rejected: training failed: {error}.")
        except (ArithmeticError, ValueError, LookupError, RuntimeError, MemoryError) as error:
            # One family's odd data must not keep the learner from all the others.
            logger.exception("training for %s failed", self.family.name)
            return None, Verdict(False, f"Rejected: training failed: {type(error).__name__}: {error}.")

    def candidate(self, model: Model | None, verdict: Verdict, now: float) -> Candidate:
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
        )

    def _corpus(self, fleet: Fleet) -> Corpus:
        kind, tables = self.material[0].stream.kind, [each.table[each.start : each.cut] for each in self.material]
        # A sensor that has been removed is not asked for any longer.
        present = np.flatnonzero(np.any([np.isfinite(table[:, VALUES:]).any(axis=0) for table in tables], axis=0))
        episodes = []
        for each, table in zip(self.material, tables, strict=True):
            numbers = table[:, NUMBER].astype(np.int64)
            times = table[:, TIME].copy() if kind.timed else np.full(len(table), np.nan)
            rows = Rows(numbers, 0 * numbers, times, table[:, VALUES + present], each.left_out(fleet, table))
            episodes.append((each.stream.name, rows))
        channels = tuple(kind.channels[column] for column in present)
        return Corpus(channels, episodes, True, statuses=frozenset(kind.statuses), words=fleet.words(kind))


def _after(table: Floats, time: float) -> int:
    """Where the rows after this time begin. Rows without a time are a seed's, and count as before it."""
    earlier = np.flatnonzero(~(table[:, TIME] > time))
    return int(earlier[-1]) + 1 if len(earlier) else 0


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
