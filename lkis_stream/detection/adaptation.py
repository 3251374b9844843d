"""What a model needs to follow its streams, as its file holds it. Values are in scaled units, with r channels."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

from lkis_stream.arrays import Ints, Singles, record_type
from lkis_stream.detection.channel import CHANNEL
from lkis_stream.koopman.network import Network

RESTS, NOISE_POINTS, GAP_POINTS = 4, 64, 32
LIVELY = 0.3  # a channel's `liveliness` from which its steps and its range say something

# What the history says of one channel.
FACTS = record_type(
    lowest="f8",
    highest="f8",
    low="f8",  # 5th and 95th percentiles
    high="f8",
    error_size="f8",  # root mean square of the one-step error
    step_size="f8",  # mean size of the change from one row to the next
    quietest="f8",  # the least that this was over 32 rows
    liveliness="f8",  # the share of rows in which the value changed
    offset="f8",  # mean of the values less the calendar
    scatter="f8",  # their standard deviation
    swing="f8",  # how far their slow average moved
    trend="f8",  # and how fast, for each row
    resolution="f8",  # the smallest change that the channel makes
    band_low="f8",  # of the one-step error, where the noise is as usual
    band_high="f8",
    peak_size="f8",  # by how much a daily peak must fall short to be missed
    slack="f8",  # `min_deviation`, in input units
    slack_share="f8",  # the same as a share of the expected value
    direction="f8",  # 1 or −1 if only that way matters
    differs="f8",  # 1 if the history's streams differed in level or scale
    is_whole="f8",  # 1 if all values were whole numbers
    is_count="f8",  # 1 for a counter or a busy count, which means something by being absent
    rests=("f8", RESTS),  # values that it holds for long; NaN stands for any, and infinity for none
    noise_by_level=("f4", NOISE_POINTS),  # factors on the error's size, evenly from lowest to highest
    noise_by_hour=("f4", 24),
    gaps=("f4", GAP_POINTS),  # evenly from lowest to highest: between common values, the distance to the nearer
    usual_peak=("f4", 168),  # that each hour of the week can be counted on for, or −∞
)


class Policy(NamedTuple):
    """What follows from the options and the sample period. A model stores it in this order."""

    accept_seconds: float
    accept_rows: float
    level_rows: float  # over which a channel's level is averaged
    settling_rows: float  # for which a channel unlike the history learns its own level and scale
    first_hour: float  # of the history, in local hours since 1970. Habits have counted what lies inside.
    last_hour: float
    sensitivity: float  # added to the judge's logits, for the false-alarm budget


@dataclass(frozen=True)
class Calendar:
    """The usual course of a day, and what each part of the week adds to it. A table without rows says nothing."""

    daily: Singles  # (slots, r)
    weekly: Singles  # (slots, r), from Thursday, as 1970 began


@dataclass(frozen=True)
class Adaptation:
    timezone: str | None  # None if the history had no times
    readings: Ints  # (r,) see `preparation.counters`
    never_negative: Ints  # (r,)
    facts: Annotated[np.ndarray, FACTS]  # (r,)
    calendar: Calendar
    policy: Policy
    judge: Network  # from a channel's evidence to two logits: to open an incident, and to hold it open
    experience: Annotated[np.ndarray, CHANNEL]  # (r,) what the history taught, for each new stream


@dataclass(frozen=True)
class FittedJudge:
    """The file that `python -m bench.judge` writes."""

    network: Network
    signals: tuple[str, ...]  # that it was fitted on
    credit: str


JUDGE_FILE = Path(__file__).with_name("judge.safetensors")


@cache
def shipped_judge() -> Network:
    from lkis_stream.detection.model import file  # which imports this module

    return file.decode(FittedJudge, file.read(JUDGE_FILE), JUDGE_FILE)[0].network


def sensitivity_for(incidents_per_sample: float) -> float:
    """The judge is fitted for one false incident in 10,000 rows. On noise, 1.5 in the logit changes that by e."""
    # Logits level off, so without a floor a budget of one a year would hide even the plainest fault.
    return max(1.5 * float(np.log(incidents_per_sample / 1e-4)), -5.0)
