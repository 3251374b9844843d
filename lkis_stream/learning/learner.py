"""The learner's rounds: list new streams, train what is due, publish the verdicts, and report."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import msgspec

from lkis_stream.catalogue.catalogue import Catalogue, Change
from lkis_stream.catalogue.entries import Candidate, Family, Status
from lkis_stream.catalogue.published import Published
from lkis_stream.control import Orders
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.file import encode
from lkis_stream.errors import LkisError, ModelFileError
from lkis_stream.formats.model_folder import FALLBACK
from lkis_stream.learning.corpus import living_channels
from lkis_stream.learning.fleet import Fleet
from lkis_stream.learning.jobs import Job, Widening
from lkis_stream.learning.kind import Kind
from lkis_stream.learning.planner import Planner
from lkis_stream.learning.roster import SEEDED
from lkis_stream.learning.trial import Verdict
from lkis_stream.learning.waiting import Waits
from lkis_stream.names import matches, quote, suggestion
from lkis_stream.pipeline.routing import Router, load_router
from lkis_stream.preparation.local_time import HOUR
from lkis_stream.service.config import ServeConfig
from lkis_stream.times import DAY
from lkis_stream.training.options import BY_CHANNEL, parse_options

logger = logging.getLogger(__name__)

_REPORT_SECONDS, _QUIET_REPORT_SECONDS = 5.0, 30.0  # while streams are learning, and otherwise
_PLANNING_SHARE, _LONGEST_PAUSE = 0.005, 60.0  # finding that nothing is due must not use up the budget
_MOST_WAITING, _STATUS_BYTES = 200, 500  # a second, so that statuses add at most 43 MB a day to the topic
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
        self._waits = Waits(config.learn, self.fleet, self._planner, catalogue)
        self._listed: dict[str, Family] = {}  # each kind as it was last written or found
        self._warned: set[str] = set()

    def refresh(self) -> None:
        """Take in what operators and other learners have written."""
        self._orders.refresh()
        for news in self._published.refresh():
            if isinstance(news, ModelFileError):
                logger.warning("%s", news, extra={"kind": "model_refused"})
        if self._routed < 0:  # a round that a crash has cut short goes on
            status = self.catalogue.status
            self._first_round = not self._published.serving or bool(status and status.first_round)
        if self._routed != self._router.revision:
            self._routed = self._router.revision
            self.fleet.reroute()

    def work(self) -> bool:
        """All that is urgent, or else one retraining. True if it trained, so that more may be due.

        Call it once the input has been read to its end.
        """
        self.refresh()
        self._list_streams()
        self._tidy()
        jobs = list(self._planner.urgent())
        for job in jobs:
            if job.reason == "first":
                self.report(at_once=True)
            self._train(job)
        if jobs or (self._first_round and self._published.serving):
            self._first_round = not self._published.serving
            self.report(at_once=True)
        if jobs:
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
        waiting, causes = self._waits.survey(now)
        counts = dict(Counter(each.partition for each in waiting))
        status = Status(now, self._first_round, counts, tuple(waiting[:_MOST_WAITING]), max(self._budget, 0), causes)
        while (size := len(msgspec.json.encode(status))) > self.catalogue.value_bytes and status.waiting:
            status = msgspec.structs.replace(status, waiting=status.waiting[: len(status.waiting) // 2])
        self._report_at = now + max(_REPORT_SECONDS if causes else _QUIET_REPORT_SECONDS, size / _STATUS_BYTES)
        self.catalogue.write([("status", "", status)])

    def _list_streams(self) -> None:
        roster, catalogue = self.fleet.roster, self.catalogue
        changes: list[Change] = []
        for kind in roster.families():
            if kind.name not in catalogue.families:
                logger.info("%s is a new kind of stream: %s", kind.name, kind.description, extra={"kind": "new_kind"})
            if kind.name not in catalogue.families or self._listed.setdefault(kind.name, kind) is not kind:
                changes.append(("family", kind.name, kind))
        names = sorted(roster.streams.keys() - catalogue.members.keys() if changes else roster.unlisted)
        new = [
            each
            for name in names
            if (each := roster.streams[name]).partition != SEEDED and name not in catalogue.members
        ]
        if changes or new:
            catalogue.write([*changes, *(("stream", stream.name, stream.kind.name) for stream in new)])
            self._listed |= {name: kind for _, name, kind in changes}
            for stream in new if self._files else ():
                self._adopt_file(stream.name, stream.kind)
            self.refresh()
        roster.unlisted.clear()

    def _adopt_file(self, stream: str, kind: Kind) -> None:
        """The file that has served the stream so far is the model that candidates have to beat."""
        assert self._files
        loaded = self._files.route(stream)
        if not loaded or kind.unknown(loaded.model.channels):
            return
        family = kind.family if loaded is self._files.routes.get(FALLBACK) else kind.family.own(stream)
        if family.name not in self.catalogue.candidates:
            model, verdict = loaded.model, f"Accepted: it was in service as the file {loaded.file}."
            known: dict[str, Any] = {"rows": model.assessment.rows, "settings": self._planner.settings_digest}
            self._publish(
                family, Candidate(family.name, self._clock(), "file", True, verdict, model.id, **known), model
            )

    def _train(self, job: Job | Widening) -> None:
        name, before = job.family.name, self._standing(job.family)
        logger.info("%s: %s", name, job, extra={"kind": "training"})
        self._warn_of_unknown_channels()
        try:
            model, verdict = job.run(self.fleet, self._settings)
        except LkisError as error:
            model, verdict = None, Verdict(False, f"Rejected: training failed: {error}.")
        except (ArithmeticError, ValueError, LookupError, RuntimeError, MemoryError) as error:
            # One family's odd data must not keep the learner from all the others.
            logger.exception("training for %s failed", name)
            model, verdict = None, Verdict(False, f"Rejected: training failed: {type(error).__name__}: {error}.")
        self.refresh()
        if self._standing(job.family) != before:
            logger.info("%s: another learner or an operator was quicker", name, extra={"kind": "training"})
            return
        if model and model.id in self.catalogue.withdrawn:
            verdict = verdict._replace(accepted=False, text="Rejected: an operator has rolled this model back.")
        self._publish(job.family, job.candidate(model, verdict, self._clock(), self._planner.settings_digest), model)
        self.refresh()

    def _warn_of_unknown_channels(self) -> None:
        known = list(dict.fromkeys(name for kind in self.fleet.roster.families() for name in kind.channels))
        options = parse_options(self._settings.train)
        for option, name in [(each, name) for each in BY_CHANNEL for name in getattr(options, each) or ()]:
            if name not in self._warned and not matches(name, known):
                self._warned.add(name)
                message = "learn.train.%s names %s, which no stream has so far%s"
                logger.warning(message, option, quote(name), suggestion(name, known), extra={"kind": "settings"})

    def _drop_gone_channels(self, kind: Kind) -> None:
        """Those that no model has either, so that a host whose series come and go does not fill its kind."""
        tables = [
            each.history.table() for each in self.fleet.keeper.kept.values() if each.kind is kind and each.history
        ]
        used = {name for loaded in self._router.in_use.values() for name in loaded.model.channels}
        if tables and kind.name in self._published.serving:
            used |= set(living_channels(kind, tables, fewest=0))
            if not used.issuperset(kind.channels):
                kind.set_channels(name for name in kind.channels if name in used)
                self.fleet.keeper.follow_channels(kind)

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

    def _tidy(self) -> None:
        """Forget streams that are long gone, with their own models."""
        fleet, catalogue, now = self.fleet, self.catalogue, self._clock()
        if now - self._tidied_at < HOUR:
            return
        self._tidied_at = now
        since = now - (_FORGET_WHEN_FULL if now - max(fleet.overflow.values(), default=0) < DAY else _FORGET_SECONDS)
        for name in [name for name, each in fleet.recognition.newcomers.items() if each.heard < since]:
            fleet.recognition.forget(name)
        for stream in [each for each in fleet.roster.streams.values() if each.heard < since]:
            fleet.forget(stream)
        fleet.keeper.drop_silent()
        for kind in fleet.roster.kinds.values():
            self._drop_gone_channels(kind)
        gone = catalogue.members.keys() - fleet.roster.streams.keys() if self._began < since else set()
        own = [name for name, each in catalogue.families.items() if each.stream in gone and name not in catalogue.pins]
        if gone:
            catalogue.delete([each for name in own for each in catalogue.candidates.get(name, [])])
            catalogue.write([*(("stream", name, None) for name in gone), *(("family", name, None) for name in own)])
