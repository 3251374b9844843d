"""The state that a new stream starts with."""

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.detection.channel import CHANNEL
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.adaptive.references import FIRST_BLOCKS, NO_PEAK

_NORMAL = ("centre", "scale", "level", "amplitude")
# What a stream has learned. The other fields are of its latest rows.
_LEARNED = ("level", "spread", "relation", "low", "high", "least", "most", "daily", "weekly", "habit", "blocks")
REFERENCES = ("median", "upper", "record", "seen")


def new_channels(facts: np.ndarray, centre: Floats, scale: Floats, learned: np.ndarray | None = None) -> np.ndarray:
    """The channels of a stream that has had no row yet, with what another has `learned`."""
    channels = np.zeros(len(facts), CHANNEL)
    channels["centre"], channels["scale"] = centre, scale
    channels[["amplitude", "band", "next_noise"]] = 1
    channels[["previous", "earlier_change"]], channels["activity"] = np.nan, facts["step_size"]
    channels[["peak", "last_peak", "hour_highs"]], channels["hour_peak"] = -np.inf, NO_PEAK
    for name in REFERENCES:
        channels[name] = np.log(signals.floors(facts))
    channels["level"], channels["spread"] = facts["offset"], facts["scatter"] / 2
    channels["low"], channels["high"] = facts["low"], facts["high"]
    channels["least"], channels["most"] = facts["lowest"], facts["highest"]
    if learned is not None:
        for name in (*_LEARNED, *REFERENCES):
            channels[name] = learned[name]
    channels["anchor"], channels["recent"] = channels["level"], channels["upper"]
    keep_as_former(channels)
    return channels


def back_to_former(channels: np.ndarray, facts: np.ndarray) -> np.ndarray:
    """The normal that is given up is forgotten, or they would soon find that it fits better."""
    moved = channels[has_moved := channels["centre"] != channels["former_centre"]]
    for name in _NORMAL:
        moved[name] = moved[f"former_{name}"]
    moved["least"], moved["most"] = facts["lowest"][has_moved], facts["highest"][has_moved]
    moved[["average", "recent_residual", "slow_residual", "quick_drift", "slow_drift", "hour_sum", "hour_rows"]] = 0
    moved["anchor"], moved["previous"], moved["hour_highs"] = moved["level"], np.nan, -np.inf
    channels[has_moved] = moved
    # With too few blocks, whatever they showed next would be usual.
    channels["settling"], channels["blocks"] = 0, np.maximum(channels["blocks"], FIRST_BLOCKS + 1)
    return channels


def keep_as_former(channels: np.ndarray) -> None:
    for name in _NORMAL:
        channels[f"former_{name}"] = channels[name]
