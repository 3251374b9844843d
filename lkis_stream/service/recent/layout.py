"""How a stream's latest rows are kept: in a ring of places, each with a cell for every channel.

Fields of the type `SHORT` hold the upper half of a float32, which has the same range and three digits.
"""

import numpy as np

from lkis_stream.detection.engine.state import Block
from lkis_stream.detection.model import Model

PLACES, FORECAST_STEPS, NEAR_MISSES = 32, 10, 4
SHORT, _NO_SHORT = "<u2", 0x7FC0

ROW = np.dtype(
    [
        ("number", "<u4"),  # counts a stream's rows from 1; 0 in an empty place
        ("time", "<f8"),
        ("score", "<f4"),
        ("phi", SHORT),
        ("alarm", "?"),
    ]
)
CELL = np.dtype([("value", "<f4"), ("lower", SHORT), ("upper", SHORT)])  # the band's ends, less the value
NEAR_MISS = np.dtype(
    [
        ("first", "<u4"),  # the numbers of its first and last rows; 0 in an empty place
        ("last", "<u4"),
        ("time", "<f8"),  # this and the rest are of the row with the highest score
        ("score", "<f4"),
        ("muted", "?"),
        ("channel", "<u2"),
        ("value", "<f4"),
        ("lower", "<f4"),
        ("upper", "<f4"),
    ]
)
LATEST = np.dtype([("is_rate", "?"), ("forecast", SHORT, FORECAST_STEPS)])  # less the newest value

_RING = np.dtype(
    [
        ("order", "u1", PLACES),  # the places, oldest first
        ("count", "<u4"),  # of all rows so far
        ("in_incident", "<u4"),  # how many of the newest places belong to the open incident
        ("aftermath", "<u4"),  # the last row of the latest incident, or of the high scores that followed it
    ]
)
ROWS = Block("recent", ROW, (PLACES,))
RING = Block("recent_ring", _RING, initial=np.array((np.arange(PLACES), 0, 0, 0), _RING))
CELLS, LATEST_BLOCK, MISSES, NAMES = "recent_cells", "latest", "near_misses", "names"


def channel_blocks(model: Model) -> list[Block]:
    """Their sizes follow from the channels' names alone, so they outlive a change to a model with the same ones."""
    count = len(model.channels)
    names = np.frombuffer(b"\xff".join(name.encode(errors="replace") for name in model.channels), np.uint8)
    return [
        Block(CELLS, CELL, (PLACES, count), initial=np.array((np.nan, _NO_SHORT, _NO_SHORT), CELL)),
        Block(LATEST_BLOCK, LATEST, (count,), initial=np.array((False, _NO_SHORT), LATEST)),
        Block(MISSES, NEAR_MISS, (NEAR_MISSES,), initial=np.zeros((), NEAR_MISS)),
        Block(NAMES, np.uint8, names.shape, initial=names),  # for readers of the state topic, who have no model
    ]


def channel_names(block: bytes) -> list[str]:
    return [name.decode(errors="replace") for name in block.split(b"\xff")]


def widen(shorts: np.ndarray) -> np.ndarray:
    return (shorts.astype(np.uint32) << 16).view(np.float32)
