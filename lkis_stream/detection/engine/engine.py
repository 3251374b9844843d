"""Scores any mix of streams, a batch at a time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.engine import drift, incidents, timeline
from lkis_stream.detection.engine.compiled import Buffers, buffer_blocks, window_blocks
from lkis_stream.detection.engine.measure import ERROR, measure
from lkis_stream.detection.engine.snapshot import Snapshot, header, read_snapshot
from lkis_stream.detection.engine.state import StateStore
from lkis_stream.detection.outcomes import Scored, Transition
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.kernels.jit import kernel
from lkis_stream.kernels.tiles import aligned, tile

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

MAX_HORIZON = 10_000


class Engine:
    """Holds the state of many streams in arrays, one slot for each.

    A stream's scores depend on its own samples alone: not on other streams, nor on how the input is cut into batches.
    """

    def __init__(self, model: "Model", horizon: int = 10) -> None:
        if not isinstance(horizon, int | np.integer) or not 0 <= horizon <= MAX_HORIZON:
            raise ConfigError(f"horizon must be a whole number from 0 to {MAX_HORIZON}, not {horizon!r}")
        self.model, self.horizon = model, int(horizon)
        self._period = model.period or math.nan
        self._forecast_matrix = aligned(tile(model.dynamics.forecast_matrix(self.horizon)))
        self._state = state = StateStore(
            [
                timeline.BLOCK,
                *incidents.blocks(len(model.channels)),
                model.scoring.block(),
                *buffer_blocks(model.compiled),
                drift.BLOCK,
            ]
        )
        self._incidents = incidents.Incidents(state["incident"], state["opened"])
        self._buffers = Buffers(state["seen"], state["window"], state["memory"])
        self._header = header(model.id, model.channels, model.warmup, self._period, model.centre, model.scale)

    def add(self) -> int:
        """Start a stream, and return its slot."""
        return self._state.add()

    def remove(self, slot: int) -> None:
        self._state.remove(slot)

    def step(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> Scored:
        """Score samples (n, r) in order. `times` are seconds or NaN; `positions` name the samples in incidents."""
        model = self.model
        slots, positions = np.ascontiguousarray(slots, np.int64), np.ascontiguousarray(positions, np.int64)
        times, values = np.ascontiguousarray(times, np.float64), np.ascontiguousarray(values, np.float64)
        self._check(slots, times, values, positions)
        gaps, flags = timeline.advance(self._state["clock"], slots, times, values, self._period)
        measured = measure(model.compiled, self._buffers, slots, values, gaps, flags, self._forecast_matrix)
        score = model.scoring.score(model.scoring.averages(self._state["averages"], slots, flags, measured.signals))
        alarm, transitions = incidents.track(
            self._incidents, model.channels, slots, times, values, positions, measured, score
        )
        error = measured.signals[:, ERROR] / model.assessment.usual_error
        drifting = drift.watch(self._state["drift"], slots, flags, error, score)
        forecast = self._in_input_units(measured.ahead)
        expected, (lower, upper) = measured.expected, model.band(1)
        return Scored(
            flags,
            score,
            measured.phi,
            alarm,
            expected,
            error,
            forecast,
            transitions,
            drifting,
            expected + lower,
            expected + upper,
        )

    def incident_open(self, slot: int) -> bool:
        return incidents.is_open(self._incidents, slot)

    def close_incident(self, slot: int) -> Transition | None:
        """Resolve the stream's open incident, if it has one, without a sample."""
        return incidents.close(self._incidents, self.model.channels, slot)

    def drifting(self, slot: int) -> bool:
        return drift.is_drifting(self._state["drift"], slot)

    def snapshot(self, slot: int) -> bytes:
        self._state.require(slot)
        return self._state.dump(slot, self._header)

    def restore(self, slot: int, blob: bytes) -> bool:
        """Continue a stream from a snapshot. True if that came from this model, so that nothing differs.

        From another model, an open incident is kept, and so is the buffer if the channels and period are the same.
        """
        self._state.require(slot)
        if blob.startswith(self._header) and self._state.load_same(slot, blob, len(self._header)):
            return True
        old = read_snapshot(blob)
        if old.model_id == self.model.id:
            self._state.load(slot, old.blocks)
            return True
        self._adopt(slot, old)
        return False

    def _adopt(self, slot: int, old: Snapshot) -> None:
        channels = len(old.centre)
        kept = StateStore([timeline.BLOCK, *incidents.blocks(channels), *window_blocks(old.delay, channels)])
        kept.load(kept.add(), old.blocks)
        self._state.reset(slot)
        same_channels = old.has_channels(self.model.channels)
        fields = slice(None if same_channels else incidents.RECORD_FIELDS)
        self._incidents.records[slot, fields] = kept["incident"][0, fields]
        self._incidents.opened[slot] = kept["opened"][0]
        # A period is an estimate, so two models of one stream differ a little. NaN fits any.
        if same_channels and not abs(old.period / self._period - 1) > 0.1:
            self._state["clock"][slot] = kept["clock"][0]
            rows = kept["window"][0, : old.delay * channels].reshape(old.delay, channels)
            rows = rows[old.delay - min(kept["seen"][0], old.delay, self.model.warmup) :] * old.scale + old.centre
            slots, gaps, flags = np.full(len(rows), slot), np.zeros(len(rows), np.int64), np.zeros(len(rows), np.uint8)
            measure(self.model.compiled, self._buffers, slots, rows, gaps, flags, self._forecast_matrix)

    def _check(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> None:
        """The compiled loops do not check bounds."""
        count, channels = len(slots), len(self.model.channels)
        if values.shape != (count, channels) or not slots.shape == times.shape == positions.shape == (count,):
            raise DataError(
                f"{count} slots need as many times and positions, and values of shape ({count}, {channels})"
            )
        self._state.require_all(slots)

    def _in_input_units(self, ahead: Singles) -> Floats:
        model, dynamics = self.model, self.model.dynamics
        if dynamics.reconstruct.layers:
            rows = dynamics.rows_from(ahead[:, : self.horizon * dynamics.leads.shape[2]].astype(np.float64))
            return rows * model.scale + model.centre
        forecast = np.empty((len(ahead), self.horizon, len(model.channels)))
        _unscale(ahead, model.centre, model.scale, forecast)
        return forecast


@kernel
def _unscale(ahead: Singles, centre: Floats, scale: Floats, forecast: Floats) -> None:
    for sample in range(len(forecast)):
        for step in range(forecast.shape[1]):
            for c in range(len(centre)):
                forecast[sample, step, c] = ahead[sample, step * len(centre) + c] * scale[c] + centre[c]
