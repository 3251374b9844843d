"""What is kept for each stream beside its channels, and what is known of the row at hand."""

from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles, record_type
from lkis_stream.detection.adaptation import Policy
from lkis_stream.detection.channel import EACH_SIGNAL
from lkis_stream.detection.engine.forward import Layers

STREAM = record_type(
    rows="f8",  # that were not muted
    age="f8",  # the same since the stream began, or since an operator accepted its state
    hour="f8",  # local hours since 1970 at the last row, or NaN
    unbroken_hours="f8",  # that have passed without a gap
    blind_rows="f8",  # for which the window still holds rows that must not count as evidence
    was_muted="f8",
    deadline="f8",  # how many times `accept_after` the open incident has outlasted
    mean_severity="f8",
)

# One channel in the row at hand. NaN is unknown.
READING = record_type(
    value="f8",
    calendar="f8",  # what the model's calendar says
    expected="f8",  # with the stream's own level and corrections
    residual="f8",  # beyond that, and beyond what the last two weeks did
    error="f8",  # of the forecast
    forecast="f8",  # of the next row
    implied_offset="f8",  # from the level that the other channels imply
    share="f8",  # in its group's error, over the largest one
    centre="f8",  # with the scale, those that its window is in
    scale="f8",
    step="f8",
    forecast_noise="f8",  # factors on the usual error, at the forecast's level and at the expected one
    expected_noise="f8",
    strength="f8",  # of the channel's own signals, the furthest over its `upper`
    novelty="f8",  # and the furthest over its `seen`
    opens="f8",  # the judge's logits; −∞ where it was not asked
    holds="f8",
    is_raised="f8",
    is_growing="f8",
    shift="f8",  # what the operator's answers add to the logit that opens
    first_confirmed="f8",  # the signals from this one on show the like of a confirmed fault
    input=EACH_SIGNAL,
    size=EACH_SIGNAL,  # of the average
    log_size=EACH_SIGNAL,  # at least that of the signal's floor
)


class Shared(NamedTuple):
    """What all streams of a model have in common."""

    policy: Policy
    period: float
    facts: np.ndarray
    scale: Floats
    tolerance: Floats
    history_record: Floats  # (r,) the largest residual that the history made usual
    level_share: float  # of a channel's level, which counts as such a record too
    lasting_rows: float  # for which a channel must stay beyond that
    sensitivity: Floats  # (r,) added to the judge's logits
    daily: Singles
    weekly: Singles
    floors: Singles  # (r, signals)
    judge: Layers
    measures: Ints  # this and the rest are the model's Scoring
    rates: Floats
    usual: Floats
    centre: Floats
    joint: Floats


class Work(NamedTuple):
    """Room for one row, since the compiled loop cannot allocate."""

    readings: np.ndarray
    evidence: Singles
    logits: Singles
    layers: Singles
    averages: Floats
