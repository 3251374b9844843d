"""Says why streams have no model, and what would help."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.entries import Cause, Waiting
from lkis_stream.learning.fleet import Fleet
from lkis_stream.learning.history import TIME, count_rows
from lkis_stream.learning.kind import Kind
from lkis_stream.learning.planner import Planner
from lkis_stream.learning.recognition import Problem
from lkis_stream.learning.roster import SEEDED
from lkis_stream.names import listing
from lkis_stream.service.settings import LearnSettings
from lkis_stream.times import DAY

logger = logging.getLogger(__name__)

_MOST_CAUSES = 20
_MANY_KEYS, _KEY_SECONDS = 100, 30.0
_RECENT_SECONDS = 600.0
_UNLEARNABLE = logging.WARNING, "nothing can be learned of %s: %s", "unlearnable"
_LOG_LINES = {
    "collecting": (logging.INFO, "no model yet for %s: %s", "learning"),
    "rejected": (logging.WARNING, "no model yet for %s: %s", "learning"),
}
_NEW_KEYS = Problem(
    "changing_key",
    "each has sent a single record. If the key is new in every record, set input.stream to the field that names the "
    "machine, or give the producer a fixed key",
)


class Waits:
    def __init__(self, settings: LearnSettings, fleet: Fleet, planner: Planner, catalogue: Catalogue) -> None:
        self._settings, self._fleet, self._planner, self._catalogue = settings, fleet, planner, catalogue
        self._collecting = Problem("collecting", f"a first model needs {settings.min_rows:,} rows of one stream")
        self._said: set[Problem] = set()

    def survey(self, now: float) -> tuple[list[Waiting], tuple[Cause, ...]]:
        """The streams without a model, and the causes with the most streams. Each new cause is logged."""
        by_problem: defaultdict[Problem, list[Waiting]] = defaultdict(list)
        for problem, waiting in (*self._of_streams(), *self._of_newcomers(now), *self._of_nameless(now)):
            by_problem[problem].append(waiting)
        causes = {}
        for problem, own in sorted(by_problem.items(), key=lambda item: -len(item[1]))[:_MOST_CAUSES]:
            names = [each.stream for each in own if each.stream]
            whose = f"{'stream' if len(names) == 1 else 'streams'} {listing(names, 3)}" if names else "some records"
            causes[problem] = Cause(*problem, whose, dict(Counter(each.partition for each in own)))
            if problem not in self._said:
                level, message, kind = _LOG_LINES.get(problem.reason, _UNLEARNABLE)
                logger.log(level, message, whose, problem.advice, extra={"kind": kind})
        self._said = set(causes)
        return [each for own in by_problem.values() for each in own if each.stream], tuple(causes.values())

    def _of_streams(self) -> Iterator[tuple[Problem, Waiting]]:
        left: dict[Kind, float] = {}
        for stream in self._fleet.keeper.kept.values():
            if stream.index is None and stream.history and len(table := stream.history.table()) > 1:
                rows, kind = count_rows(table), stream.kind
                period = kind.family.period or (table[-1, TIME] - table[0, TIME]) / max(rows, 1)
                seconds = float(max(self._planner.rows_for_first_model(kind.name) - rows, 0) * period)
                left[kind] = min(left.get(kind, math.inf), seconds) if math.isfinite(seconds) else math.inf
        for stream in self._fleet.roster.streams.values():
            if stream.index is None and stream.partition != SEEDED:
                seconds, problem = left.get(stream.kind, math.inf), self._collecting
                if tried := self._catalogue.candidates.get(stream.kind.name):
                    problem = Problem("rejected", f"it is tried again as rows come. {tried[-1].verdict}".rstrip("."))
                yield problem, Waiting(stream.name, stream.partition, seconds if seconds < math.inf else None)

    def _of_newcomers(self, now: float) -> Iterator[tuple[Problem, Waiting]]:
        newcomers = self._fleet.recognition.newcomers
        single = [each for each in newcomers.values() if len(each.records.offsets) == 1 and not each.problem]
        stamps = [each.records.timestamps[0] / 1000 for each in single]
        # A large fleet's first scan looks the same, but only for a moment.
        have_new_keys = len(single) >= max(_MANY_KEYS, 0.9 * len(newcomers)) and (
            max(max(stamps) - min(stamps), now - min(each.heard for each in single)) >= _KEY_SECONDS
        )
        for name, each in newcomers.items():
            usual = _NEW_KEYS if have_new_keys and len(each.records.offsets) == 1 else self._collecting
            left = (self._settings.min_rows - each.rows) * each.period if each.period and not each.problem else None
            yield each.problem or usual, Waiting(name, each.records.partition, left)

    def _of_nameless(self, now: float) -> Iterator[tuple[Problem, Waiting]]:
        """Once there is a model, the daemon dead-letters what cannot be read."""
        has_models = self._fleet.shadow.pipeline.router.routes
        for partition, (heard, problem) in self._fleet.recognition.nameless.items():
            if not has_models and (now - heard < _RECENT_SECONDS or not self._fleet.roster.streams):
                yield problem, Waiting("", partition, None)
        for partition, heard in self._fleet.overflow.items():
            if now - heard < DAY:
                advice = f"learn.max_streams ({self._settings.max_streams:,}) is reached; raise it"
                yield Problem("stream_limit", advice), Waiting("", partition, None)
