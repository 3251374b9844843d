"""Carries what channels have learned over to another model. Each thing keeps its meaning in input units.

A calm channel that is like the new model's history gains that model's experience. One with a normal of its own keeps
that. One in an incident or a mute gains nothing, since the new model may have seen the fault.
"""

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.detection.adaptation import LIVELY
from lkis_stream.detection.engine.adaptive.baseline import BYTE_STEPS
from lkis_stream.detection.engine.adaptive.experience import REFERENCES, keep_as_former
from lkis_stream.detection.engine.adaptive.normal import GUESSING_ROWS
from lkis_stream.detection.engine.adaptive.signals import DRIFT, FIRST_OWN, IN_UNITS, SMALLEST_CHANGE, STEP

_SIZES = (
    *("recent_residual", "slow_residual", "week_low", "week_high", "activity", "quick_drift", "slow_drift"),
    *("shortfall", "earlier_change", "deviation_sum", "distance_sum", "farthest", "spread", "daily"),
)
_VALUES = ("previous", "least", "most", "low", "high", "hour_highs")
_LEVELS = ("level", "anchor")
_BY_HISTORY = ("daily", "spread", "low", "high", "blocks")  # which a history that the channel is like knows better
_USUAL = ("median", "upper", "record")
_OTHER_SIZE = 2.0  # a factor on its steps and its range


def inherit(
    fresh: np.ndarray,
    old: np.ndarray,
    facts: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    has_own_normal: Bools,
    is_troubled: Bools,
    never_accepts: bool,
) -> np.ndarray:
    """`fresh` is the new model's experience. `before` and `after` describe the models, as `handover.ORIGIN` does.

    A model that `never_accepts` a change must not accept slow drift either, a little with each retraining.
    """
    new, is_like = old.copy(), _is_like(fresh, old, facts, before, has_own_normal)
    same_calendar = (before["calendar"] != 0) == (after["calendar"] != 0)
    new["amplitude"] = np.where(is_like | ~same_calendar, 1, old["amplitude"])
    new["scale"] = np.where(is_like, fresh["scale"], _own_scale(fresh, old))
    own_centre = _mean(old, before) - new["scale"] * (fresh["level"] + new["amplitude"] * after["calendar"])
    new["centre"] = np.where(is_like, fresh["centre"], own_centre)
    _convert(new, old, before, after)
    for name in _BY_HISTORY:
        _take(new, fresh, name, is_like & ~is_troubled)
    _take(new, fresh, "daily", ~same_calendar)
    for name in _LEVELS:
        offset = _mean(old, before, name) - new["centre"]
        new[name] = offset / new["scale"] - new["amplitude"] * after["calendar"] - _correction(new, name)
    _carry_former(new, old, before, after)
    _merge_references(new, fresh, is_like, is_troubled, same_calendar & never_accepts)
    if not never_accepts:
        new["anchor"] = np.where(is_troubled, new["anchor"], new["level"] + _correction(new, "level"))
    # Without a calendar, the level was that of some hours.
    for name in (*_LEVELS, "weekly", "recent_residual", "slow_residual", "quick_drift", "slow_drift", "average"):
        _take(new, fresh, name, is_like & ~is_troubled & ~same_calendar)
    is_guessing = (old["settling"] > 0) & (old["settling"] <= GUESSING_ROWS) & ~is_troubled & ~is_like
    new["settling"], new["gathered"], new["blocks"][is_guessing] = is_guessing, 0, 0
    return new


def _take(new: np.ndarray, fresh: np.ndarray, name: str, where: Bools) -> None:
    new[name][where] = fresh[name][where]


def _correction(channels: np.ndarray, level: str) -> Floats:
    """Drift is measured without the stream's own corrections."""
    return np.asarray(channels["daily"].mean(axis=1) * (level == "level"))


def _mean(channels: np.ndarray, model: np.ndarray, level: str = "level") -> Floats:
    """What the channel expects on average, in input units."""
    usual = channels[level] + _correction(channels, level) + channels["amplitude"] * model["calendar"]
    return np.asarray(channels["centre"] + channels["scale"] * usual)


def _scale_by_steps(fresh: np.ndarray, old: np.ndarray) -> Floats:
    return np.asarray(old["scale"] * np.exp(old["median"][:, STEP] - fresh["median"][:, STEP]))


def _own_scale(fresh: np.ndarray, old: np.ndarray) -> Floats:
    """Under which the channel's range is the history's, or else its steps are."""
    span, own = fresh["high"] - fresh["low"], (old["high"] - old["low"]) * old["scale"]
    by_range = own / np.maximum(span, SMALLEST_CHANGE)
    return np.where((span > SMALLEST_CHANGE) & (own > 0), by_range, _scale_by_steps(fresh, old))


def _is_like(fresh: np.ndarray, old: np.ndarray, facts: np.ndarray, before: np.ndarray, has_own_normal: Bools) -> Bools:
    mean, margin = (_mean(old, before) - fresh["centre"]) / fresh["scale"], 3 * facts["error_size"]
    is_inside = (facts["lowest"] - margin <= mean) & (mean <= facts["highest"] + margin)
    by_steps, by_range = (np.log(each(fresh, old) / fresh["scale"]) for each in (_scale_by_steps, _own_scale))
    # Either alone can mislead, and both do in a channel that mostly stands still.
    is_other_size = (np.minimum(np.abs(by_steps), np.abs(by_range)) > np.log(_OTHER_SIZE)) & (by_steps * by_range > 0)
    is_other_size &= has_own_normal & (facts["liveliness"] >= LIVELY)
    return np.asarray((facts["differs"] == 0) & is_inside & ~is_other_size)


def _convert(new: np.ndarray, old: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """To the new centre and scale."""
    factor, shift = old["scale"] / new["scale"], (old["centre"] - new["centre"]) / new["scale"]
    with np.errstate(over="ignore"):
        for name in (*_SIZES, *_VALUES):
            new[name] = (old[name].T * factor + shift * (name in _VALUES)).T
        factors = np.where(IN_UNITS, factor[:, None], 1)
        new["average"] = old["average"] * factors
    for name in (*REFERENCES, "recent", "peak", "last_peak"):
        new[name] = old[name] + np.log(factors)
    weekly = np.sinh(old["weekly"] / BYTE_STEPS) * (factor * before["error_size"] / after["error_size"])[:, None, None]
    new["weekly"] = np.rint(BYTE_STEPS * np.arcsinh(weekly)).clip(-127, 127)
    new[["hour_sum", "hour_rows", "relation"]] = 0


def _carry_former(new: np.ndarray, old: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    """The normal before an accepted change, to which a repair goes back."""
    keep_as_former(new)
    former = old.copy()
    for name in ("centre", "scale", "level", "amplitude"):
        former[name] = old[f"former_{name}"]
    scale = new["scale"] * (former["scale"] / old["scale"])
    centre = _mean(former, before) - scale * (_mean(new, after) - new["centre"]) / new["scale"]
    new["former_centre"] = np.where(former["centre"] != old["centre"], centre, new["centre"])
    new["former_scale"] = scale


def _merge_references(
    new: np.ndarray, fresh: np.ndarray, is_like: Bools, is_troubled: Bools, keeps_drift: Bools
) -> None:
    """What is usual in a channel like the history is the history's to say. What either has seen stays seen.

    The larger of two usual sizes would grow with every swap, and so would deafen. So would other streams' peaks.
    """
    keeps = np.repeat(is_troubled[:, None], len(IN_UNITS), axis=1)
    keeps[:, FIRST_OWN:] |= ~is_like[:, None]
    keeps[:, DRIFT] |= keeps_drift
    # Where the new model explains more, the channel's own peaks will be smaller by as much.
    gain = np.minimum(fresh["median"] - new["median"], 0) * is_like[:, None]
    for name in (*REFERENCES, "recent"):
        own = np.where(is_like[:, None] & (name in _USUAL), -np.inf, new[name] + gain)
        new[name] = np.where(keeps, new[name], np.maximum(own, fresh[name]))
    new["habit"] = np.where(keeps[:, None], new["habit"], np.maximum(new["habit"], fresh["habit"]))
