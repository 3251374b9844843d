"""Adds channels to a model that is in service, and changes nothing about those that it has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lkis_stream.detection.model import Model
from lkis_stream.preparation.rules import Preparation
from lkis_stream.training.assembly import assemble
from lkis_stream.training.calibration.lone import calibrate_lone
from lkis_stream.training.calibration.tolerance import find_tolerance
from lkis_stream.training.data.episodes import prepare
from lkis_stream.training.data.resampling import Episode, resample
from lkis_stream.training.options import parse_options


def widen(
    model: Model,
    episodes: list[Episode],
    preparation: Preparation,
    added: tuple[str, ...],
    options: Mapping[str, Any],
) -> Model:
    """The `episodes` and their `preparation` are of the `added` channels."""
    own = model.preparation or Preparation.plain(len(model.channels))
    beat = {"period": model.period, "resample": f"{model.period!r}s" if own.bucketed else None}
    chosen = parse_options({**options, **beat}).for_channels(added)
    episodes, preparation, _ = resample(episodes, added, chosen, preparation)
    times, values, excluded = map(list, zip(*episodes, strict=True))
    whole = prepare(values, times, excluded, added, chosen)
    wider = assemble(
        [model], list(calibrate_lone(whole, np.arange(len(added)), model, chosen)), (*model.channels, *added)
    )
    if (tolerance := model.tolerance) is not None and wider.adaptation:
        facts = wider.adaptation.facts[-len(added) :]
        tolerance = np.r_[tolerance, find_tolerance(whole, facts, bool(tolerance.all()))]
    return replace(wider, preparation=_joined(own, preparation), tolerance=tolerance)


def _joined(own: Preparation, added: Preparation) -> Preparation:
    hold, reach = np.r_[own.hold, added.hold], np.r_[own.reach, added.reach]
    summary = np.r_[own.summary, added.summary]
    missing = np.full((len(own.missing) + len(added.missing), len(own.hold) + len(added.hold)), np.nan)
    missing[: len(own.missing), : len(own.hold)] = own.missing
    missing[len(own.missing) :, len(own.hold) :] = added.missing
    return Preparation(own.bucketed, own.fill, hold, reach, summary, missing, (*own.words, *added.words))
