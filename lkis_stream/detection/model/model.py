"""A trained model, and what it says about a series."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lkis_stream.arrays import Bools, Complexes, Floats
from lkis_stream.detection.engine.adaptive import format_2
from lkis_stream.detection.engine.compiled import CompiledModel
from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.engine.parameters import Parameters
from lkis_stream.detection.inputs import as_labels, as_measurements
from lkis_stream.detection.model import file as model_file
from lkis_stream.detection.model.assessment import (
    Assessment,
    adaptation_sentences,
    grouping_sentence,
    tolerance_sentences,
)
from lkis_stream.detection.model.prepared import score_prepared, score_series
from lkis_stream.detection.outcomes import Answered, Band, Transition
from lkis_stream.koopman.windows import delay_windows
from lkis_stream.preparation.counters import series_to_rates
from lkis_stream.preparation.rules import Preparation

ID_LENGTH = 12


@dataclass(frozen=True)
class Result:
    """One row per input row. Numbers are NaN for repeated or late samples, and all but the score in warm-up."""

    score: Floats  # (T,) 1.0 is the alarm threshold
    phi: Floats  # (T,) |φ| of the fastest-decaying mode
    alarm: Bools  # (T,) an incident is open
    forecast: Floats  # (T, horizon, r) in input units; [t, h-1] predicts row t + h
    expected: Floats  # (T, r) the forecast for row t, made one row earlier
    flags: NDArray[np.uint8]  # (T,) bits of `Flag`
    transitions: list[Transition]  # incidents opening and resolving, with the channels responsible
    drift: Bools  # (T,) the model no longer fits the series
    _band: Band = field(repr=False)
    leading: list[str | None] = field(default_factory=list, repr=False)  # the channel nearest to an alarm in each row
    answers: list[Answered] = field(default_factory=list, repr=False)  # with `feedback`

    @cached_property
    def lower(self) -> Floats:
        """The lower end of each forecast's 90% interval."""
        return self._band.end(0, self.forecast)

    @cached_property
    def upper(self) -> Floats:
        return self._band.end(1, self.forecast)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Parameters):
    """Comes from `train` or `load`, and never changes."""

    assessment: Assessment
    # None in a model that takes rows as they come.
    preparation: Preparation | None = field(default=None, kw_only=True, metadata={"since": 2})
    # How the history file was read. It changes no score, so it is no part of the id.
    reading: dict[str, Any] | None = field(default=None, kw_only=True, metadata={"beside": True})

    def __repr__(self) -> str:
        return f"Model(id={self.id!r}, preset={self.preset!r}, channels={self.channels!r})"

    @cached_property
    def id(self) -> str:
        """The start of the checksum in the model's file. Events carry it."""
        return model_file.checksum(self)[:ID_LENGTH]

    @property
    def usual_error(self) -> float:
        return self.assessment.usual_error

    @property
    def counters(self) -> tuple[str, ...]:
        """The channels that are read as their change from one row to the next."""
        return tuple(compress(self.channels, self.is_rate))

    @property
    def statuses(self) -> dict[str, tuple[str, ...]]:
        """The channels that hold words, with the words of the history. A word is scored as its place among those."""
        return (
            dict(filter(itemgetter(1), zip(self.channels, self.preparation.words, strict=True)))
            if self.preparation
            else {}
        )

    @property
    def gauge(self) -> CompiledModel:
        """The name that `compiled` was released under."""
        return self.compiled

    @property
    def eigenvalues(self) -> Complexes:
        """The discrete-time Koopman eigenvalues, ascending in magnitude."""
        return self.dynamics.spectrum.eigenvalues.copy()

    @property
    def continuous_eigenvalues(self) -> Complexes:
        """log(λ) per second, or per sample if the period is unknown."""
        return self.dynamics.spectrum.continuous_eigenvalues(self.period or 1.0)

    @property
    def modes(self) -> Complexes:
        """(observables, eigenvalues): the dynamic modes, one in each column."""
        return self.dynamics.spectrum.modes.copy()

    def eigenfunctions(self, y: Any) -> Complexes:
        """(T, eigenvalues): every eigenfunction at each row of `y`. NaN where the window is not full of values."""
        rows = as_measurements(y, None, self.channels).values
        if self.adaptation:
            rows = series_to_rates(rows, self.adaptation.readings)
        rows = ((rows - self.centre) / self.scale)[:, self.members[0]]
        values = np.full((len(rows), len(self.eigenvalues)), np.nan, np.complex128)
        observables = self.dynamics.observe(delay_windows(rows, self.dynamics.delay))
        values[self.dynamics.delay - 1 :] = self.dynamics.spectrum.eigenfunctions(observables)
        return values

    def band(self, horizon: int) -> tuple[Floats, Floats]:
        """What to add to a forecast (horizon, r) for its 90% interval, where the noise is as usual."""
        band = self.assessment.band
        lower, upper = band[:, np.minimum(np.arange(horizon), band.shape[1] - 1)]
        return lower, upper

    def engine(self, horizon: int = 10) -> Engine:
        """A scorer for any number of live streams."""
        return Engine(self, horizon)

    def detect(self, y: Any, horizon: int = 10, times: Any = None, feedback: Any = None) -> Result:
        """Score one series from a fresh state, exactly as the daemon would. Row t depends on rows 0 … t alone.

        `feedback` is true in the rows of faults. An operator then answers each incident and fault once it has ended.
        """
        data, engine = as_measurements(y, times, self.channels), self.engine(horizon)
        labels = None if feedback is None else as_labels(feedback, len(data.values))
        if self.preparation:
            scored = score_prepared(engine, self.preparation, data.times, data.values, labels)
        else:
            scored = score_series(engine, data.times, data.values, np.arange(len(data.values)), labels)
        return Result(
            score=scored.score,
            phi=scored.phi,
            alarm=scored.alarm,
            forecast=scored.forecast,
            expected=scored.expected,
            flags=scored.flags,
            transitions=scored.transitions,
            drift=scored.drift,
            _band=scored.band,
            leading=scored.leading_names(self.channels),
            answers=scored.answers,
        )

    def verdict(self) -> list[str]:
        """Plain sentences on how well the model forecasts, how often it will alarm, and what to watch out for."""
        assessment = self.assessment
        warnings = [f"Warning: {warning}" for warning in assessment.warnings()]
        adapting = adaptation_sentences(self.adaptation, self.channels, self.period) if self.adaptation else []
        adapting += [grouping_sentence(self.members, len(self.channels))] if self.grouping else []
        adapting += [] if self.tolerance is None else tolerance_sentences(self.tolerance)
        adapting += self.preparation.sentences(self.channels, self.period) if self.preparation else []
        return [assessment.forecast_sentence(), assessment.budget_sentence(self.period), *adapting, *warnings]

    def summary(self) -> dict[str, Any]:
        """The model's facts, ready for JSON."""
        assessment = self.assessment
        return {
            "id": self.id,
            "format_version": model_file.format_version(self),
            "preset": self.preset,
            "signal": self.signal,
            "channels": list(self.channels),
            "period": self.period,
            "timezone": self.adaptation.timezone if self.adaptation else None,
            "counters": list(self.counters),
            "resample": self.period if self.preparation and self.preparation.bucketed else None,
            "groups": [[self.channels[c] for c in own] for own in self.members.tolist()],
            "statuses": {name: list(words) for name, words in self.statuses.items()},
            "delay": self.dynamics.delay,
            "observables": len(self.dynamics.spectrum.modes),
            "training_rows": assessment.rows,
            "episodes": assessment.episodes,
            "calibration_rows": assessment.calibration_rows,
            "false_alarms_per_sample": assessment.incidents_per_sample,
            "forecast_skill": dict(zip(map(str, assessment.skill_steps), assessment.skill, strict=True)),
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues.tolist()],
        }

    def save(self, path: str | PathLike[str]) -> None:
        model_file.write(model_file.encode(self), Path(path))


def load(path: str | PathLike[str]) -> Model:
    """Open a model file. Raises ModelFileError if it is damaged, foreign or from a newer release."""
    return from_bytes(model_file.read(Path(path)), Path(path))


def _from_format_2(model: Model, stored: Any, arrays: model_file.Arrays) -> Model:
    return replace(
        model, adaptation=format_2.upgrade_model(model, stored, arrays, model.assessment.incidents_per_sample)
    )


def from_bytes(data: bytes, source: Path | str) -> Model:
    model, checksum = model_file.decode(Model, data, source, _from_format_2)
    vars(model)["id"] = checksum[:ID_LENGTH]  # the file's, whatever fields a Model has gained since
    return model
