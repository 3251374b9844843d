"""The time that a clock on the wall shows, with daylight saving."""

from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from lkis_stream.arrays import Floats

HOUR, DAY, WEEK = 3_600.0, 86_400.0, 604_800.0
_QUARTER = 900.0  # zones change their offset on a quarter of an hour
_LAST_MOMENT = 2.5e11  # near the end of Python's calendar


def local_seconds(times: Floats, zone: str) -> Floats:
    """Seconds since 1970 began on that zone's clock. NaN stays NaN."""
    if zone == "UTC":
        return times
    quarters, places = np.unique(np.nan_to_num(times).clip(0, _LAST_MOMENT) // _QUARTER, return_inverse=True)
    return times + np.array([_offset(zone, quarter) for quarter in quarters.tolist()])[places]


@lru_cache(maxsize=4096)
def _offset(zone: str, quarter: float) -> float:
    offset = datetime.fromtimestamp(quarter * _QUARTER, ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
