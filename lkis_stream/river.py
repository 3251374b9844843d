"""A trained model as a River anomaly detector."""

import math
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from os import PathLike
from typing import Any

import numpy as np
from river import base

from lkis_stream.detection.model import Model, load
from lkis_stream.errors import DataError
from lkis_stream.names import find
from lkis_stream.times import number_as_seconds, unit_in_name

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
        The feature with the sample's time, as a datetime or as a number, whose unit is told as in a Kafka record.
        With it, gaps and repeats are recognised.
    warmup_score
        Returned where there is no score: for a repeated or late sample, and while a frozen model warms up. The default,
        NaN, cannot be mistaken for health, but River's QuantileFilter and metrics need a number, such as 0.0.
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
        names, cells = list(map(str, x)), list(x.values())
        time = None
        if self.time_feature is not None and (place := find(str(self.time_feature), names)) is not None:
            time = cells.pop(place)
            del names[place]
        times, values = np.array([self._seconds(time)]), np.array([self._values(names, cells)])
        return float(self._engine.step(np.array([slot]), times, values, np.array([self._position])).score[0])

    def _seconds(self, time: Any) -> float:
        if isinstance(time, datetime):
            return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
        return number_as_seconds(_number(self.time_feature, time), unit_in_name(str(self.time_feature)))

    def _values(self, names: list[str], cells: list[Any]) -> list[float]:
        if len(names) == len(self._channels) == 1:
            return [_number(names[0], cells[0])]
        places = _places(self._channels, tuple(names))
        if names and set(places.values()) == {None}:
            raise DataError(f"the features {names} hold none of the model's channels {list(self._channels)}")
        return [math.nan if place is None else _number(channel, cells[place]) for channel, place in places.items()]


@lru_cache(maxsize=64)
def _places(channels: tuple[str, ...], features: tuple[str, ...]) -> dict[str, int | None]:
    return {channel: find(channel, features) for channel in channels}


def _number(name: Hashable, value: Any) -> float:
    try:
        return math.nan if value is None or (isinstance(value, str) and not value.strip()) else float(value)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"the feature {name!r} is {value!r}, which is not a number") from None
