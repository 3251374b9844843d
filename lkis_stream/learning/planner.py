"""Decides what to train next. It goes by the rows and by the verdicts on the topic, which outlive a restart."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from lkis_stream.catalogue.entries import OWN, Candidate, Family
from lkis_stream.catalogue.published import Published
from lkis_stream.detection.model import Model
from lkis_stream.learning.channels import chosen
from lkis_stream.learning.corpus import can_widen, ready_channels, settings_digest
from lkis_stream.learning.fleet import Fleet
from lkis_stream.learning.history import NUMBER, TIME, count_rows
from lkis_stream.learning.jobs import NEW_CHANNELS, TEST_SHARE, Job, Material, Widening
from lkis_stream.learning.misfit import fits_badly
from lkis_stream.learning.roster import Stream
from lkis_stream.service.settings import LearnSettings
from lkis_stream.times import DAY

_GROWTH, _GROWTH_AFTER_REJECTION, _GROWTH_WITHOUT_MODEL = 1.8, 1.4, 1.6
_POOL = (3, 8)  # the fewest and the most streams that a shared model is fitted to, where there are so many
_MOST_REFUSALS = 3  # of models for single streams, in a row. Then a kind's streams wait for its next verdict.
_ROWS_BETWEEN_WIDENINGS = 40
_LASTING_DRIFT = 2_000  # rows
_MATURE_ROWS = 2_000  # from which a stream's own past teaches more than its kind's


class _Screening(NamedTuple):
    model: str
    rows: int
    until: float
    is_bad: bool


class Planner:
    def __init__(self, settings: LearnSettings, fleet: Fleet, published: Published) -> None:
        self._settings, self._fleet, self._published, self._catalogue = settings, fleet, published, published.catalogue
        self._screened: dict[tuple[str, bool], _Screening] = {}  # by stream, and whether only since a change
        self.settings_digest, self._tried_settings = settings_digest(settings), set[str]()
        self._looked_at: dict[str, float] = {}  # by family, its streams' rows at the last look for new channels
        self._offered: dict[str, tuple[str, set[str]]] = {}  # by family, a model and the channels offered to it

    def urgent(self) -> Iterator[Job | Widening]:
        """What does not wait for the budget: first models, other settings and new channels."""
        for family, streams in self._members().items():
            if family.name not in self._published.serving or not self._catalogue.choices(family.name):
                yield from self._first(family, streams)
            elif family.name not in self._catalogue.pins:
                yield from list(self._for_settings(family, streams)) or self._for_channels(family, streams)

    def rows_for_first_model(self, kind: str) -> float:
        tried = self._catalogue.candidates.get(kind)
        return max(self._settings.min_rows, _GROWTH_WITHOUT_MODEL * tried[-1].rows / (1 - TEST_SHARE) if tried else 0)

    def _first(self, family: Family, streams: list[Stream]) -> Iterator[Job]:
        """A second try goes by the rows that can be fitted, as the first was counted."""
        material, tried = self._pool(streams, None, None), self._catalogue.candidates.get(family.name)
        if not material or count_rows(material[0].table) < self._settings.min_rows:
            return
        # The history that is kept may have stopped growing.
        if (
            not tried
            or self._has_grown(material, tried[-1], _GROWTH_WITHOUT_MODEL)
            or self._is_time(material, tried[-1], DAY)
            or self._is_untried(family)
        ):
            yield Job(family, "first", material, None)

    def _is_untried(self, family: Family) -> bool:
        """Asked once after a start, so that two learners with different settings do not take turns for ever."""
        is_new = family.name not in self._tried_settings
        self._tried_settings.add(family.name)
        return is_new and self._catalogue.candidates[family.name][-1].settings != self.settings_digest

    def _for_settings(self, family: Family, streams: list[Stream]) -> Iterator[Job]:
        serving = self._published.serving[family.name]
        if serving.settings != self.settings_digest and family.name not in self._tried_settings:
            material = self._pool(streams, serving.since, serving)
            if material and material[0].rows >= (1 - TEST_SHARE) * self._settings.min_rows and self._is_untried(family):
                yield self._job(family, "settings", material, family, serving.since)

    def _for_channels(self, family: Family, streams: list[Stream]) -> Iterator[Widening]:
        model, kind, serving = self._model(family), streams[0].kind, self._published.serving[family.name]
        histories = [each.history for each in streams if each.history]
        added = sum(each.added for each in histories) // len(histories)
        if len(model.channels) == len(kind.channels) or not can_widen(model):
            return
        if abs(added - self._looked_at.get(family.name, -math.inf)) < _ROWS_BETWEEN_WIDENINGS:
            return
        self._looked_at[family.name] = added
        to, offered = self._offered.get(family.name, ("", set()))
        offered = offered if to == model.id else set()
        lacking = chosen(set(kind.channels) - set(model.channels) - offered, self._settings)
        if ready := ready_channels(kind, lacking, [each.table() for each in histories] if lacking else []):
            self._offered[family.name] = model.id, {*offered, *ready}  # those that fail wait for the next model
            yield Widening(family, streams, ready, model, serving)

    def _job(
        self, family: Family, reason: str, material: list[Material], served_by: Family, since: float | None
    ) -> Job:
        serving, rows = self._published.serving[served_by.name], max(each.rows for each in material)
        if family == served_by:
            lead = (rows >= _GROWTH_AFTER_REJECTION * serving.rows) - (serving.rows >= _GROWTH_AFTER_REJECTION * rows)
        else:
            lead = int(rows >= _MATURE_ROWS)
        has_rival = serving.settings == self.settings_digest
        return Job(family, reason, material, self._model(served_by), since, lead, has_rival)

    def retrainings(self) -> Iterator[Job]:
        """The most urgent first. Take one, and ask again."""
        served = {
            family: streams
            for family, streams in self._members().items()
            if family.name in self._published.serving and family.name not in self._catalogue.pins
        }
        self._screened = {key: each for key, each in self._screened.items() if key[0] in self._fleet.keeper.kept}
        for plan in (self._after_change, self._by_age, self._for_single_streams):
            for family, streams in sorted(served.items(), key=lambda item: self._last_verdict(item[0])):
                yield from (job for job in plan(family, streams) if any(each.is_testable for each in job.material))

    def _members(self) -> dict[Family, list[Stream]]:
        """The streams with rows, by the family that serves them."""
        members = defaultdict(list)
        for stream in self._fleet.keeper.kept.values():
            loaded = self._published.route(stream.name, stream.kind.name)
            members[self._catalogue.families.get(loaded.family if loaded else "", stream.kind.family)].append(stream)
        return members

    def _last_verdict(self, family: Family) -> float:
        return max((each.created for each in self._catalogue.candidates.get(family.name, [])), default=0.0)

    def _model(self, family: Family) -> Model:
        return self._fleet.shadow.pipeline.router.routes[family.name].model

    def _pool(self, streams: Sequence[Stream], since: float | None, serving: Candidate | None) -> list[Material]:
        """The longest histories, and fewer of them as they grow."""
        material = [(each.rows, each) for stream in streams for each in [Material.of(stream, since, serving)]]
        ranked = sorted(material, key=lambda pair: (-pair[0], pair[1].stream.name))
        if not ranked or not ranked[0][0]:
            return []
        count = int(np.clip(self._settings.max_rows // 2 // ranked[0][0], *_POOL))
        pool = [each for rows, each in ranked[:count] if rows >= self._settings.min_rows // 3]
        if not any(each.is_testable for each in pool):  # they are seeds, or have stopped sending
            pool += [each for rows, each in ranked if each.is_testable and rows][:1]
        return pool

    def _has_grown(self, material: Sequence[Material], last: Candidate, growth: float | None = None) -> bool:
        growth = growth or (_GROWTH if last.accepted else _GROWTH_AFTER_REJECTION)
        return max(each.rows for each in material) >= growth * last.rows

    def _is_time(self, material: Sequence[Material], last: Candidate, seconds: float | None = None) -> bool:
        latest = max(each.until or -math.inf for each in material)
        return math.isfinite(latest) and abs(latest - (last.until or last.created)) >= (seconds or self._settings.every)

    def _tried(self, family: Family, since: float | None) -> Candidate | None:
        tried = self._catalogue.candidates.get(family.name, [])
        return next((each for each in reversed(tried) if each.since == since and each.reason != NEW_CHANNELS), None)

    def _by_age(self, family: Family, streams: list[Stream]) -> Iterator[Job]:
        """On the rows since the change that the serving model was made for, and on all: it may have been a weekend."""
        serving = self._published.serving[family.name]
        for since in dict.fromkeys([serving.since, None]):
            last, material = self._tried(family, since) or serving, self._pool(streams, since, serving)
            if not material or count_rows(material[0].table[material[0].start :]) < self._settings.min_rows:
                continue
            if since is not None and not any(each.start for each in material):
                continue  # no older rows are left
            if self._has_grown(material, last):
                yield self._job(family, "growth", material, family, since)
            elif self._is_time(material, last):
                yield self._job(family, "schedule", material, family, since)

    def _after_change(self, family: Family, streams: list[Stream]) -> Iterator[Job]:
        """Only on the rows since then. Where half of a kind has changed, its shared model is replaced."""
        serving = self._published.serving[family.name]
        changes = {stream: since for stream in streams if (since := self._misfit_since(stream, family)) is not None}
        sample = [stream for stream in streams if not stream.is_suspect and stream.index is not None]
        if changes and (family.stream or 2 * sum(stream in changes for stream in sample) > len(sample)):
            since = float(np.median(list(changes.values())))
            yield from self._unless_tried(family, "drift", self._pool(list(changes), since, serving), family, since)
            return
        for stream, since in changes.items():
            if self._has_room() and self._may_leave(family):
                material = [Material.of(stream, since, serving)]
                yield from self._unless_tried(family.own(stream.name), "drift", material, family, since)

    def _for_single_streams(self, family: Family, streams: list[Stream]) -> Iterator[Job]:
        """In a small kind each stream comes to a model of its own, and in a large one those that are fitted badly."""
        serving, live = self._published.serving[family.name], [each for each in streams if each.index is not None]
        for stream in live if family.stream is None and len(streams) > 1 else ():
            material = Material.of(stream, None, serving)
            if material.rows < 2 * self._settings.min_rows or not material.is_testable or not self._has_room():
                continue
            if material.rows >= _MATURE_ROWS and self._fleet.keeper.is_small(stream.kind):
                yield from self._unless_tried(family.own(stream.name), "growth", [material], family, None)
            elif (stream.history and stream.history.changed_at is not None) or not self._may_leave(family):
                continue  # after a change, its older rows would mislead
            elif self._fits_badly(material, family):
                yield from self._unless_tried(family.own(stream.name), "misfit", [material], family, None)
            elif stream.is_suspect and material.rows >= _LASTING_DRIFT and not self._fleet.shadow.is_drifting(stream):
                self._fleet.keeper.drop(stream)

    def _unless_tried(
        self, family: Family, reason: str, material: list[Material], served_by: Family, since: float | None
    ) -> Iterator[Job]:
        tried = self._catalogue.candidates.get(family.name, [])
        last = next((each for each in reversed(tried) if since is None or (each.until or 0) > since), None)
        if last and since is not None and last.since is None:
            last = self._tried(family, since)
        if material and (last is None or self._has_grown(material, last, _GROWTH) or self._is_time(material, last)):
            yield self._job(family, reason, material, served_by, since)

    def _has_room(self) -> bool:
        return sum(name.startswith(OWN) for name in self._published.serving) < self._settings.max_models

    def _may_leave(self, kind: Family) -> bool:
        """Trying every stream in turn would spend the budget on a fleet that only has many faults."""
        own = [family.name for family in self._catalogue.families.values() if family.kind == kind.name]
        latest = self._last_verdict(kind)
        tries = [
            each
            for name in own
            for each in self._catalogue.candidates.get(name, [])
            if each.reason in ("misfit", "drift")
        ]
        recent = sorted((each for each in tries if each.created >= latest), key=lambda each: -each.created)
        return len(list(takewhile(lambda each: not each.accepted, recent))) < _MOST_REFUSALS

    def _misfit_since(self, stream: Stream, family: Family) -> float | None:
        """The time of the stream's latest change, if the model has fitted it badly since."""
        history = stream.history
        if not history or history.changed_at is None or not len(table := history.settled()):
            return None
        serving = self._published.serving[family.name]
        since = float(table[max(int(np.searchsorted(table[:, NUMBER], history.changed_at)) - 1, 0), TIME])
        material = Material.of(stream, since, serving)
        if count_rows(table[material.start :]) < 2 * self._settings.min_rows or not material.is_testable:
            return None
        is_drifting = self._fleet.shadow.is_drifting(stream)
        if (serving.since or -math.inf) < since and math.isfinite(since):
            if self._fits_badly(material, family) or (is_drifting and material.rows >= _LASTING_DRIFT):
                return since
            if is_drifting or material.rows < _LASTING_DRIFT:
                return None
        history.changed_at = None
        return None

    def _fits_badly(self, material: Material, family: Family) -> bool:
        """Looks again once there are more rows, or later ones, or another model."""
        model, key = self._model(family), (material.stream.name, material.start > 0)
        rows, until, last = material.rows, material.until or 0.0, self._screened.get(key)
        is_recent = (
            last and last.rows / _GROWTH < rows < last.rows * _GROWTH and until - last.until < self._settings.every
        )
        if not (last and is_recent and last.model == model.id):
            is_bad = fits_badly(model, material.case(self._fleet), material.start)
            last = self._screened[key] = _Screening(model.id, rows, until, is_bad)
        return last.is_bad
