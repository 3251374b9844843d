"""What a stream keeps for each of its channels.

Values are scaled by the channel's own centre and scale. References are natural logarithms of a signal's size. Each
group of fields is written by the module of `engine.adaptive` that its heading names.
"""

from lkis_stream.arrays import record_type

SIGNAL_COUNT = 24
EACH_SIGNAL = ("f4", SIGNAL_COUNT)

# Stored in models and with each stream, so a change needs a new version of both.
CHANNEL = record_type(
    # normal
    centre="f8",  # in input units
    scale="f8",
    former_centre="f8",  # this and the other former fields are of the normal before this one
    former_scale="f8",
    mean=("f8", 3),  # of the value in input units, the calendar and the row's number, since a change began
    covariance=("f8", 6),  # of the pairs of those, as `normal` names them
    mean_step="f8",
    gathered="f4",  # rows in those
    earlier_change="f4",  # the incident's mean residual when `accept_after` last ran out and it had grown, or NaN
    patience="f4",  # how many more times that may run out without growth
    former_level="f4",
    former_amplitude="f4",
    former_fit="f4",  # from −1 to 1: how much better the former normal explains the latest rows
    settling="f4",  # rows for which the channel has been finding its own centre and scale, or 0
    anchor="f4",  # the level that slow drift is measured from
    amplitude="f4",  # factor on the model's calendar
    # baseline
    level="f4",  # slow average of the offset from the calendar
    recent_residual="f4",  # averages of the residual, over tens and over hundreds of rows
    slow_residual="f4",
    spread="f4",  # mean size of the residual
    relation="f4",  # usual offset from what the other channels imply
    low="f4",  # 5th and 95th percentiles of the value
    high="f4",
    least="f4",  # of all values, faults included
    most="f4",
    band="f4",  # factor that keeps the band's coverage
    next_noise="f4",  # size of the noise at the next row's forecast
    hour_sum="f4",  # of this hour's residuals
    hour_rows="f4",
    week_low="f4",  # the residuals that this hour had in both of the last two weeks lie between these
    week_high="f4",
    daily=("f4", 24),  # what the stream adds to the model's calendar
    weekly=("i1", (168, 2)),  # each hour's mean residual in the last two weeks, compressed
    # signals
    previous="f4",  # the last value, or NaN
    unchanged="f4",  # rows for which it has been held
    activity="f4",  # mean size of the latest steps
    quick_drift="f4",
    slow_drift="f4",
    shortfall="f4",  # of the daily peak
    hour_highs=("f4", 5),  # the highest value of this hour and of the four before
    average=EACH_SIGNAL,
    # references
    peak=EACH_SIGNAL,  # in this block of rows
    last_peak=EACH_SIGNAL,  # in the block before, or in the whole of an open incident
    median=EACH_SIGNAL,  # of the blocks' peaks
    upper=EACH_SIGNAL,  # their 97th percentile
    record=EACH_SIGNAL,  # the highest, fading slowly
    seen=EACH_SIGNAL,  # the same with incidents
    recent=EACH_SIGNAL,  # the same, fading quickly
    hour_peak=("i1", SIGNAL_COUNT),  # in this hour, as a habit is kept
    blocks=("u1", SIGNAL_COUNT),  # learned from, up to 255
    habit=("i1", (24, SIGNAL_COUNT)),  # each hour's usual peak over `upper`, compressed
    # alarms
    involved="f4",  # 1 while it takes part in the open incident
    quarantine="f4",  # rows for which it stays shut off from learning after that
    # diagnosis
    far_rows="f4",  # of the open incident, in which it lay far from what was expected
    rough_rows="f4",  # in which it took a large step
    deviation_sum="f4",
    distance_sum="f4",
    farthest="f4",  # deviation, with its sign
)
