"""Finds what a model needs to follow its streams, whatever forecasts them."""

from typing import NamedTuple

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.detection.adaptation import FACTS, Adaptation, Calendar, Policy, sensitivity_for, shipped_judge
from lkis_stream.detection.engine.adaptive.experience import new_channels
from lkis_stream.preparation.local_time import DAY, HOUR
from lkis_stream.training.calibration import calendar
from lkis_stream.training.calibration.facts import describe_channel
from lkis_stream.training.calibration.held_out import Forecasts
from lkis_stream.training.calibration.noise import fit_noise
from lkis_stream.training.data.scaled import Scaled
from lkis_stream.training.options import TrainOptions

_LEVEL_ROWS = 100, 2_000  # a level is averaged over two days, within these bounds
_SETTLING_ROWS = 200  # beyond the warm-up, as many as training needs


class Following(NamedTuple):
    adaptation: Adaptation  # still without experience
    band: Floats  # scaled, and to go with its noise
    trusted: Floats  # the scaled values, with NaN where they are suspect


def find_course(data: Scaled) -> Calendar:
    """A median over the days is not swayed by faults, and keeps the jobs that screening may have taken for faults."""
    return calendar.fit_calendar(data.by_channel(), data.local, data.whole.period)


def follow(
    data: Scaled, course: Calendar, forecasts: Forecasts, error_size: Floats, delay: int, options: TrainOptions
) -> Following:
    history, local, values = data.whole, data.local, data.by_channel()
    facts = np.zeros(len(history.channels), FACTS)
    facts["error_size"], facts["resolution"], facts["differs"] = error_size, data.resolution, history.differs
    facts["slack"], facts["slack_share"], facts["direction"] = history.wishes(options)
    for c, (channel, usual) in enumerate(zip(values.T, calendar.courses(course, local), strict=True)):
        offset, trusted = np.abs(channel - usual), data.screened.untouched(c) & ~np.isnan(channel)
        trusted |= offset <= np.max(offset, where=trusted, initial=0)
        bridged = data.screened.bridges[c][0]
        trusted[bridged] &= offset[bridged] < np.abs(usual[bridged])  # only a job, and no spike within the range
        channel[~trusted] = np.nan
        describe_channel(facts[c], channel.astype(np.float64), usual, local, history, c)
    factors = fit_noise(forecasts.errors[:, 0], forecasts.next_row, local[data.screened.rows[forecasts.rows]], facts)
    band = forecasts.band(factors, history.readings > 0)
    facts["band_low"], facts["band_high"] = band[:, 0]
    adaptation = Adaptation(
        timezone=data.timezone,
        readings=history.readings,
        never_negative=history.never_negative.astype(np.int64),
        facts=facts,
        calendar=course,
        policy=_policy(options, history.period, local, delay, len(course.daily) + len(course.weekly) > 0),
        judge=shipped_judge(),
        experience=new_channels(facts, np.zeros(len(facts)), np.ones(len(facts))),
    )
    return Following(adaptation, band, values)


def _policy(options: TrainOptions, period: float | None, local: Floats, delay: int, has_course: bool) -> Policy:
    day = DAY / period if period else np.inf
    level_rows = np.clip(2 * day, *_LEVEL_ROWS)
    settling_rows = max(delay + _SETTLING_ROWS, day if has_course else 0)
    hours = (0, 0) if np.isnan(local).all() else (np.nanmin(local) // HOUR, np.nanmax(local) // HOUR)
    sensitivity = sensitivity_for(options.incidents_per_sample(period))
    return Policy(*map(float, (*options.patience(period), level_rows, settling_rows, *hours, sensitivity)))
