"""Training on values that have yet to become rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lkis_stream.detection.model import Model
from lkis_stream.preparation.rules import Preparation
from lkis_stream.training.data.episodes import require_channels
from lkis_stream.training.data.resampling import Episode, resample
from lkis_stream.training.options import parse_options


def train_prepared(
    train: Callable[..., Model],
    episodes: list[Episode],
    channels: tuple[str, ...],
    preparation: Preparation,
    progress: Callable[[str, float], None] | None,
    options: Mapping[str, Any],
) -> Model:
    """Join and resample the episodes, train on the rows, and let the model remember how they were made."""
    chosen = parse_options({"resample": "auto"} | {name: x for name, x in options.items() if x is not None})
    require_channels(channels, len(episodes[0].values))
    episodes, preparation, bucket = resample(episodes, channels, chosen, preparation)
    times, values, excluded = map(list, zip(*episodes, strict=True))
    own = {name: value for name, value in options.items() if name != "resample"} | (
        {"period": bucket} if bucket else {}
    )
    model = train(values, times=times, exclude=excluded, channels=channels, progress=progress, **own)
    # With nothing else to remember, it serves to put faster streams into buckets, which a frozen model does not.
    is_needed = preparation.sentences(channels, bucket) or preparation.hold.any()
    if is_needed or (model.adaptation and model.period and chosen.resample != "off"):
        return replace(model, preparation=preparation)
    return model
