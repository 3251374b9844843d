"""Sends a stream through the history, so that every new stream can start with what it learned."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.adaptive.follower import Follower
from lkis_stream.detection.engine.batch import evenly_spaced
from lkis_stream.detection.engine.engine import state_blocks
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.groups import Groups
from lkis_stream.detection.engine.measure import new_measured
from lkis_stream.detection.engine.state import StateStore
from lkis_stream.detection.outcomes import Flag

_MOST_VALUES, _FEWEST_ROWS = 6_000_000, 40_000  # of a large history, only the end is rehearsed
_ROWS_AT_ONCE = 10_000


@dataclass(frozen=True)
class Rehearsal:
    """No judge takes part, so one model can be given any."""

    times: Floats
    starts: Bools  # of the episodes
    folds: Ints  # for each row, which of the `models` was not fitted to it
    models: list[Groups]
    scoring: Scoring
    period: float | None

    def experience(
        self, adaptation: Adaptation, values: Callable[[slice], Floats], trusted: Floats | None
    ) -> np.ndarray:
        """Screening is the history's gate: what is not `trusted` may be a habit, but teaches nothing else.

        Without `trusted` values, even the highest peaks are usual.
        """
        learned = self._go_through(adaptation, values)
        if trusted is None:
            learned["upper"] = learned["record"] = learned["seen"]
        elif np.isnan(trusted).any():
            screened = self._go_through(adaptation, lambda rows: trusted[rows].astype(np.float64))
            for name in ("median", "upper", "record", "seen"):
                learned[name] = np.where(screened["blocks"], np.minimum(learned[name], screened[name]), learned[name])
        return learned

    def _go_through(self, adaptation: Adaptation, values: Callable[[slice], Floats]) -> np.ndarray:
        adaptation = replace(adaptation, policy=adaptation.policy._replace(last_hour=0.0))
        state = StateStore(state_blocks(self.models[0], self.scoring, adaptation))
        members = self.models[0].members
        slot, follower = state.add(), Follower(adaptation, members, self.scoring, self.period, state)
        no_forecasts = np.zeros((len(members), 0), np.float32)
        for rows in self._stretches():
            batch = evenly_spaced(slot, self.times[rows].copy(), values(rows))
            batch.flags[self.starts[rows]] = Flag.RESTARTED
            extras, out = follower.extras(batch, False), new_measured(len(batch.slots), len(adaptation.facts), 0)
            for _ in follower.run(self.models[self.folds[rows.start]], batch, extras, no_forecasts, out):
                pass
        return np.array(follower.streams.channels[slot])

    def _stretches(self) -> Iterator[slice]:
        """With one model each."""
        count, channels = len(self.times), len(self.models[0].order)
        first = max(count - max(_MOST_VALUES // channels, _FEWEST_ROWS), 0)
        changes = first + 1 + np.flatnonzero(np.diff(self.folds[first:]))
        edges = np.union1d(changes, [*range(first, count, _ROWS_AT_ONCE), count]).tolist()
        return map(slice, edges, edges[1:])
