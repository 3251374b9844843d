"""The numbers that training finds and that the engine scores with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.compiled import CompiledModel, compile_model
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.profile import NormalProfile
from lkis_stream.koopman.dynamics import Dynamics


@dataclass(frozen=True, eq=False, repr=False)
class Parameters(ABC):
    channels: tuple[str, ...]
    period: float | None  # seconds between samples
    preset: str
    signal: str
    centre: Floats  # scaled = (value − centre) / scale
    scale: Floats
    dynamics: Dynamics
    normal: NormalProfile
    scoring: Scoring
    # None in a frozen model, whose reference never changes: one of format 1, or one that alarms on φ alone.
    adaptation: Adaptation | None = field(default=None, kw_only=True, metadata={"since": 3})

    @property
    @abstractmethod
    def id(self) -> str: ...

    @property
    @abstractmethod
    def usual_error(self) -> float:
        """The mean of the error signal on data like the history."""

    @abstractmethod
    def band(self, horizon: int) -> tuple[Floats, Floats]: ...

    @cached_property
    def compiled(self) -> CompiledModel:
        facts = self.adaptation.facts if self.adaptation else None
        return compile_model(self.dynamics, self.normal, self.centre, self.scale, facts)

    @property
    def warmup(self) -> int:
        """Rows that a stream needs before its first forecast and φ."""
        return self.dynamics.delay

    @cached_property
    def is_rate(self) -> Bools:
        """Which channels are read as their change from one row to the next."""
        return self.adaptation.readings > 0 if self.adaptation else np.zeros(len(self.channels), bool)

    @cached_property
    def lowest(self) -> Floats:
        """The least that each channel's band may reach."""
        return np.where(self.adaptation.never_negative if self.adaptation else 0 * self.is_rate, 0.0, -np.inf)
