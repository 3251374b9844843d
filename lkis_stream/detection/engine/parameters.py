"""The numbers that training finds and that the engine scores with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.adaptation import Adaptation
from lkis_stream.detection.engine.compiled import CompiledModel, compile_model
from lkis_stream.detection.engine.fusion import Scoring
from lkis_stream.detection.engine.groups import Group, Grouping, Groups, lay_out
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
    # None if `dynamics` and `normal` cover every channel.
    grouping: Grouping | None = field(default=None, kw_only=True, metadata={"since": 4})
    # (r,) factors on a channel's record residual that it must stay beyond to be judged. 0 or None if it need not.
    tolerance: Floats | None = field(default=None, kw_only=True, metadata={"since": 4})

    @property
    @abstractmethod
    def id(self) -> str: ...

    @property
    @abstractmethod
    def usual_error(self) -> float:
        """The mean of the error signal on data like the history."""

    @abstractmethod
    def band(self, horizon: int) -> tuple[Floats, Floats]: ...

    @property
    def members(self) -> Ints:
        """(groups, size): the channels of each Koopman model."""
        return self.grouping.members if self.grouping else np.arange(len(self.channels))[None]

    @property
    def groups(self) -> tuple[Group, ...]:
        return Group(self.dynamics, self.normal), *(self.grouping.further if self.grouping else ())

    @cached_property
    def compiled(self) -> CompiledModel:
        """Of the first group."""
        return self._compile(0)

    @cached_property
    def compiled_groups(self) -> Groups:
        models = [self.compiled, *map(self._compile, range(1, len(self.members)))]
        return lay_out(models, self.grouping.persistence if self.grouping else None)

    def _compile(self, g: int) -> CompiledModel:
        group, facts = self.groups[g], self.adaptation.facts if self.adaptation else None
        remembered = max(len(each.normal.states) for each in self.groups)
        return compile_model(group.dynamics, group.normal, self.centre, self.scale, facts, self.members[g], remembered)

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
