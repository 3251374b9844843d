"""Takes a stream over from another model. Channels are matched by name, so they can come and go."""

import math
import zlib
from functools import lru_cache

import numpy as np

from lkis_stream.arrays import Floats, Ints, record_type
from lkis_stream.detection.channel import CHANNEL
from lkis_stream.detection.engine import incidents, timeline
from lkis_stream.detection.engine.adaptive import format_2
from lkis_stream.detection.engine.adaptive.inheritance import inherit
from lkis_stream.detection.engine.adaptive.normal import FIRST_ROWS
from lkis_stream.detection.engine.adaptive.records import STREAM
from lkis_stream.detection.engine.compiled import EXPECTED, LARGEST, LAST, buffer_blocks
from lkis_stream.detection.engine.incidents import OPEN, QUIET, RECORD_FIELDS
from lkis_stream.detection.engine.parameters import Parameters
from lkis_stream.detection.engine.snapshot import Snapshot
from lkis_stream.detection.engine.state import Block, StateStore
from lkis_stream.preparation import counters
from lkis_stream.times import SAME_PERIOD

# What another model must know of a channel's model to make sense of its state.
ORIGIN = record_type(name="u4", calendar="f2", error_size="f2")  # a checksum; the calendar's mean

Kept = dict[str, np.ndarray]  # one stream's blocks


def counter_blocks(readings: Ints) -> list[Block]:
    """With the readings, so that another model can tell whether the buffer holds rates."""
    channels = len(readings)
    return [
        Block("counts", np.float64, (counters.FIELDS, channels), 2, upgrade=lambda _, data: data + bytes(8 * channels)),
        Block("readings", np.uint8, (channels,), initial=readings),
    ]


def origin_blocks(model: Parameters) -> list[Block]:
    if not (adaptation := model.adaptation):
        return []
    origin = np.zeros(len(model.channels), ORIGIN)
    origin["name"], origin["error_size"] = _checksums(model.channels), adaptation.facts["error_size"]
    origin["calendar"] = sum(table.mean(axis=0) for table in vars(adaptation.calendar).values() if len(table))
    members = [Block("members", np.int32, model.members.shape, initial=model.members)] if model.grouping else []
    return [Block("origin", ORIGIN, origin.shape, initial=origin), *members]


def hand_over(old: Snapshot, model: Parameters, state: StateStore, slot: int) -> bool:
    """An open incident always stays open. True if what the stream had learned was kept too."""
    kept = _read(old)
    state.reset(slot)
    new, was = _matches(old, kept, model)
    record = state["incident"][slot]
    record[:RECORD_FIELDS], state["opened"][slot] = kept["incident"][:RECORD_FIELDS], kept["opened"]
    blames = kept["incident"][RECORD_FIELDS:].reshape(-1, 3)
    if blames[:, 0].argmax() in was:  # without its first channel, the others cannot say that it is over
        record[RECORD_FIELDS:].reshape(-1, 3)[new] = blames[was]
    state["kinds"][slot, new] = kept["kinds"][was]
    same_period = not abs(old.period / (model.period or np.nan) - 1) > SAME_PERIOD  # NaN fits any
    is_alike = np.where(model.is_rate[new], (kept["readings"][was] > 0) & same_period, kept["readings"][was] == 0)
    new, was = new[is_alike], was[is_alike]
    has_learned = bool(model.adaptation and len(new)) and _carry_experience(old, kept, model, state, slot, new, was)
    if not (len(new) and same_period):
        return has_learned
    state["clock"][slot] = kept["clock"]
    if model.is_rate.any():
        state["counts"][slot][:, new] = kept["counts"][:, was]
    rows = np.full((min(kept["seen"].min(), old.delay, model.warmup), len(model.channels)), np.nan)
    rows[:, new] = _latest_rows(old, kept, len(rows))[:, was]
    lacking = _fill_windows(model, state, slot, rows)
    if model.adaptation:
        state["stream"]["blind_rows"][slot] = max(state["stream"]["blind_rows"][slot], lacking)
        record[QUIET] -= lacking * record[OPEN]  # until then the new model may not see the fault
    return has_learned


@lru_cache(maxsize=64)
def _checksums(channels: tuple[str, ...]) -> np.ndarray:
    return np.array([zlib.crc32(name.encode(errors="replace")) for name in channels], np.uint32)


def _read(old: Snapshot) -> Kept:
    """Blocks that the snapshot lacks are as in a new stream."""
    width = len(old.centre)
    groups = max(len(old.blocks["seen"].data) // 8, 1) if "seen" in old.blocks else 1
    size = len(old.blocks["members"].data) // (4 * groups) if "members" in old.blocks else width
    store = StateStore(
        [
            timeline.BLOCK,
            *incidents.blocks(width),
            *buffer_blocks(old.delay, size, groups),
            *counter_blocks(np.zeros(width, np.int64)),
            Block("stream", STREAM),
            Block("channels", CHANNEL, (width,)),
            Block("origin", ORIGIN, (width,)),
            Block("members", np.int32, (groups, size), initial=np.arange(size)),
        ]
    )
    store.load(store.add(), old.blocks)
    kept = {block.name: store[block.name][0] for block in store.blocks}
    if "channels" not in old.blocks:
        kept["channels"]["previous"] = np.nan
        kept["channels"]["centre"], kept["channels"]["scale"] = format_2.normal_of(old.blocks, old.centre, old.scale)
    return kept


def _matches(old: Snapshot, kept: Kept, model: Parameters) -> tuple[Ints, Ints]:
    """The places of the channels that both models have, in the new one and in the old."""
    if old.has_channels(model.channels):
        return np.arange(len(model.channels)), np.arange(len(model.channels))
    _, new, was = np.intersect1d(_checksums(model.channels), kept["origin"]["name"], return_indices=True)
    return new, was


def _carry_experience(
    old: Snapshot, kept: Kept, model: Parameters, state: StateStore, slot: int, new: Ints, was: Ints
) -> bool:
    assert model.adaptation
    channels, former, stream = state["channels"][slot], kept["channels"][was], kept["stream"]
    has_own_normal, is_open = former["centre"] != old.centre[was], kept["incident"][OPEN]
    if "origin" not in old.blocks:  # a frozen model, or an earlier release
        for name in ("centre", "scale"):
            channels[name][new] = np.where(has_own_normal * is_open, former[name], channels[name][new])
        return False
    if stream["age"] < FIRST_ROWS and not (is_open or stream["was_muted"]):
        return False  # it has yet to find its normal
    facts, origins = model.adaptation.facts, (kept["origin"][was], state["origin"][slot][new])
    is_unknown = facts["differs"] > 0
    channels["settling"][is_unknown], channels["blocks"][is_unknown] = 1, 0
    is_troubled = (former["involved"] + stream["was_muted"]) > 0
    fresh, never_accepts = model.adaptation.experience[new], math.isinf(model.adaptation.policy.accept_rows)
    channels[new] = inherit(fresh, former, facts[new], *origins, has_own_normal, is_troubled, never_accepts)
    state["stream"][slot] = stream
    return True


def _latest_rows(old: Snapshot, kept: Kept, count: int) -> Floats:
    """In input units. NaN for a channel that was in no group."""
    members, channels = kept["members"], kept["channels"]
    rows = np.full((count, len(channels)), np.nan)
    windows = kept["window"][:, : old.delay * members.shape[1]].reshape(len(members), old.delay, -1)
    rows[:, members] = windows.transpose(1, 0, 2)[old.delay - count :]
    return np.asarray(rows * channels["scale"] + channels["centre"])


def _fill_windows(model: Parameters, state: StateStore, slot: int, rows: Floats) -> int:
    """Returns the number of rows that must pass before the windows hold only real ones."""
    members, delay = model.members, model.warmup
    normals = state["channels"][slot] if model.adaptation else {"centre": model.centre, "scale": model.scale}
    rows = ((rows - normals["centre"]) / normals["scale"]).clip(-LARGEST, LARGEST)[:, members]
    if np.isnan(rows).any() or not len(rows):
        return delay + 1
    state["seen"][slot] = len(rows)
    windows, memory = state["window"][slot].reshape(len(members), -1), state["memory"][slot]
    for g, group in enumerate(model.groups):
        window, own = windows[g, : delay * members.shape[1]], memory.reshape(len(members), -1, members.shape[1])[g]
        window[len(window) - rows[:, g].size :], own[LAST] = rows[:, g].ravel(), rows[-1, g]
        own[EXPECTED] = group.dynamics.forecast(window[None].astype(np.float64), 1)[0, 0]
    return delay - len(rows)
