"""Puts one model together from small Koopman models and lone channels, which were calibrated apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lkis_stream.arrays import Floats, Ints, Singles
from lkis_stream.detection.adaptation import Adaptation, Calendar
from lkis_stream.detection.engine.groups import Grouping
from lkis_stream.detection.model import Model
from lkis_stream.training.calibration.lone import Lone


def assemble(models: Sequence[Model], lone: Sequence[Lone], channels: Sequence[str]) -> Model:
    """`channels` gives the order. The first model speaks for the whole."""
    first, steps = models[0], min(model.assessment.band.shape[1] for model in models)
    parts = [*map(_by_channel, models), *lone]
    places = {name: place for place, name in enumerate(name for part in parts for name in part.channels)}
    order, column_of = np.array([places[name] for name in channels]), {name: c for c, name in enumerate(channels)}

    def joined(field: str) -> Floats:
        return np.concatenate([getattr(part, field) for part in parts])[order]

    members = [[column_of[model.channels[c]] for c in own] for model in models for own in model.members]
    groups = tuple(group for model in models for group in model.groups)
    adaptation = _joined([part.adaptation for part in parts], order)
    is_constant = (adaptation.facts["lowest"] == adaptation.facts["highest"]) & (adaptation.readings == 0)
    assessment = replace(
        first.assessment,
        suspect_stretches=sum(model.assessment.suspect_stretches for model in models),
        constant_channels=tuple(channels[c] for c in np.flatnonzero(is_constant).tolist()),
        band=np.concatenate([part.band[:, :steps] for part in parts], axis=2)[:, :, order],
    )
    return replace(
        first,
        channels=tuple(channels),
        centre=joined("centre"),
        scale=joined("scale"),
        adaptation=adaptation,
        assessment=assessment,
        grouping=Grouping(np.array(members, np.int64), groups[1:], joined("persistence")),
    )


def _by_channel(model: Model) -> Lone:
    assert model.adaptation
    persistence = model.grouping.persistence if model.grouping else np.zeros(len(model.channels))
    return Lone(model.channels, model.centre, model.scale, model.adaptation, model.assessment.band, persistence)


def _joined(parts: Sequence[Adaptation], order: Ints) -> Adaptation:
    fields = ("readings", "never_negative", "facts", "experience")
    arrays: dict[str, Any] = {
        field: np.concatenate([getattr(part, field) for part in parts])[order] for field in fields
    }
    daily, weekly = (_table([getattr(part.calendar, name) for part in parts])[:, order] for name in ("daily", "weekly"))
    policy = parts[0].policy._replace(settling_rows=max(part.policy.settling_rows for part in parts))
    return replace(parts[0], calendar=Calendar(daily, weekly), policy=policy, **arrays)


def _table(tables: Sequence[Singles]) -> Singles:
    """The tables of one period have the same slots, or none."""
    slots = max(map(len, tables))
    return np.hstack([each if len(each) else np.zeros((slots, each.shape[1]), np.float32) for each in tables])
