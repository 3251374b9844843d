"""A trained model."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lkis_stream.detection import model_file
from lkis_stream.detection.engine import Engine
from lkis_stream.detection.inputs import as_measurements
from lkis_stream.detection.outcomes import Transition
from lkis_stream.koopman.arrays import Bools, Complexes, Floats
from lkis_stream.koopman.dynamics import Dynamics
from lkis_stream.koopman.windows import delay_windows


@dataclass(frozen=True)
class Result:
    score: Floats
    phi: Floats
    alarm: Bools
    forecast: Floats
    lower: Floats
    upper: Floats
    expected: Floats
    flags: NDArray[np.uint8]
    transitions: list[Transition]


@dataclass(frozen=True, eq=False)
class Model:
    channels: tuple[str, ...]
    period: float | None
    preset: str
    centre: Floats
    scale: Floats
    dynamics: Dynamics
    noise: Floats
    signal: str
    threshold: float

    @cached_property
    def id(self) -> str:
        return model_file.checksum(self)[:12]

    @property
    def warmup(self) -> int:
        return self.dynamics.delay

    @property
    def eigenvalues(self) -> Complexes:
        return self.dynamics.spectrum.eigenvalues

    @property
    def continuous_eigenvalues(self) -> Complexes:
        return self.dynamics.spectrum.continuous_eigenvalues(self.period or 1.0)

    @property
    def modes(self) -> Complexes:
        return self.dynamics.spectrum.modes

    def eigenfunctions(self, y: Any) -> Complexes:
        rows = (as_measurements(y, None, self.channels).values - self.centre) / self.scale
        values = np.full((len(rows), len(self.eigenvalues)), np.nan, np.complex128)
        observables = self.dynamics.observe(delay_windows(rows, self.dynamics.delay))
        values[self.dynamics.delay - 1 :] = self.dynamics.spectrum.eigenfunctions(observables)
        return values

    def band(self, horizon: int) -> tuple[Floats, Floats]:
        width = 1.645 * np.sqrt(np.arange(1, horizon + 1))[:, None] * self.noise * self.scale
        return -width, width

    def summary(self) -> dict[str, Any]:
        return {"id": self.id, "preset": self.preset, "channels": list(self.channels), "period": self.period}

    def verdict(self) -> list[str]:
        return [f"The model watches {len(self.channels)} channels."]

    def engine(self, horizon: int = 10) -> Engine:
        return Engine(self, horizon)

    def detect(self, y: Any, horizon: int = 10, times: Any = None) -> Result:
        data = as_measurements(y, times, self.channels)
        engine = self.engine(horizon)
        count = len(data.values)
        s = engine.step(np.full(count, engine.add()), data.times, data.values, np.arange(count))
        lower, upper = self.band(horizon)
        f = s.forecast
        return Result(s.score, s.phi, s.alarm, f, f + lower, f + upper, s.expected, s.flags, s.transitions)

    def save(self, path: str | PathLike[str]) -> None:
        model_file.write(self, Path(path))


def load(path: str | PathLike[str]) -> Model:
    return model_file.read(Model, Path(path))
