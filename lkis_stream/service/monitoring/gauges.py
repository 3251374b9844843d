"""The latest news of every stream of one model, in arrays indexed by the engine's slots."""

import logging
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.outcomes import Blame, Scored

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

log = logging.getLogger(__name__)

STATUS = np.dtype(
    [
        ("live", "?"),
        ("alarm", "?"),
        ("silent", "?"),
        ("drift", "?"),
        ("score", "f8"),
        ("phi", "f8"),
        ("peak", "f8"),  # highest score in the window numbered peak_window
        ("earlier_peak", "f8"),  # and in the window before it
        ("peak_window", "i8"),
        ("last_seen", "f8"),
        ("last_alarm", "f8"),
    ],
    align=True,
)
_VACANT = np.array((False, False, False, False, np.nan, np.nan, np.nan, np.nan, 0, np.nan, 0.0), STATUS)


class StreamTable:
    """Written by the scoring loop, read by scrapes. Hold `lock` to read the arrays from another thread."""

    def __init__(
        self, name: str, model: "Model", modified: float, peak_seconds: float, clock: Callable[[], float]
    ) -> None:
        self.name = name
        self.model_id = model.id
        self.modified = modified
        self.channels = model.channels
        self.band = tuple(offsets[0] for offsets in model.band(1))
        self.lock = threading.Lock()
        self.keys: dict[int, str] = {}
        self.blame: dict[int, tuple[Blame, ...]] = {}  # from each stream's latest incident
        self.status = np.empty(0, STATUS)
        self.observed = np.empty((0, len(self.channels)))
        self.expected = np.empty((0, len(self.channels)))
        self._peak_seconds = peak_seconds
        self._clock = clock

    def add(
        self, slot: int, key: str, *, alarm: bool = False, silent: bool = False, last_seen: float | None = None
    ) -> None:
        """Start showing a stream. The keywords describe one that was restored."""
        with self.lock:
            self._make_room(slot)
            self.keys[slot] = key
            row = self.status[slot]
            row["live"], row["alarm"], row["silent"] = True, alarm, silent
            row["last_seen"] = self._clock() if last_seen is None else last_seen

    def remove(self, slot: int) -> None:
        """Drop a stream's series: it was evicted, or its partition went to another daemon."""
        with self.lock:
            self.keys.pop(slot, None)
            self.blame.pop(slot, None)
            self.status[slot] = _VACANT
            self.observed[slot] = self.expected[slot] = np.nan

    def move(self, slot: int, table: "StreamTable", new_slot: int) -> None:
        """Hand a stream to a new model's table. Its alarms go with it; the old model's drift does not."""
        with table.lock:
            table._make_room(new_slot)
            table.keys[new_slot] = self.keys[slot]
            if slot in self.blame:
                table.blame[new_slot] = self.blame[slot]
            table.status[new_slot] = self.status[slot]
            table.status["drift"][new_slot] = False
        self.remove(slot)

    def set_silent(self, slot: int) -> None:
        """Mark a stream as silent until its next accepted sample."""
        self.status["silent"][slot] = True

    def observe(self, slots: Ints, values: Floats, scored: Scored) -> None:
        """Take the arguments and the result of one engine step."""
        accepted = scored.accepted
        rows = slice(None) if accepted.all() else accepted
        slots, alarm, now = slots[rows], scored.alarm[rows], self._clock()
        with self.lock:
            status = self.status
            self._raise_peaks(slots, scored.score[rows], now)
            # Where a slot repeats, NumPy keeps the last value: the newest sample.
            status["score"][slots] = scored.score[rows]
            status["phi"][slots] = scored.phi[rows]
            status["alarm"][slots] = alarm
            status["silent"][slots] = False
            status["last_seen"][slots] = now
            status["last_alarm"][slots[alarm]] = now
            self.observed[slots] = values[rows]
            self.expected[slots] = scored.expected[rows]
            self.blame.update((each.slot, each.channels) for each in scored.transitions if each.status == "firing")
        for slot in np.unique(slots[self.status["drift"][slots] != scored.drift[rows]]).tolist():
            if (drifting := bool(scored.drift[rows][slots == slot][-1])) != self.status["drift"][slot]:
                self._report_drift(slot, drifting)

    def recent_peaks(self, status: np.ndarray, now: float) -> Floats:
        """The highest score of this window and the one before, or the latest score of a slower stream."""
        age = int(now // self._peak_seconds) - status["peak_window"]
        peak = np.where(age <= 1, status["peak"], np.nan)
        earlier = np.where(age <= 0, status["earlier_peak"], np.nan)
        return np.fmax(np.fmax(peak, earlier), status["score"])

    def _raise_peaks(self, slots: Ints, scores: Floats, now: float) -> None:
        status, window = self.status, int(now // self._peak_seconds)
        stale = slots[status["peak_window"][slots] != window]
        if len(stale):
            just_ended = status["peak_window"][stale] == window - 1
            status["earlier_peak"][stale] = np.where(just_ended, status["peak"][stale], np.nan)
            status["peak"][stale] = np.nan
            status["peak_window"][stale] = window
        np.fmax.at(status["peak"], slots, scores)

    def _report_drift(self, slot: int, drifting: bool) -> None:
        self.status["drift"][slot] = drifting
        if drifting:
            log.warning("model %s no longer fits stream %r: retrain it on recent data", self.name, self.keys.get(slot))
        else:
            log.info("model %s fits stream %r again", self.name, self.keys.get(slot))

    def _make_room(self, slot: int) -> None:
        if slot < len(self.status):
            return
        extra = slot + 16 - len(self.status) + slot // 2
        self.status = np.concatenate([self.status, np.full(extra, _VACANT)])
        self.observed = np.pad(self.observed, ((0, extra), (0, 0)), constant_values=np.nan)
        self.expected = np.pad(self.expected, ((0, extra), (0, 0)), constant_values=np.nan)
