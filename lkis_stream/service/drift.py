"""Tells a model that no longer fits a stream from a passing anomaly.

One-step errors are boiled down to one misfit value per block of samples: 0 where they are as small as in the
history, 1 where they are twice as large or more. River's ADWIN keeps the longest run of recent blocks over which the
misfit has been steady. A stream drifts when that run is both long and bad, so an anomaly, however violent, is not
enough unless it lasts.
"""

from typing import Any

import numpy as np

from lkis_stream.detection.outcomes import Flag, Scored
from lkis_stream.koopman.arrays import Floats, Ints
from lkis_stream.koopman.jit import kernel

BLOCK_SAMPLES = 64
MIN_BLOCKS = 16
_DRIFTS_ABOVE = 0.6
_FITS_BELOW = 0.3
_FULL_MISFIT = 2.0
_ERROR_CEILING = 4.0  # one wild sample must not spoil its block
# ADWIN's bound has a fixed term meant for thousands of 0/1 values. Scaled up, the variance term decides.
_SCALE = 100.0


class DriftWatcher:
    """Watches the streams of one engine, by slot. The verdict does not depend on how samples are batched."""

    def __init__(self) -> None:
        self._blocks = np.zeros((0, 2))  # per slot: sum of errors and their count in the unfinished block
        self._windows: dict[int, Any] = {}
        self._drifting: set[int] = set()

    def observe(self, slots: Ints, errors: Floats) -> list[tuple[int, bool]]:
        """Take a batch's errors (NaN: none) and return (slot, drifting) for each verdict that changed."""
        if len(slots) and (highest := int(slots.max())) >= len(self._blocks):
            self._blocks = np.pad(self._blocks, ((0, highest + 1), (0, 0)))
        block_slots, block_errors = np.empty(len(slots), np.int64), np.empty(len(slots))
        finished = _finish_blocks(self._blocks, slots, errors, block_slots, block_errors)
        changes = []
        for slot, error in zip(block_slots[:finished].tolist(), block_errors[:finished].tolist(), strict=True):
            if self._verdict_changes(slot, misfit=min(max((error - 1) / (_FULL_MISFIT - 1), 0.0), 1.0)):
                self._drifting ^= {slot}
                changes.append((slot, slot in self._drifting))
        return changes

    def forget(self, slot: int) -> None:
        self._blocks[slot : slot + 1] = 0
        self._windows.pop(slot, None)
        self._drifting.discard(slot)

    def _verdict_changes(self, slot: int, misfit: float) -> bool:
        if slot not in self._windows:
            self._windows[slot] = _new_window()
        window = self._windows[slot]
        window.update(misfit * _SCALE)
        if window.get_width() < MIN_BLOCKS:
            return False
        level = window.get_total() / window.get_width() / _SCALE
        return level < _FITS_BELOW if slot in self._drifting else level > _DRIFTS_ABOVE


def evidence(scored: Scored) -> Floats:
    """The errors to watch. A stream that stays in alarm is a misfit too, even if each next step is predictable."""
    errors = np.where(scored.score >= 1, np.fmax(scored.error, _FULL_MISFIT), scored.error)
    # After a gap the error measures the gap, not the model.
    errors[scored.flags & int(Flag.BRIDGED) != 0] = np.nan
    return errors


def _new_window() -> Any:
    """The window inside river.drift.ADWIN. Importing it alone saves the 60 MB of SciPy that river.drift pulls in."""
    from river._river_rust.drift import AdaptiveWindowing

    return AdaptiveWindowing(delta=0.002, clock=1, max_buckets=3, min_window_length=4, grace_period=8)


@kernel
def _finish_blocks(blocks: Floats, slots: Ints, errors: Floats, block_slots: Ints, block_errors: Floats) -> int:
    """Add errors to their streams' blocks. Writes the slot and mean error of each that fills up; returns how many."""
    finished = 0
    for row in range(len(slots)):
        if np.isnan(errors[row]):
            continue
        slot = slots[row]
        blocks[slot, 0] += min(errors[row], _ERROR_CEILING)
        blocks[slot, 1] += 1
        if blocks[slot, 1] == BLOCK_SAMPLES:
            block_slots[finished] = slot
            block_errors[finished] = blocks[slot, 0] / BLOCK_SAMPLES
            blocks[slot, 0] = blocks[slot, 1] = 0.0
            finished += 1
    return finished
