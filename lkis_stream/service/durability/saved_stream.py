"""What a stream's state record tells a reader that has no model and scores nothing."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lkis_stream.detection.engine import drift, incidents
from lkis_stream.detection.engine.snapshot import read_snapshot
from lkis_stream.detection.engine.state import Saved, StateStore, read_blocks
from lkis_stream.errors import StateError
from lkis_stream.formats.events import incident_id
from lkis_stream.pipeline.preparer import split_snapshot
from lkis_stream.service.durability.parts import Parts
from lkis_stream.service.durability.state_topic import load_stream
from lkis_stream.service.recent.layout import ROWS
from lkis_stream.service.recent.rows import Recent
from lkis_stream.service.streams import anomalies, new_normal, progress, silence
from lkis_stream.service.streams.lifecycle import silence_position
from lkis_stream.service.streams.obeyed import Obeyed

_BLOCKS = progress.BLOCK, anomalies.BLOCK, silence.BLOCK, silence.MUTED, ROWS


@dataclass(slots=True)
class SavedStream:
    """A number that is unknown is NaN."""

    name: str
    partition: int
    last_time: float  # of its latest sample
    last_heard: float  # by the daemon's clock
    anomaly: str | None  # the ids of its open incidents
    silence: str | None
    anomaly_at: float
    obeyed: Obeyed
    # A stream that has only just been admitted has none of these.
    model: str | None = None
    period: float = math.nan
    drifting: bool = False
    score: float = math.nan
    peak_score: float = math.nan  # of the open anomaly
    recent: Recent | None = None


class StateReader:
    def __init__(self) -> None:
        self._store = StateStore([*_BLOCKS, new_normal.SETTLED])
        self._slot = self._store.add()

    def read(self, name: str, partition: int, record: bytes, parts: Parts) -> SavedStream:
        """Raises StateError, unless only the snapshot is damaged."""
        snapshot = load_stream(self._store, self._slot, record)
        read, anomaly, silent, times_muted, ring = (self._store[each.name][self._slot] for each in _BLOCKS)
        opened, quiet_since = int(anomaly["opened_position"]), int(read["last_offset"])
        saved = SavedStream(
            name,
            partition,
            last_time=float(read["last_time"]),
            last_heard=float(read["last_heard"]),
            anomaly=incident_id(name, partition, opened, "anomaly") if opened >= 0 else None,
            silence=None,
            anomaly_at=float(anomaly["started_at"]),
            obeyed=Obeyed.of_loaded(self._store, self._slot, record),
        )
        if silent == silence.Silence.OPEN:
            saved.silence = incident_id(name, partition, silence_position(quiet_since, int(times_muted)), "silence")
        with suppress(StateError, ValueError, IndexError, KeyError):
            _add_snapshot(saved, parts.join(name, snapshot), ring)
        return saved


def _add_snapshot(saved: SavedStream, snapshot: bytes, ring: np.ndarray) -> None:
    _, of_channels, rest = split_snapshot(snapshot)
    engine = read_snapshot(rest)
    saved.model, saved.period = engine.model_id, engine.period
    saved.peak_score = np.frombuffer(engine.blocks["incident"].data, np.float64).item(incidents.PEAK)
    saved.drifting = drift.is_drifting(np.frombuffer(engine.blocks[drift.BLOCK.name].data, drift.BLOCK.dtype)[None], 0)
    saved.recent = Recent.of_blocks(read_blocks(of_channels) | {ROWS.name: Saved(ROWS.version, ring.tobytes())})
    if saved.recent:
        saved.score = saved.recent.rows.rows["score"].item(-1)
