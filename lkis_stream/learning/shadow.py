"""Scores the streams as the daemon does, to learn of their incidents, their drift and their accepted changes."""

import math
from collections.abc import Callable

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.catalogue.published import Published
from lkis_stream.control import Orders
from lkis_stream.detection.engine.drift import MIN_RUNS, RUN_SAMPLES
from lkis_stream.detection.feedback import Feedback
from lkis_stream.learning.history import NUMBER, OFFSET, STAMP, TIME
from lkis_stream.learning.keeper import Keeper
from lkis_stream.learning.kind import Kind
from lkis_stream.learning.roster import SEEDED, Roster, Stream
from lkis_stream.pipeline.pipeline import Pipeline, Step
from lkis_stream.pipeline.routing import Router
from lkis_stream.service.streams.lifecycle import POSITION_BITS

_SUSPECT_INCIDENTS = 3


class Shadow:
    def __init__(
        self,
        router: Router,
        published: Published,
        orders: Orders,
        roster: Roster,
        keeper: Keeper,
        clock: Callable[[], float],
    ) -> None:
        self.pipeline, self._clock = Pipeline(router), clock
        self._obeyed: object = None  # what the answers depended on when they were last applied
        self._published, self._orders, self._roster, self._keeper = published, orders, roster, keeper

    def route(self, stream: Stream) -> None:
        loaded = self._published.route(stream.name, stream.kind.name)
        if loaded is None or stream.partition == SEEDED:
            return
        if stream.index is None:
            stream.index = self.pipeline.add(stream.name, loaded)
            self._answer(stream)
            if stream.history:  # as the daemon does, from where the model's history ends
                table, mark = stream.history.table(), self._published.start_of(loaded.family, stream.name)
                table = table[(table[:, OFFSET] >= 0) & ~(table[:, TIME] <= ((mark and mark.time) or -math.inf))]
                self.score(stream.kind, np.full(len(table), stream.index), table)
        elif loaded is not self.pipeline.model_of(stream.index):
            self.pipeline.move(stream.index, loaded)
            stream.incidents = 0

    def remove(self, stream: Stream) -> None:
        if stream.index is not None:
            self.pipeline.remove(stream.index)

    def score(self, kind: Kind, indices: Ints, table: Floats, series: Ints | None = None) -> None:
        def muted(streams: Ints, times: Floats, origins: Ints) -> Bools:
            stamps = table[np.searchsorted(table[:, NUMBER], origins >> POSITION_BITS), STAMP]
            return self._orders.muted(self.pipeline.names, streams, times, stamps)

        for step in self.pipeline.score(kind.samples(indices, table, series), muted=muted):
            self._note(step, table[-1, NUMBER])

    def accept(self, stream: Stream, number: int) -> None:
        """`number` is that of the next sample."""
        if stream.index is not None:
            self._keeper.suspect(stream)
            ended = self.pipeline.accept(stream.index)
            if stream.history:
                stream.history.note(ended.opened_position >> POSITION_BITS if ended else number, number, "new_normal")

    def revert(self, stream: Stream) -> None:
        if stream.index is not None:
            self.pipeline.revert(stream.index)
        if stream.history:
            stream.history.changed_at = None

    def obey_answers(self) -> None:
        """Or an incident that only the learner still sees would keep its stream's rows from training."""
        standing = self._orders.revision, self._orders.muted_channels(self._clock())
        if standing != self._obeyed:
            self._obeyed = standing
            for stream in self._roster.streams.values():
                self._answer(stream)

    def answers_for(self, stream: Stream) -> tuple[Feedback, ...]:
        return self._orders.feedback_for(stream.name, self._clock())

    def is_drifting(self, stream: Stream) -> bool:
        return stream.index is not None and bool(self.pipeline.drifting(stream.index))

    def is_in_incident(self, stream: Stream) -> bool:
        if stream.index is None:
            return False
        loaded, slot = self.pipeline.place(stream.index)
        return loaded.engine.incident_open(slot)

    def _answer(self, stream: Stream) -> None:
        ended = stream.index is not None and self.pipeline.answer(stream.index, self.answers_for(stream))
        if ended and (history := stream.history):
            latest = history.table()[-1:, NUMBER].max(initial=0)
            history.note(ended.opened_position >> POSITION_BITS, latest, ended.resolution, ended.peak_score)

    def _note(self, step: Step, latest: float) -> None:
        for change in step.scored.transitions:
            stream = self._roster.streams[self.pipeline.names[step.samples.streams[change.row]]]
            stream.incidents += change.status == "firing"
            if stream.incidents >= _SUSPECT_INCIDENTS or change.resolution == "new_normal":
                self._keeper.suspect(stream)
            if stream.history:
                opened, now = change.opened_position >> POSITION_BITS, step.origins[change.row] >> POSITION_BITS
                stream.history.note(opened, now, change.resolution, change.peak_score)
        for index in step.drift_changes:
            if self.is_drifting(stream := self._roster.streams[self.pipeline.names[index]]):
                self._keeper.suspect(stream)
                if (history := stream.history) and history.changed_at is None and not self.is_in_incident(stream):
                    numbers = history.table()[-MIN_RUNS * RUN_SAMPLES // 2 :, NUMBER]
                    history.changed_at = numbers[0] if len(numbers) else latest
