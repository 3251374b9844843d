"""Finds what a history's codes and words stand for, and reads it as scoring will."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.names import fold
from lkis_stream.preparation.missing_codes import find_codes
from lkis_stream.preparation.rules import MAX_WORDS, Preparation, word_number
from lkis_stream.training.data.resampling import Episode


def read_codes_and_words(
    episodes: list[Episode], is_status: Sequence[bool], words: Sequence[str], codes: Sequence[float] | None
) -> tuple[list[Episode], Preparation]:
    """A status channel's values are places in `words`. Without `codes`, those that are plain are found."""
    alone = len(episodes) == 1 and not any(is_status)  # then nothing is written to it
    values = episodes[0].values if alone else np.concatenate([episode.values for episode in episodes])
    excluded = np.concatenate([episode.excluded for episode in episodes])
    missing = find_codes(values) if codes is None else np.outer(codes, np.ones(len(is_status)))
    missing[:, is_status] = np.nan
    # A word that occurs only in known incidents stays one that the history never had.
    known = tuple(
        _by_frequency(column[~excluded], words) if own else () for column, own in zip(values.T, is_status, strict=True)
    )
    preparation = replace(Preparation.plain(len(known)), missing=missing[~np.isnan(missing).all(axis=1)], words=known)
    values = preparation.without_codes(values)
    for column in np.flatnonzero(is_status):
        given = np.isfinite(values[:, column])
        numbers = np.array([word_number(word, known[column]) for word in words])
        values[given, column] = numbers[values[given, column].astype(np.int64)]
    parts = np.split(values, np.cumsum([len(episode.values) for episode in episodes])[:-1])
    return [episode._replace(values=part) for episode, part in zip(episodes, parts, strict=True)], preparation


def _by_frequency(places: Floats, words: Sequence[str]) -> tuple[str, ...]:
    counts: Counter[str] = Counter()
    spelling: dict[str, str] = {}
    for place, count in zip(*np.unique(places[np.isfinite(places)].astype(np.int64), return_counts=True), strict=True):
        counts[spelling.setdefault(fold(words[place]), words[place])] += int(count)
    return tuple(word for word, _ in counts.most_common(MAX_WORDS))
