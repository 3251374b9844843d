"""Scores any mix of streams, a batch at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine import drift, frozen, incidents, timeline
from lkis_stream.detection.engine.adaptive import format_2, loop
from lkis_stream.detection.engine.adaptive.follower import Follower, stream_blocks
from lkis_stream.detection.engine.batch import Batch, new_batch
from lkis_stream.detection.engine.compiled import Buffers, buffer_blocks
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.groups import Groups
from lkis_stream.detection.engine.handover import counter_blocks, hand_over, origin_blocks
from lkis_stream.detection.engine.incidents import (
    DISMISSED_AT,
    ENTRY_FIELDS,
    LENGTH,
    OPEN,
    RECORD_FIELDS,
    STARTED,
    WITHHELD,
    Ledger,
)
from lkis_stream.detection.engine.measure import Measured, new_measured
from lkis_stream.detection.engine.parameters import Parameters
from lkis_stream.detection.engine.rulebook import Rulebook
from lkis_stream.detection.engine.snapshot import header, read_snapshot
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.detection.engine.transitions import RESOLUTIONS, Reporter
from lkis_stream.detection.feedback import Feedback
from lkis_stream.detection.outcomes import LEFT_OUT, Band, Flag, Resolution, Scored, Transition
from lkis_stream.detection.profile import ERROR
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.kernels.tiles import aligned, tile
from lkis_stream.preparation import counters

MAX_HORIZON = 10_000
_VAGUE_ROWS = 10  # by which the time that a person gives for a fault may be off


def state_blocks(
    groups: Groups, scoring: Scoring, adaptation: Adaptation | None, tolerance: Floats | None = None
) -> list[Block]:
    """All that the engine keeps for a stream."""
    count, size = groups.members.shape
    blocks = [
        timeline.BLOCK,
        *incidents.blocks(len(groups.order)),
        scoring.block(),
        *buffer_blocks(groups.models.delay, size, *[count] * bool(adaptation)),
        drift.BLOCK,
    ]
    if adaptation:
        blocks += stream_blocks(adaptation, tolerance)
    if adaptation and adaptation.readings.any():
        blocks += counter_blocks(adaptation.readings)
    return blocks


class Engine:
    """Holds the state of many streams in arrays, one slot for each.

    A stream's scores depend on its own samples alone: not on other streams, nor on how the input is cut into batches.
    """

    def __init__(self, model: Parameters, horizon: int = 10, with_evidence: bool = False) -> None:
        """`with_evidence` leaves what the judge saw of the last batch in `evidence`, for fitting it."""
        if not isinstance(horizon, int | np.integer) or not 0 <= horizon <= MAX_HORIZON:
            raise ConfigError(f"horizon must be a whole number from 0 to {MAX_HORIZON}, not {horizon!r}")
        self.model, self.horizon, self._with_evidence = model, int(horizon), with_evidence
        self._period, adaptation = model.period or math.nan, model.adaptation
        matrices = np.array([tile(group.dynamics.forecast_matrix(self.horizon)) for group in model.groups])
        self._forecast_matrices = aligned(matrices.ravel()).reshape(matrices.shape)
        blocks = state_blocks(model.compiled_groups, model.scoring, adaptation, model.tolerance)
        self._state = state = StateStore([*blocks, *origin_blocks(model)])
        self._incidents = incidents.Incidents(state["incident"], state["opened"], state["kinds"])
        self._buffers = Buffers(state["seen"], state["window"], state["memory"])
        self._follower = (
            Follower(adaptation, model.members, model.scoring, model.period, state, model.tolerance)
            if adaptation
            else None
        )
        self._reporter = Reporter(
            model.channels, model.is_rate.tolist(), model.lowest.tolist(), model.period, bool(adaptation)
        )
        zone = adaptation.timezone if adaptation else None
        self._rulebook = Rulebook(model.channels, self._reporter.factors, model.period, zone)
        self._band = model.band(max(self.horizon, 1))
        self._header = header(model.id, model.channels, model.warmup, self._period, model.centre, model.scale)

    def add(self) -> int:
        """Start a stream, and return its slot."""
        return self._state.add()

    def remove(self, slot: int) -> None:
        self._state.remove(slot)
        self._rulebook.set(slot, ())

    def step(self, slots: Ints, times: Floats, values: Floats, positions: Ints, muted: Bools | None = None) -> Scored:
        """Score samples (n, r) in order. `times` are seconds or NaN; `positions` name the samples in incidents.

        A `muted` sample ends an open incident, opens none, and teaches its stream nothing.
        """
        model, state = self.model, self._state
        slots, positions = np.require(slots, np.int64, ["C", "W"]), np.require(positions, np.int64, ["C", "W"])
        times, values = np.require(times, np.float64, ["C", "W"]), np.require(values, np.float64, ["C", "W"])
        self._check(slots, times, values, positions)
        gaps, flags = timeline.advance(state["clock"], slots, times, values, self._period)
        if muted is not None:
            flags[np.asarray(muted, bool) & (flags & int(LEFT_OUT) == 0)] |= int(Flag.MUTED)
        rates = None
        if model.adaptation and model.is_rate.any():
            skipped, readings = (flags & int(LEFT_OUT)) != 0, model.adaptation.readings
            rates = counters.to_rates(state["counts"], slots, times, values, skipped, readings, self._period)
            values = rates.values
            values[np.ix_(flags & int(Flag.RESTARTED) != 0, model.is_rate)] = np.nan  # the gap's length may be wrong
        # φ needs every channel. Where it alone decides, incidents of a muted one are withheld instead.
        is_muted = None if model.signal == "phi" else self._rulebook.muted(slots)
        heard = values if is_muted is None else np.where(is_muted, np.nan, values)
        batch = new_batch(slots, times, heard, positions, gaps, flags)
        out, ledgers, extras = self._score(batch)
        transitions = self._transitions(slots, ledgers)
        error = out.signals[:, ERROR] / model.usual_error
        drifting = drift.watch(state["drift"], slots, flags, error, batch.score)
        if is_muted is not None:  # such a channel is filled in, but it is not missing
            flags[is_muted.any(axis=1) & (np.isfinite(values) | is_muted).all(axis=1)] &= ~np.uint8(Flag.MISSING)
        expected, forecast = out.expected, self._forecast(out.ahead, extras)
        if rates is not None:
            counters.to_counts(expected, forecast, rates.counts, model.is_rate)
        band = Band(*self._band, model.lowest)
        if extras is not None:
            extras.judged[:, :, model.is_rate] = np.nan  # they are rates, and the band is of counts
            band, self.evidence = Band(*self._band, model.lowest, extras.band, extras.judged), extras.evidence
        results = batch.score, out.phi, batch.alarm, expected, error, forecast, transitions, drifting
        return Scored(flags, *results, band, batch.leading, rates)

    def incident_open(self, slot: int) -> bool:
        records, opened, _ = self._incidents
        return bool(records[slot, OPEN]) and opened[slot] not in (WITHHELD, DISMISSED_AT)

    def close_incident(self, slot: int, resolution: Resolution | None = None) -> Transition | None:
        """Resolve the stream's open incident, if it has one, without a sample."""
        ended = self._latest(slot, resolution) if self.incident_open(slot) else None
        self._incidents.records[slot, OPEN] = 0
        return ended

    def receive(self, slot: int, answer: Feedback) -> tuple[Feedback, Transition | None]:
        """Call it once for each new answer, before `answer`. It is completed by the latest incident, if it means that.

        An open incident that is dismissed ends for everyone else, and goes on unseen until it gets clearly worse.
        """
        records, opened, _ = self._incidents
        started, rows, ended = records[slot, STARTED], records[slot, LENGTH], None
        period = self.model.period or 1.0
        if answer.verdict == "missed" and answer.at is not None and opened[slot] in (WITHHELD, DISMISSED_AT):
            is_meant = -_VAGUE_ROWS <= (answer.at - started) / period <= rows + _VAGUE_ROWS
        else:  # a dismissal that knows only the incident's first row
            is_meant = answer.verdict == "dismiss" and answer.seconds is None and rows > 0
            is_meant &= math.isnan(started) if answer.at is None else answer.at == started
        if not is_meant:
            return answer, None
        latest = self._latest(slot, "dismissed")
        if answer.verdict == "dismiss" and self.incident_open(slot):
            opened[slot], ended = DISMISSED_AT, latest
        return answer.completed(latest.channels, rows * period), ended

    def answer(self, slot: int, feedback: Sequence[Feedback]) -> Transition | None:
        """Give a stream all of its answers, oldest first. They are in no snapshot.

        An open incident ends if the channel that it blames most is muted.
        """
        self._state.require(slot)
        self._rulebook.set(slot, feedback)
        blamed = int(self._incidents.records[slot, RECORD_FIELDS::3].argmax())
        return self.close_incident(slot, "muted") if self._rulebook.is_muted(slot, blamed) else None

    def accept(self, slot: int) -> Transition | None:
        """Take what the stream does now as its new normal. A frozen model has no other normal, and does nothing."""
        self._state.require(slot)
        if not self._follower:
            return None
        self._follower.accept(slot)
        return self.close_incident(slot, "new_normal")

    def revert(self, slot: int) -> None:
        """Undo `accept`. If the change is still there, it opens an incident again."""
        self._state.require(slot)
        if self._follower:
            self._follower.revert(slot, self.model.warmup)

    def drifting(self, slot: int) -> bool:
        return drift.is_drifting(self._state["drift"], slot)

    def snapshot(self, slot: int) -> bytes:
        self._state.require(slot)
        return self._state.dump(slot, self._header)

    def restore(self, slot: int, blob: bytes) -> bool:
        """Continue a stream from a snapshot. True if that came from this model, so that nothing differs.

        From another model, an open incident is kept, and so is all that `handover` can carry.
        """
        self._state.require(slot)
        if blob.startswith(self._header) and self._state.load_same(slot, blob, len(self._header)):
            return True
        old = read_snapshot(blob)
        if old.model_id == self.model.id:
            self._state.load(slot, old.blocks)
            if self._follower and format_2.is_its_state(old.blocks):
                format_2.upgrade_stream(self._follower.streams.channels[slot], self.model, old.blocks)
                self._follower.resume(slot)
            return True
        if not hand_over(old, self.model, self._state, slot) and self._follower and self._incidents.records[slot, OPEN]:
            self._follower.resume(slot)
        return False

    def _latest(self, slot: int, resolution: Resolution | None) -> Transition:
        """The end of the stream's latest incident."""
        records, opened, kinds = self._incidents
        change, record = RESOLUTIONS.index(resolution) if resolution else None, records[slot].tolist()
        return self._reporter.transition(-1, slot, change, int(opened[slot]), record, kinds[slot].tolist())

    def _score(self, batch: Batch) -> tuple[Measured, Iterator[Ledger], loop.Extras | None]:
        """The results are whole only once the ledgers have been read."""
        model, matrices, is_linear = self.model, self._forecast_matrices, not self.model.dynamics.reconstruct.layers
        width = len(model.channels) if is_linear else model.dynamics.leads.shape[2]
        out = new_measured(len(batch.slots), len(model.channels), self.horizon * width)
        rules = self._rulebook.rules
        if self._follower:
            extras = self._follower.extras(batch, True, not is_linear, self._with_evidence)
            return out, self._follower.run(model.compiled_groups, batch, extras, matrices, out, rules), extras
        blame = frozen.measure(model.compiled, self._buffers, batch, matrices[0], out)
        frozen.score(model.scoring, self._state["averages"], batch, out, blame)
        return out, frozen.run(self._incidents, batch, out.phi, blame, rules), None

    def _transitions(self, slots: Ints, ledgers: Iterable[Ledger]) -> list[Transition]:
        transitions = []
        for ledger in ledgers:
            count = ledger.used[0]
            for entry, record in zip(ledger.entries[:count].tolist(), ledger.records[:count].tolist(), strict=True):
                row, change, position = entry[:ENTRY_FIELDS]
                kinds = entry[ENTRY_FIELDS:]
                transitions.append(self._reporter.transition(row, slots.item(row), change, position, record, kinds))
        return sorted(transitions, key=lambda transition: transition.row)

    def _check(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> None:
        """The compiled loops do not check bounds."""
        count, channels = len(slots), len(self.model.channels)
        if values.shape != (count, channels) or not slots.shape == times.shape == positions.shape == (count,):
            raise DataError(
                f"{count} slots need as many times and positions, and values of shape ({count}, {channels})"
            )
        self._state.require_all(slots)

    def _forecast(self, ahead: Floats, extras: loop.Extras | None) -> Floats:
        model = self.model
        if not model.dynamics.reconstruct.layers:
            return ahead.reshape(len(ahead), self.horizon, len(model.channels))
        centre, scale = (
            (model.centre, model.scale) if extras is None else (extras.scaling[:, :1], extras.scaling[:, 1:])
        )
        return model.dynamics.rows_from(ahead) * scale + centre
