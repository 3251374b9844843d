"""Scratch arrays, since the compiled loop cannot allocate."""

from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Singles
from lkis_stream.detection.engine.adaptive.baseline import USUAL_ROWS
from lkis_stream.detection.engine.adaptive.diagnosis import FINDING_ROWS
from lkis_stream.detection.engine.adaptive.layout import (
    HABIT_DAYS,
    Reference,
)
from lkis_stream.detection.signals.signal import (
    ROW_FIELDS,
)


class Work(NamedTuple):
    """Room for one sample."""

    row: Floats
    usual: Floats
    calendar: Floats
    implied: Floats
    findings: Floats
    inputs: Singles
    ratios: Singles
    by_group: Singles
    left: Singles
    spare: Singles
    averages: Floats


def new_work(reference: Reference) -> Work:
    channels, tracks = reference.channels.shape[1], len(reference.groups)
    return Work(
        row=np.zeros((ROW_FIELDS, channels)),
        usual=np.zeros((USUAL_ROWS, channels)),
        calendar=np.zeros(channels),
        implied=np.zeros(channels),
        findings=np.zeros((FINDING_ROWS, channels)),
        inputs=np.zeros(tracks, np.float32),
        ratios=np.zeros(tracks, np.float32),
        by_group=np.zeros(2 * channels + 2, np.float32),
        left=np.zeros(2 * channels + 1, np.float32),
        spare=np.zeros(HABIT_DAYS, np.float32),
        averages=np.zeros(len(reference.measures)),
    )
