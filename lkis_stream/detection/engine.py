"""Scores any mix of streams, a batch at a time."""

import struct
from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from lkis_stream.detection import timeline
from lkis_stream.detection.outcomes import Blame, Flag, Scored, Transition
from lkis_stream.errors import StateError
from lkis_stream.koopman.arrays import Floats, Ints

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

SEEN, SMOOTH, OPEN, STARTED, POSITION, PEAK, QUIET, SCORE, PHI, TIME, FIELDS = range(11)
_HEAD = struct.Struct("<H12sI")


@njit(cache=True)
def _push(state, buffer, slots, flags, rows, windows, seen):  # type: ignore[no-untyped-def]
    r = rows.shape[1]
    for i in range(len(slots)):
        s, b = state[slots[i]], buffer[slots[i]]
        if flags[i] & 3:
            continue
        if flags[i] & 8:
            s[SEEN] = 0
        for j in range(len(b) - r):
            b[j] = b[j + r]
        for c in range(r):
            if np.isfinite(rows[i, c]):
                b[len(b) - r + c] = min(max(rows[i, c], -1e6), 1e6)
            else:
                flags[i] |= 16
        s[SEEN] += 1
        seen[i] = s[SEEN]
        for j in range(len(b)):
            windows[i, j] = b[j]


@njit(cache=True)
def _track(state, slots, times, positions, raw, phi, score, alarm, events):  # type: ignore[no-untyped-def]
    for i in range(len(slots)):
        s = state[slots[i]]
        if not np.isnan(raw[i]):
            s[SMOOTH] += 0.4 * (min(raw[i], 20.0) - s[SMOOTH])
            x = score[i] = s[SCORE] = s[SMOOTH]
            s[PHI], s[TIME] = phi[i], times[i]
            if not s[OPEN] and x >= 1:
                s[OPEN], s[STARTED], s[POSITION], s[PEAK], s[QUIET] = 1, times[i], positions[i], x, 0
                events[i, 0] = 1
            elif s[OPEN]:
                s[PEAK] = max(s[PEAK], x)
                s[QUIET] = s[QUIET] + 1 if x < 0.8 else 0
                if s[QUIET] >= 10:
                    s[OPEN] = 0
                    events[i, 0] = 2
            events[i, 1], events[i, 2], events[i, 3] = s[STARTED], s[POSITION], s[PEAK]
        alarm[i] = s[OPEN] != 0


class Engine:
    def __init__(self, model: "Model", horizon: int = 10) -> None:
        self.model, self.horizon = model, horizon
        self._state = np.zeros((0, FIELDS + timeline.CLOCK_FIELDS))
        self._buffer = np.zeros((0, (model.warmup + 1) * len(model.channels)))
        self._free: list[int] = []
        self._matrix = model.dynamics.forecast_matrix(horizon)
        self._next = model.dynamics.forecast_matrix(1)

    def add(self) -> int:
        if not self._free:
            size = len(self._state)
            more = max(1, size // 2)
            self._state = np.pad(self._state, ((0, more), (0, 0)))
            self._buffer = np.pad(self._buffer, ((0, more), (0, 0)))
            self._free = list(range(size + more - 1, size - 1, -1))
        return self._free.pop()

    def remove(self, slot: int) -> None:
        self._state[slot] = 0
        self._buffer[slot] = 0
        self._free.append(slot)

    def step(self, slots: Ints, times: Floats, values: Floats, positions: Ints) -> Scored:
        m, n, r = self.model, len(slots), len(self.model.channels)
        _, flags = timeline.advance(self._state[:, FIELDS:], slots, times, values, m.period or np.nan)
        windows, seen = np.zeros((n, self._buffer.shape[1])), np.zeros(n)
        _push(self._state, self._buffer, slots, flags, (values - m.centre) / m.scale, windows, seen)
        windows[seen <= m.warmup] = np.nan
        now, before = m.dynamics.observe(windows[:, r:]), m.dynamics.observe(windows[:, :-r])
        expected = m.dynamics.forecast(before, self._next)[:, 0]
        errors = ((windows[:, -r:] - expected) / m.noise) ** 2
        errors[(flags & int(Flag.MISSING | Flag.BRIDGED)) > 0] *= 0
        error = np.sqrt(errors.mean(axis=1))
        phi = np.abs(now @ m.dynamics.spectrum.left[:, 0].conj())
        score, alarm, events = np.full(n, np.nan), np.zeros(n, bool), np.zeros((n, 4))
        raw = (phi if m.signal == "phi" else error) / m.threshold
        _track(self._state, slots, times, positions, raw, phi, score, alarm, events)
        expected = expected * m.scale + m.centre
        transitions = []
        for i in np.flatnonzero(events[:, 0]).tolist():
            kind, started, position, peak = events[i].tolist()
            shares = errors[i] / (errors[i].sum() + 1e-300)
            blame = tuple(
                Blame(m.channels[c], float(values[i, c]), float(expected[i, c]), float(shares[c]))
                for c in np.argsort(-shares)[:3]
            )
            transitions.append(
                Transition(i, int(slots[i]), "firing" if kind == 1 else "resolved", "anomaly", started, int(position),
                           float(times[i]), float(score[i]), peak, float(phi[i]), blame)
            )  # fmt: skip
        forecast = m.dynamics.forecast(now, self._matrix) * m.scale + m.centre
        return Scored(flags, score, phi, alarm, expected, error, forecast, transitions)

    def close_incident(self, slot: int) -> Transition | None:
        s = self._state[slot].tolist()
        if not s[OPEN]:
            return None
        self._state[slot, OPEN] = 0
        return Transition(
            -1, slot, "resolved", "anomaly", s[STARTED], int(s[POSITION]), s[TIME], s[SCORE], s[PEAK], s[PHI], ()
        )

    def snapshot(self, slot: int) -> bytes:
        head = _HEAD.pack(1, self.model.id.encode(), len(self.model.channels))
        return head + self._state[slot].tobytes() + self._buffer[slot].tobytes()

    def restore(self, slot: int, blob: bytes) -> bool:
        width = self._state.shape[1]
        try:
            version, model, channels = _HEAD.unpack_from(blob)
            numbers = np.frombuffer(blob, offset=_HEAD.size)
            if version != 1:
                raise ValueError(f"version {version}")
            self._state[slot] = numbers[:width]
        except (struct.error, ValueError) as error:
            raise StateError(f"the stream's state is damaged or too new: {error}") from None
        if channels == len(self.model.channels) and len(numbers) - width == self._buffer.shape[1]:
            self._buffer[slot] = numbers[width:]
        else:
            self._state[slot, SEEN] = 0
        return bool(model == self.model.id.encode())
