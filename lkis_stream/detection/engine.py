"""Scores any mix of streams, a batch at a time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from lkis_stream.detection import incidents, timeline
from lkis_stream.detection.evidence import ERROR, measure
from lkis_stream.detection.gauge import new_buffers
from lkis_stream.detection.outcomes import Scored, Transition
from lkis_stream.detection.snapshot import Portable, preamble, read_portable
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.koopman.arrays import Floats, Ints, Singles
from lkis_stream.koopman.jit import kernel
from lkis_stream.koopman.tiles import aligned, tile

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
        self._clocks = np.zeros((0, timeline.CLOCK_FIELDS))
        self._incidents = incidents.new_incidents(len(model.channels), 0)
        self._averages = model.scoring.new_state(0)
        self._buffers = new_buffers(model.gauge, 0)
        # In the order of a snapshot. All zeros is a fresh stream.
        self._state: tuple[np.ndarray, ...] = (self._clocks, *self._incidents, self._averages, *self._buffers)
        self._free: list[int] = []
        self._preamble = preamble(
            model.id, model.channels, model.warmup, len(model.scoring.signal), self._period, model.centre, model.scale
        )
        self._row_bytes = [array.itemsize * math.prod(array.shape[1:]) for array in self._state]

    def add(self) -> int:
        """Start a stream, and return its slot."""
        if not self._free:
            size = len(self._clocks)
            grown = size + max(1, size // 8)
            for array in self._state:
                # In place, so that memory never holds the state twice.
                array.resize((grown, *array.shape[1:]), refcheck=False)
            self._free = list(range(grown - 1, size - 1, -1))
        return self._free.pop()

    def remove(self, slot: int) -> None:
        self._clear(slot)
        self._free.append(slot)

    def step(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> Scored:
        """Score samples (n, r) in order. `times` are seconds or NaN; `positions` name the samples in incidents."""
        model = self.model
        slots, positions = np.ascontiguousarray(slots, np.int64), np.ascontiguousarray(positions, np.int64)
        times, values = np.ascontiguousarray(times, np.float64), np.ascontiguousarray(values, np.float64)
        self._check(slots, times, values, positions)
        gaps, flags = timeline.advance(self._clocks, slots, times, values, self._period)
        measured = measure(model.gauge, self._buffers, slots, values, gaps, flags, self._forecast_matrix)
        score = model.scoring.score(model.scoring.averages(self._averages, slots, flags, measured.signals))
        alarm, transitions = incidents.track(
            self._incidents, model.channels, slots, times, values, positions, measured, score
        )
        error = measured.signals[:, ERROR] / model.assessment.usual_error
        forecast = self._in_input_units(measured.ahead)
        return Scored(flags, score, measured.phi, alarm, measured.expected, error, forecast, transitions)

    def incident_open(self, slot: int) -> bool:
        return incidents.is_open(self._incidents, slot)

    def close_incident(self, slot: int) -> Transition | None:
        """Resolve the stream's open incident, if it has one, without a sample."""
        return incidents.close(self._incidents, self.model.channels, slot)

    def snapshot(self, slot: int) -> bytes:
        return b"".join([self._preamble, *(array[slot].tobytes() for array in self._state)])

    def restore(self, slot: int, blob: bytes) -> bool:
        """Continue a stream from a snapshot. True if that came from this model, so that nothing differs.

        From another model, an open incident is kept, and so is the buffer if the channels and period are the same.
        """
        offset = len(self._preamble)
        if blob[:offset] != self._preamble or len(blob) != offset + sum(self._row_bytes):
            self._adopt(slot, read_portable(blob))
            return False
        for array, size in zip(self._state, self._row_bytes, strict=True):
            array.data.cast("B")[slot * size : (slot + 1) * size] = blob[offset : offset + size]
            offset += size
        return True

    def _adopt(self, slot: int, old: Portable) -> None:
        self._clear(slot)
        same_channels = old.has_channels(self.model.channels)
        kept = len(old.record) if same_channels else incidents.RECORD_FIELDS
        self._incidents.records[slot, :kept] = old.record[:kept]
        self._incidents.opened[slot] = old.opened
        # A period is an estimate, so two models of one stream differ a little. NaN fits any.
        if same_channels and not abs(old.period / self._period - 1) > 0.1:
            self._clocks[slot] = old.clock
            rows = old.rows[-self.model.warmup :]
            slots, gaps, flags = np.full(len(rows), slot), np.zeros(len(rows), np.int64), np.zeros(len(rows), np.uint8)
            measure(self.model.gauge, self._buffers, slots, rows, gaps, flags, self._forecast_matrix)

    def _clear(self, slot: int) -> None:
        for array in self._state:
            array[slot] = 0

    def _check(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> None:
        """The compiled loops do not check bounds."""
        count, channels = len(slots), len(self.model.channels)
        if values.shape != (count, channels) or not slots.shape == times.shape == positions.shape == (count,):
            raise DataError(
                f"{count} slots need as many times and positions, and values of shape ({count}, {channels})"
            )
        if count and slots.view(np.uint64).max() >= len(self._clocks):
            raise DataError("a slot does not come from this engine's add()")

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
