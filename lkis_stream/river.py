"""A trained model as a River anomaly detector."""

import math
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from os import PathLike
from typing import Any

import numpy as np
from river import base

from lkis_stream.detection.model import Model, load
from lkis_stream.errors import DataError

__all__ = ["LkisDetector"]


class LkisDetector(base.AnomalyDetector):
    """Scores one stream, sample by sample, exactly as `Model.detect` and the daemon do. 1.0 is the alarm threshold.

    `score_one` changes nothing. `learn_one` makes the sample part of the stream's past; it never changes the model.
    Call it for every sample, anomalous or not, or the detector sees a jump: River's filters need
    `protect_anomaly_detector=False`.

        detector = LkisDetector("pump.lkis")
        for x in samples:  # {"temp": 21.5, "rpm": 900}
            score = detector.score_one(x)
            detector.learn_one(x)

    Parameters
    ----------
    model
        A trained model, or the path of its file. Features are matched to its channels by name.
    time_feature
        The feature with the sample's time, as a datetime or in seconds. With it, gaps and repeats are recognised.
    warmup_score
        Returned while there is no score. The default, NaN, cannot be mistaken for health, but River's QuantileFilter
        and metrics need a number, such as 0.0.
    """

    def __init__(
        self, model: Model | str | PathLike[str], time_feature: Hashable | None = None, warmup_score: float = math.nan
    ) -> None:
        self.model = model
        self.time_feature = time_feature
        self.warmup_score = warmup_score
        loaded = model if isinstance(model, Model) else load(model)
        self._channels = loaded.channels
        self._engine = loaded.engine(horizon=0)
        self._stream = self._engine.add()
        self._trial = self._engine.add()  # a copy of the stream, for scoring without learning
        self._position = 0

    def learn_one(self, x: Mapping[Hashable, Any]) -> None:
        self._step(self._stream, x)
        self._position += 1

    def score_one(self, x: Mapping[Hashable, Any]) -> float:
        self._engine.restore(self._trial, self._engine.snapshot(self._stream))
        score = self._step(self._trial, x)
        return self.warmup_score if math.isnan(score) else score

    def _step(self, slot: int, x: Mapping[Hashable, Any]) -> float:
        times, values = np.array([self._time(x)]), np.array([self._values(x)])
        return float(self._engine.step(np.array([slot]), times, values, np.array([self._position])).score[0])

    def _time(self, x: Mapping[Hashable, Any]) -> float:
        time = x.get(self.time_feature)
        if isinstance(time, datetime):
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        return _number(self.time_feature, time)

    def _values(self, x: Mapping[Hashable, Any]) -> list[float]:
        features = {_folded(name): value for name, value in x.items() if name != self.time_feature}
        if len(features) == len(self._channels) == 1:
            return [_number(*features.popitem())]
        if features and not any(_folded(channel) in features for channel in self._channels):
            raise DataError(f"the features {list(x)} hold none of the model's channels {list(self._channels)}")
        return [_number(channel, x.get(channel, features.get(_folded(channel)))) for channel in self._channels]


def _folded(name: Hashable) -> str:
    return str(name).strip().casefold()


def _number(name: Hashable, value: Any) -> float:
    try:
        return math.nan if value is None or (isinstance(value, str) and not value.strip()) else float(value)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"the feature {name!r} is {value!r}, which is not a number") from None
