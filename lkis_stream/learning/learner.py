"""The learner's rounds: list new streams, train what is due, publish the verdicts, and report."""

import logging
import time
from collections import Counter
from collections.abc import Callable

import msgspec
import numpy as np

from lkis_stream.catalogue.catalogue import Catalogue, Change
from lkis_stream.catalogue.entries import Candidate, Family, Status, Waiting
from lkis_stream.catalogue.published import Published
from lkis_stream.control import Orders
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.file import encode
from lkis_stream.errors import ModelFileError
from lkis_stream.formats.model_folder import FALLBACK
from lkis_stream.learning.fleet import SEEDED, Fleet
from lkis_stream.learning.history import TIME, count_rows
from lkis_stream.learning.jobs import Job
from lkis_stream.learning.planner import Planner
from lkis_stream.names import find, listing, plural
from lkis_stream.pipeline.routing import Router, load_router
from lkis_stream.preparation.local_time import HOUR
from lkis_stream.service.config import ServeConfig
from lkis_stream.times import DAY

logger = logging.getLogger(__name__)

_REPORT_SECONDS, _QUIET_REPORT_SECONDS = 5.0, 30.0  # while streams are learning, and otherwise
_PLANNING_SHARE, _LONGEST_PAUSE = 0.005, 60.0  # finding that nothing is due must not use up the budget
_MOST_WAITING = 1_000
_FORGET_SECONDS, _FORGET_WHEN_FULL = 30 * DAY, DAY


class Learner:
    def __init__(
        self,
        config: ServeConfig,
        catalogue: Catalogue,
        orders: Orders,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._settings, self.catalogue, self._orders = config.learn, catalogue, orders
        self._clock = clock
        self._files = load_router(config.model, 0) if config.model else None
        self._router = Router(0)
        self._published = Published(catalogue, self._router, config.input)
        self.fleet = Fleet(config.learn, config.input, self._router, self._published, orders, clock)
        self._planner = Planner(config.learn, self.fleet, self._published)
        self._budget, self._routed = config.learn.budget, -1
        self._began = self._refilled_at = self._tidied_at = clock()
        self._report_at, self._plan_at, self._first_round = 0.0, 0.0, False

    def refresh(self) -> None:
        """Take in what operators and other learners have written."""
        self._orders.refresh()
        for news in self._published.refresh():
            if isinstance(news, ModelFileError):
                logger.warning("%s", news, extra={"kind": "model_refused"})
        if self._routed != self._router.revision:
            self._routed = self._router.revision
            self.fleet.reroute()

    def work(self) -> bool:
        """Every first model that is due, or else one retraining. True if it trained, so that more may be due."""
        self.refresh()
        self._list_streams()
        self._tidy()
        if jobs := list(self._planner.first_models()):
            self._first_round = not self._published.serving
            for job in jobs:
                self.report(at_once=True)
                self._train(job)
            self._first_round = False
            self.report(at_once=True)
            return True
        now, budget = self._clock(), self._settings.budget
        self._budget, self._refilled_at = min(self._budget + budget * (now - self._refilled_at) / HOUR, budget), now
        if self._budget <= 0 or now < self._plan_at:
            return False
        began = time.process_time()
        if retraining := next(self._planner.retrainings(), None):
            self._train(retraining)
        spent = time.process_time() - began
        self._budget -= spent
        self._plan_at = now if retraining else now + min(spent / _PLANNING_SHARE, _LONGEST_PAUSE)
        return retraining is not None

    def report(self, at_once: bool = False) -> None:
        if (now := self._clock()) < self._report_at and not at_once:
            return
        waiting = self._waiting()
        self._report_at = now + (_REPORT_SECONDS if waiting else _QUIET_REPORT_SECONDS)
        counts = dict(Counter(each.partition for each in waiting))
        status = Status(now, self._first_round, counts, tuple(waiting[:_MOST_WAITING]), max(self._budget, 0))
        while status.waiting and len(msgspec.json.encode(status)) > self.catalogue.value_bytes:
            status = msgspec.structs.replace(status, waiting=status.waiting[: len(status.waiting) // 2])
        self.catalogue.write([("status", "", status)])

    def _list_streams(self) -> None:
        fleet, catalogue = self.fleet, self.catalogue
        changes: list[Change] = []
        for kind in fleet.kinds.values():
            if kind.name not in catalogue.families:
                changes.append(("family", kind.name, kind))
                logger.info("%s is a new kind of stream: %s", kind.name, kind.description, extra={"kind": "new_kind"})
        names = sorted(fleet.streams.keys() - catalogue.members.keys() if changes else fleet.unlisted)
        new = [
            each
            for name in names
            if (each := fleet.streams[name]).partition != SEEDED and name not in catalogue.members
        ]
        if changes or new:
            catalogue.write([*changes, *(("stream", stream.name, stream.kind.name) for stream in new)])
            for stream in new if self._files else ():
                self._adopt_file(stream.name, stream.kind)
            self.refresh()
        fleet.unlisted.clear()

    def _adopt_file(self, stream: str, kind: Family) -> None:
        """The file that has served the stream so far is the model that candidates have to beat."""
        assert self._files
        loaded = self._files.route(stream)
        if not loaded or any(find(name, kind.channels) is None for name in loaded.model.channels):
            return
        family = kind if loaded is self._files.routes.get(FALLBACK) else kind.own(stream)
        if family.name not in self.catalogue.candidates:
            model, verdict = loaded.model, f"Accepted: it was in service as the file {loaded.file}."
            rows = model.assessment.rows
            self._publish(
                family, Candidate(family.name, self._clock(), "file", True, verdict, model.id, rows=rows), model
            )

    def _train(self, job: Job) -> None:
        name, before = job.family.name, self._standing(job.family)
        streams = listing([each.stream.name for each in job.material], 3)
        rows = plural(sum(each.rows for each in job.material), "row")
        logger.info("%s: training on %s of %s (%s)", name, rows, streams, job.reason, extra={"kind": "training"})
        model, verdict = job.run(self.fleet, self._settings.train)
        self.refresh()
        if self._standing(job.family) != before:
            logger.info("%s: another learner or an operator was quicker", name, extra={"kind": "training"})
            return
        if model and model.id in self.catalogue.withdrawn:
            verdict = verdict._replace(accepted=False, text="Rejected: an operator has rolled this model back.")
        self._publish(job.family, job.candidate(model, verdict, self._clock()), model)
        self.refresh()

    def _standing(self, family: Family) -> object:
        """What a verdict depends on."""
        choices = [self.catalogue.choices(name)[:1] for name in (family.name, family.kind or "")]
        return choices, self.catalogue.candidates.get(family.name, [])[-1:], family.name in self.catalogue.pins

    def _publish(self, family: Family, candidate: Candidate, model: Model | None) -> None:
        if family.name not in self.catalogue.families:
            self.catalogue.write([("family", family.name, family)])
        # A family without a model passes its stream on to the kind, so the stream can be listed first.
        if family.stream is not None and candidate.accepted:
            self.catalogue.write([("stream", family.stream, family.name)])
        self.catalogue.publish(candidate, encode(model) if model else b"")
        logger.info("%s: model %s. %s", family.name, candidate.model, candidate.verdict, extra={"kind": "verdict"})

    def _waiting(self) -> list[Waiting]:
        fleet, needed = self.fleet, self._settings.min_rows
        left: dict[Family, float] = {}
        for stream in fleet.kept.values():
            if stream.index is None and stream.history and len(table := stream.history.table()) > 1:
                rows, tried = count_rows(table), self.catalogue.candidates.get(stream.kind.name)
                period = stream.kind.period or (table[-1, TIME] - table[0, TIME]) / max(rows, 1)
                seconds = max(self._planner.rows_for_first_model(tried) - rows, 0) * period
                left[stream.kind] = float(np.fmin(left.get(stream.kind, np.nan), seconds))
        waiting = [
            Waiting(stream.name, stream.partition, left.get(stream.kind))
            for stream in fleet.streams.values()
            if stream.index is None and stream.partition != SEEDED
        ]
        for name, newcomer in fleet.recognition.newcomers.items():
            seconds_left = (needed - newcomer.rows) * newcomer.period if newcomer.period else None
            waiting.append(Waiting(name, newcomer.records.partition, seconds_left))
        return waiting

    def _tidy(self) -> None:
        """Forget streams that are long gone, with their own models."""
        fleet, catalogue, now = self.fleet, self.catalogue, self._clock()
        if now - self._tidied_at < HOUR:
            return
        self._tidied_at, limit = now, self._settings.max_streams
        if fleet.overflow:
            message = "learn.max_streams (%d) is reached: %d records of further streams were not learned from"
            logger.warning(message, limit, fleet.overflow, extra={"kind": "stream_limit"})
        since, fleet.overflow = now - (_FORGET_WHEN_FULL if fleet.overflow else _FORGET_SECONDS), 0
        for name in [name for name, each in fleet.recognition.newcomers.items() if each.heard < since]:
            fleet.recognition.forget(name)
        for stream in [each for each in fleet.streams.values() if each.heard < since]:
            fleet.forget(stream)
        fleet.renew_sample()
        gone = catalogue.members.keys() - fleet.streams.keys() if self._began < since else set()
        own = [name for name, each in catalogue.families.items() if each.stream in gone and name not in catalogue.pins]
        if gone:
            catalogue.delete([each for name in own for each in catalogue.candidates.get(name, [])])
            catalogue.write([*(("stream", name, None) for name in gone), *(("family", name, None) for name in own)])
