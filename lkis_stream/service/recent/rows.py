"""Some rows of one stream, oldest first, as they are read from a ring."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.detection.engine.state import Saved
from lkis_stream.formats.events import ChannelTrace, Trace
from lkis_stream.service.recent.layout import (
    CELL,
    CELLS,
    LATEST,
    LATEST_BLOCK,
    MISSES,
    NAMES,
    NEAR_MISS,
    ROW,
    ROWS,
    channel_names,
    widen,
)


class Rows(NamedTuple):
    rows: np.ndarray  # (n,) of `layout.ROW`
    cells: np.ndarray  # (n, channels) of `layout.CELL`
    channels: Sequence[str]
    is_rate: Bools

    @classmethod
    def of_ring(cls, rows: np.ndarray, cells: np.ndarray, channels: Sequence[str], is_rate: Bools) -> "Rows":
        order = np.argsort(rows["number"])[np.count_nonzero(rows["number"] == 0) :]
        return cls(rows.take(order), cells.take(order, axis=0), channels, is_rate)

    def between(self, first: int, last: int | None) -> "Rows":
        """By the rows' numbers, with both ends."""
        numbers = self.rows["number"].astype(np.int64)
        part = slice(numbers.searchsorted(first), None if last is None else numbers.searchsorted(last, "right"))
        return self._replace(rows=self.rows[part], cells=self.cells[part])

    def trace(self, channels: Sequence[str]) -> Trace:
        """Of those of the channels that it has."""
        rows, columns = self.rows, [self.channels.index(name) for name in channels if name in self.channels]
        cells = self.cells.take(columns, axis=1).T
        with np.errstate(invalid="ignore"):
            values = cells["value"].astype(float)
            bands = rounded(np.array([values, values + widen(cells["lower"]), values + widen(cells["upper"])]), 7)
        score, phi = rounded(np.array([rows["score"], widen(rows["phi"])], float), 3).tolist()
        return Trace(
            rows=rows["number"].tolist(),
            times=rows["time"].tolist(),
            score=score,
            phi=phi,
            alarm=rows["alarm"].tolist(),
            channels=[
                ChannelTrace(self.channels[column], bool(self.is_rate[column]), *own)
                for column, own in zip(columns, bands.transpose(1, 0, 2).tolist(), strict=True)
            ],
        )


class Recent(NamedTuple):
    """All that is kept of a stream's latest rows, of which there is at least one."""

    rows: Rows
    latest: np.ndarray  # (channels,) of `layout.LATEST`
    misses: np.ndarray  # of `layout.NEAR_MISS`, oldest first

    @classmethod
    def of_blocks(cls, blocks: Mapping[str, Saved]) -> "Recent | None":
        """None for a stream that has had no row since a release that keeps them. Raises ValueError for damage."""
        names = ROWS.name, CELLS, LATEST_BLOCK, MISSES, NAMES
        if not all(name in blocks and blocks[name].version == 1 for name in names):
            return None
        channels, kinds = channel_names(blocks[NAMES].data), (ROW, CELL, LATEST, NEAR_MISS)
        ring, cells, latest, misses = map(np.frombuffer, (blocks[name].data for name in names), kinds)
        rows = Rows.of_ring(ring, cells.reshape(len(ring), -1), channels, latest["is_rate"].reshape(len(channels)))
        misses = np.array(sorted(miss for miss in misses.tolist() if miss[0]), NEAR_MISS)
        return cls(rows, latest, misses) if rows.cells.size and rows.cells.shape[1] == len(channels) else None

    def forecast(self, channel: str) -> list[float]:
        """For the rows after the newest. Empty where the daemon makes none."""
        column = self.rows.channels.index(channel)
        with np.errstate(invalid="ignore"):
            values = float(self.rows.cells["value"][-1, column]) + widen(self.latest["forecast"][column]).astype(float)
        return list(rounded(values[np.isfinite(values)], 7).tolist())


def rounded(numbers: Floats, digits: int) -> Floats:
    """To so many significant digits, or to whole numbers, which keeps their JSON short.

    >>> rounded(np.array([0.0123456, 0, -98765.4, np.inf]), 3).tolist()
    [0.0123, 0.0, -98765.0, inf]
    """
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(numbers))), 0, 60)
        return np.rint(numbers * scale) / scale
