"""The part of a stream's state that still means something under another model."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.channel import CHANNEL
from lkis_stream.detection.engine import incidents, timeline
from lkis_stream.detection.engine.adaptive import format_2
from lkis_stream.detection.engine.compiled import window_blocks
from lkis_stream.detection.engine.snapshot import Snapshot
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.preparation import counters


def counter_blocks(readings: Ints) -> list[Block]:
    """With the readings, so that another model can tell whether the buffer holds rates."""
    channels = len(readings)
    return [
        Block("counts", np.float64, (counters.FIELDS, channels), 2, upgrade=lambda _, data: data + bytes(8 * channels)),
        Block("readings", np.uint8, (channels,), initial=readings),
    ]


@dataclass(frozen=True)
class Handover:
    clock: Floats
    record: Floats
    opened: int
    kinds: np.ndarray
    counts: Floats
    is_rate: Bools
    rows: Floats  # the buffer, in input units
    channels: np.ndarray  # of CHANNEL. Those of a frozen model have only a centre and a scale.
    has_own_normal: Bools


def read_handover(old: Snapshot) -> Handover:
    channels = len(old.centre)
    blocks = [timeline.BLOCK, *incidents.blocks(channels), *window_blocks(old.delay, channels)]
    store = StateStore(
        [*blocks, Block("channels", CHANNEL, (channels,)), *counter_blocks(np.zeros(channels, np.int64))]
    )
    store.load(store.add(), old.blocks)
    kept = {block.name: store[block.name][0] for block in store.blocks}
    own = kept["channels"]
    if "channels" not in old.blocks:
        own["centre"], own["scale"] = format_2.normal_of(old.blocks, old.centre, old.scale)
    rows = kept["window"][: old.delay * channels].reshape(old.delay, channels)[max(old.delay - kept["seen"], 0) :]
    return Handover(
        clock=kept["clock"],
        record=kept["incident"],
        opened=int(kept["opened"]),
        kinds=kept["kinds"],
        counts=kept["counts"],
        is_rate=kept["readings"] > 0,
        rows=rows * own["scale"] + own["centre"],
        channels=own,
        has_own_normal=own["centre"] != old.centre,
    )
