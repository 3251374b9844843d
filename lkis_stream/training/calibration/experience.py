"""Sends one stream through the history, so that every new stream can start with what it learned."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import Adaptation, Experience
from lkis_stream.detection.engine.adaptive import loop
from lkis_stream.detection.engine.adaptive.follower import Follower
from lkis_stream.detection.engine.adaptive.layout import (
    BLOCKS,
    HIGH,
    LARGEST,
    PROBATION,
    RECORD,
    THRESHOLD,
    experience_of,
)
from lkis_stream.detection.engine.batch import evenly_spaced
from lkis_stream.detection.engine.compiled import CompiledModel
from lkis_stream.detection.engine.engine import state_blocks
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.measure import new_measured
from lkis_stream.detection.engine.state import StateStore
from lkis_stream.detection.outcomes import Flag
from lkis_stream.kernels.tiles import aligned_zeros

_MOST_VALUES, _FEWEST_ROWS = 6_000_000, 40_000
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Course:
    """The whole history, suspect rows included, with a model for each row that was not fitted to it."""

    values: Callable[[slice], Floats]  # scaled
    times: Floats
    starts: Bools  # of the episodes
    suspect: Bools
    judges: Ints  # index into `models`
    models: list[CompiledModel]

    def stretches(self) -> Iterator[slice]:
        """Of the latest rows, with one model each."""
        count, channels = len(self.times), len(self.models[0].centre)
        first = max(count - max(_MOST_VALUES // channels, _FEWEST_ROWS), 0)
        changes = first + 1 + np.flatnonzero(np.diff(self.judges[first:]))
        edges = np.union1d(changes, [*range(first, count, _ROWS_AT_ONCE), count]).tolist()
        return map(slice, edges, edges[1:])


def _go_through(course: Course, adaptation: Adaptation, scoring: Scoring, period: float | None) -> Experience:
    state = StateStore(state_blocks(course.models[0], scoring, adaptation))
    slot, follower = state.add(), Follower(adaptation, scoring, period, state)
    for rows in course.stretches():
        batch = evenly_spaced(slot, course.times[rows].copy(), course.values(rows))
        batch.flags[course.starts[rows]] = Flag.RESTARTED
        extras = follower.extras(batch, np.where(course.suspect[rows], 0, loop.TEACHES))
        out = new_measured(len(batch.slots), batch.values.shape[1], 0)
        for _ in follower.run(course.models[course.judges[rows.start]], batch, extras, aligned_zeros(0), out):
            pass
    return experience_of(follower.streams, slot)


def gain_experience(
    course: Course, adaptation: Adaptation, scoring: Scoring, period: float | None, trusting: Bools
) -> Experience:
    """On the tracks that are `trusting`, the history's highest peaks count as usual, however rare they were."""
    # Screening has taken the faults out, so the peaks that are left are how the system behaves.
    adaptation = replace(adaptation, policy=adaptation.policy._replace(fault_pace=1.0))
    # A first round finds the habits, which would otherwise be records before they were known for habits.
    first = _go_through(
        course, replace(adaptation, policy=adaptation.policy._replace(record_rise=0.0, last_hour=0.0)), scoring, period
    )
    first.thresholds[RECORD] = first.thresholds[LARGEST] = first.thresholds[HIGH]
    first.weekly[:] = 0  # or a row would be forgiven for being like itself
    first.thresholds[BLOCKS] = first.thresholds[BLOCKS].clip(PROBATION, 4)
    experience = _go_through(course, replace(adaptation, experience=first), scoring, period)
    experience.thresholds[LARGEST] = experience.thresholds[HIGH]
    known = experience.thresholds
    known[THRESHOLD, trusting] *= (known[RECORD, trusting] / known[HIGH, trusting]) ** (5 / 8)  # see `set_threshold`
    known[HIGH, trusting] = known[RECORD, trusting]
    return experience
