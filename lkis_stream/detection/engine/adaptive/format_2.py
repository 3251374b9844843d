"""Reads the models and streams of format 2, whose detector had thresholds in place of a judge.

They keep their dynamics, calendar and level. Their thresholds become a first guess at the references, and signals that
had none learn theirs in the first blocks, during which they are no evidence. The numbers here are that format's layout.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.detection.adaptation import FACTS, Adaptation, Calendar, Policy, sensitivity_for, shipped_judge
from lkis_stream.detection.engine.adaptive import signals
from lkis_stream.detection.engine.adaptive.experience import new_channels
from lkis_stream.detection.engine.adaptive.references import HABIT_STEPS
from lkis_stream.detection.engine.parameters import Parameters
from lkis_stream.detection.engine.state import Saved
from lkis_stream.errors import StateError
from lkis_stream.preparation.counters import COUNTER

_FACT_ROWS = ("lowest", "highest", "error_size", "step_size", "scatter", "resolution", "direction", "differs")
_BAND, _LARGE_STEP = slice(8, 10), 10
_USUAL, _HIGH, _RECORD = 6, 7, 8  # rows of the thresholds
_OFFSET, _GAIN, _LEARNING, _FORMER_GAIN, _FORMER_OFFSET = range(5)  # rows of a stream's scaling
_FIRST_BLOCKS = 30  # that a guess counts for
# For each signal, the track that was most like it, and the factor by which white noise is larger in the signal.
_TRACKS = {
    signals.JOINT_ERROR: ("Koopman state", 1, 1.0),
    signals.NOVELTY: ("Koopman state", 3, 1.0),
    signals.FAST_MODES: ("Koopman state", 4, 1.0),
    signals.ERROR: ("forecast error", 0, 1.0),
    signals.ERROR_4: ("forecast error", 1, 1.25),
    signals.ERROR_16: ("forecast error", 1, 0.85),
    signals.RELATION: ("relation", 0, 1.0),
    signals.RESIDUAL: ("calendar", 1, 2.0),
    signals.RESIDUAL_4: ("calendar", 1, 1.0),
    signals.RESIDUAL_16: ("calendar", 0, 1.0),
    signals.JUMP: ("calendar", 1, 1.5),
    signals.SHIFT: ("calendar", 0, 0.8),
    signals.ABOVE: ("level", 0, 1.0),
    signals.BELOW: ("level", 1, 1.0),
    signals.STUCK: ("stuck", 0, 1.0),
}


def upgrade_model(model: Parameters, stored: Any, arrays: Mapping[str, np.ndarray], budget: float) -> Adaptation:
    def array(*path: str) -> np.ndarray:
        return np.array(arrays[".".join(("model.adaptation", *path))])

    numbers = {signal["name"]: str(number) for number, signal in enumerate(stored["signals"])}
    parameters = {name: array("signals", number, "parameters").T for name, number in numbers.items()}
    facts, rows = np.zeros(len(model.channels), FACTS), array("channels")
    for name, row in zip(_FACT_ROWS, rows, strict=False):
        facts[name] = row
    facts["band_low"], facts["band_high"] = rows[_BAND]
    deviation = np.maximum(
        facts["scatter"],
        np.nan_to_num(array("calendar", "daily").std(axis=0)) if len(array("calendar", "daily")) else 0,
    )
    facts["low"] = np.maximum(model.normal.level - 2 * deviation, facts["lowest"])
    facts["high"] = np.minimum(model.normal.level + 2 * deviation, facts["highest"])
    facts["liveliness"] = np.minimum(
        facts["step_size"] / (facts["resolution"] + 1e-12), facts["highest"] > facts["lowest"]
    )
    facts["quietest"], facts["offset"] = array("start_ranges")[-1, 2].clip(0), array("experience", "levels")[0]
    facts["swing"], facts["trend"] = parameters["wear"][:, 0] / 25, parameters["wear"][:, 1]
    facts["slack"], facts["is_count"] = model.normal.slack * model.scale, array("readings") == COUNTER
    facts["noise_by_level"], facts["noise_by_hour"] = array("noise", "by_level").T, array("noise", "by_hour").T
    facts["rests"], facts["usual_peak"] = parameters["stuck"], parameters.get("missed peak", -np.inf)
    facts["peak_size"] = np.max([facts["error_size"], facts["scatter"], facts["usual_peak"].max(axis=1) / 4], axis=0)

    learned = new_channels(facts, model.centre, model.scale)
    sizes = [array("signals", number, "tracks").shape[1] for number in numbers.values()]
    firsts, thresholds = dict(zip(numbers, np.cumsum([0, *sizes]), strict=False)), array("experience", "thresholds")
    for s, (name, track, factor) in _TRACKS.items():
        if name in firsts:
            width = 1 if s < signals.FIRST_OWN else len(facts)
            first = firsts[name] + track * width
            _guess(learned, s, factor * thresholds[[_USUAL, _HIGH, _RECORD], first : first + width])
    _guess(learned, signals.STEP, np.outer([0.5, 0.9, 1.2], rows[_LARGE_STEP]))
    _take_over(learned, *(array("experience", name) for name in ("levels", "daily", "daily_habits")))
    policy = Policy(*map(float, [*stored["policy"][:6], sensitivity_for(budget)]))
    calendar = Calendar(array("calendar", "daily"), array("calendar", "weekly"))
    experience = new_channels(facts, model.centre, model.scale, learned)
    readings = array("readings"), array("never_negative")
    return Adaptation(stored["timezone"], *readings, facts, calendar, policy, shipped_judge(), experience)


def _guess(channels: np.ndarray, s: int, sizes: Floats) -> None:
    for name, row in (("median", 0), ("upper", 1), ("record", 2), ("seen", 2)):
        channels[name][:, s] = np.maximum(channels[name][:, s], np.log(sizes[row]))
    channels["blocks"][:, s] = _FIRST_BLOCKS


def _take_over(channels: np.ndarray, levels: np.ndarray, daily: np.ndarray, habits: np.ndarray) -> None:
    """Habits were the last days' peaks over a threshold of twice `upper`, in bytes, for dynamics and calendar apart."""
    channels["level"], channels["spread"] = levels[:2]
    if len(daily):
        channels["daily"] = np.nan_to_num(daily.T)
        peaks = np.sort(np.where(habits == 255, 0, habits), axis=1)[:, -2, :-1].reshape(24, 2, -1).max(axis=1)
        excess = ((peaks.T - 24.0) / 12 + np.log(2)).clip(0, 10)
        channels["habit"] = (HABIT_STEPS * excess)[:, :, None]
        channels["seen"] = np.maximum(channels["seen"], channels["upper"] + excess.max(axis=1, keepdims=True))


def is_its_state(saved: Mapping[str, Saved]) -> bool:
    return "scaling" in saved


def _block(saved: Mapping[str, Saved], name: str, dtype: type, *shape: int) -> np.ndarray:
    try:
        return np.frombuffer(saved[name].data, dtype).reshape(-1, *shape)
    except (KeyError, ValueError):
        raise StateError(f"the stream's {name} is damaged") from None


def normal_of(saved: Mapping[str, Saved], centre: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """A stream's own centre and scale, given its model's. A frozen model's stream has none of its own."""
    if not is_its_state(saved):
        return centre, scale
    scaling = _block(saved, "scaling", np.float64, len(centre))
    return centre + scale * scaling[_OFFSET], scale * scaling[_GAIN]


def upgrade_stream(channels: np.ndarray, model: Parameters, saved: Mapping[str, Saved]) -> None:
    count = len(channels)
    scaling = _block(saved, "scaling", np.float64, count)
    channels["centre"], channels["scale"] = normal_of(saved, model.centre, model.scale)
    has_former = scaling[_FORMER_GAIN] > 0
    channels["former_centre"] = np.where(
        has_former, model.centre + model.scale * scaling[_FORMER_OFFSET], channels["centre"]
    )
    channels["former_scale"] = np.where(has_former, model.scale * scaling[_FORMER_GAIN], channels["scale"])
    channels["settling"] = scaling[_LEARNING] > 0
    levels, daily = _block(saved, "levels", np.float32, count), _block(saved, "daily", np.float32, count)
    _take_over(channels, levels, daily, _block(saved, "day_habits", np.uint8, 6, 2 * count + 1))
    channels["previous"] = levels[4]
