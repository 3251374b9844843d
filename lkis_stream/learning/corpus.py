"""What training is given: the channels that are alive, their rows, and what is known of how to read them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats
from lkis_stream.catalogue.entries import digest
from lkis_stream.detection.adaptation import LIVELY
from lkis_stream.detection.model import Model
from lkis_stream.formats.history import Rows
from lkis_stream.learning.history import NUMBER, TIME, VALUES
from lkis_stream.learning.kind import Kind
from lkis_stream.preparation.counters import FEWEST_GROWTH_ROWS
from lkis_stream.preparation.rules import MAX_WORDS
from lkis_stream.service.settings import LearnSettings
from lkis_stream.training.fleet import Corpus
from lkis_stream.training.options import TrainOptions, parse_options

_GONE_ROWS = 1_000  # without a value
_YOUNGEST, _FEWEST_VALUES = 150, 3  # rows since a channel's first value, and values, from which it is learned


def settings_digest(settings: LearnSettings) -> str:
    """Of all that decides what a model is like. Empty for the defaults."""
    options = parse_options(settings.train).model_dump(exclude_defaults=True)
    given = sorted((name, sorted(x.items()) if isinstance(x, dict) else x) for name, x in options.items())
    return digest(given, settings.columns, settings.ignore) if given or settings.columns or settings.ignore else ""


def living_channels(kind: Kind, tables: Sequence[Floats], fewest: int = _FEWEST_VALUES) -> list[str]:
    """Those that some stream has not stopped sending. With `fewest` values, also long enough to be learned."""
    alive = np.zeros(len(kind.channels), bool)
    for table in (each for each in tables if len(each)):
        given = np.isfinite(table[:, VALUES:])
        rows = given.sum(axis=0).max()  # where samples hold only some channels, there are more samples than rows
        age, silence = (rows * x / len(table) for x in (len(table) - given.argmax(axis=0), given[::-1].argmax(axis=0)))
        is_known = (given.sum(axis=0) >= max(fewest, 1)) & (age >= min(_YOUNGEST, 0.9 * rows) * bool(fewest))
        alive |= is_known & (silence < _GONE_ROWS)
    for c, name in enumerate(kind.channels if kind.family.statuses else ()):
        if name in kind.family.statuses:  # a short look can take free text for a status
            words = np.concatenate([table[:, VALUES + c] for table in tables])
            alive[c] &= len(np.unique(words[np.isfinite(words)])) <= 2 * MAX_WORDS
    return [name for name, is_alive in zip(kind.channels, alive, strict=True) if is_alive]


def ready_channels(kind: Kind, channels: Collection[str], tables: Sequence[Floats]) -> list[str]:
    """Those of the channels that can be learned, and that came in a stream's latest rows."""
    if not channels or not (tables := [each for each in tables if len(each) >= _YOUNGEST]):
        return []
    recent = np.any([np.isfinite(each[-_YOUNGEST // 2 :, VALUES:]).any(axis=0) for each in tables], axis=0)
    wanted = {kind.channels[c] for c in np.flatnonzero(recent).tolist()} & set(channels)
    return [name for name in living_channels(kind, tables) if name in wanted] if wanted else []


def can_widen(model: Model) -> bool:
    return model.adaptation is not None and not model.dynamics.reconstruct.layers


def corpus_of(kind: Kind, channels: Sequence[str], tables: Sequence[tuple[str, Floats, Bools]]) -> Corpus:
    """From each stream's name, its rows, and which of them to leave out."""
    places = {name: VALUES + c for c, name in enumerate(kind.channels)}
    columns, episodes = [places[name] for name in channels], []
    for stream, table, left_out in tables:
        numbers = table[:, NUMBER].astype(np.int64)
        times = table[:, TIME].copy() if kind.family.timed else np.full(len(table), np.nan)
        episodes.append((stream, Rows(numbers, 0 * numbers, times, table[:, columns], left_out)))
    return Corpus(tuple(channels), episodes, True, statuses=frozenset(kind.family.statuses), words=kind.words)


def training_options(settings: LearnSettings, kind: Kind, incumbent: Model | None) -> dict[str, Any]:
    """A lively channel that was a level stays one, or a leak that has gone on for long would be read as its rate."""
    options: TrainOptions = parse_options(settings.train)
    if not options.adapts:
        return dict(settings.train)
    read_as = {name: "counter" if is_counter else "gauge" for name, is_counter in kind.counters.items()}
    if incumbent and incumbent.adaptation and incumbent.assessment.rows >= FEWEST_GROWTH_ROWS:
        is_level = ~incumbent.is_rate & (incumbent.adaptation.facts["liveliness"] >= LIVELY)
        levels = (name for name, is_so in zip(incumbent.channels, is_level, strict=True) if is_so)
        read_as |= {name: "level" for name in levels if read_as.get(name) != "counter"}
    return {**settings.train, "read_as": read_as | options.read_as}
