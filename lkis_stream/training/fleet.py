"""Training from history files: one model of them all, or a folder with a model for each key."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

import lkis_stream
from lkis_stream.arrays import Bools
from lkis_stream.detection.model import Model
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.formats.history import History, ReadOptions, Rows, open_history
from lkis_stream.formats.model_folder import FALLBACK, file_name
from lkis_stream.formats.status_words import Vocabulary
from lkis_stream.names import listing, quote
from lkis_stream.preparation.rules import Preparation
from lkis_stream.training.data.codes_and_words import read_codes_and_words
from lkis_stream.training.data.resampling import Episode
from lkis_stream.training.options import BY_CHANNEL, parse_options
from lkis_stream.training.prepared import train_prepared
from lkis_stream.training.widening import widen

_SPARSE = 1 / 3  # of the values that the fullest channel has
_ROWS_WORTH_PROCESSES = 5_000  # fewer are trained on sooner than a process starts

Progress = Callable[[str, float], None]  # the stage, and the fraction done


@dataclass(frozen=True)
class Corpus:
    channels: tuple[str, ...]
    episodes: list[tuple[str, Rows]]  # by stream; the rows' labels mark what to leave out
    has_keys: bool
    unused_ranges: tuple[str, ...] = ()  # excluded ranges in which no row lies
    codes: Sequence[float] | None = None  # for "no value"; None to find them
    statuses: frozenset[str] = frozenset()  # the channels whose values are places in `words`
    words: Sequence[str] = ()
    reading: dict[str, Any] | None = None  # of the first file

    def by_key(self) -> dict[str, "Corpus"]:
        """Each with only the channels that it has, since machines may differ in their sensors."""
        grouped: dict[str, list[Rows]] = {}
        for key, rows in self.episodes:
            grouped.setdefault(key, []).append(rows)
        return {key: self._of_one_key(key, episodes) for key, episodes in grouped.items()}

    def _of_one_key(self, key: str, episodes: list[Rows]) -> "Corpus":
        present = np.any([np.isfinite(rows.values).any(axis=0) for rows in episodes], axis=0)
        kept = np.flatnonzero(present) if present.any() else np.arange(len(present))
        narrowed = [(key, replace(rows, values=rows.values[:, kept])) for rows in episodes]
        return replace(self, channels=tuple(self.channels[column] for column in kept), episodes=narrowed)

    def warnings(self) -> list[str]:
        given = sum(np.isfinite(rows.values).sum(axis=0) for _, rows in self.episodes)
        sparse = [self.channels[column] for column in np.flatnonzero(given < _SPARSE * np.max(given))]
        message = (
            f"sparse channels, with values in under a third of the rows: {listing(sparse, 5)}. "
            "Unless they are sent slowly or on change, leave them out with --ignore"
        )
        return [message] if sparse else []

    def train(self, options: dict[str, Any], progress: Progress) -> Model:
        episodes, preparation = self._read()
        model = train_prepared(
            lkis_stream.train, episodes, self.channels, preparation, progress, self._for_own_channels(options)
        )
        return replace(model, reading=self.reading) if self.reading else model

    def add_to(self, model: Model, options: dict[str, Any]) -> Model:
        """The model with these channels as lone ones."""
        return widen(model, *self._read(), self.channels, self._for_own_channels(options))

    def _read(self) -> tuple[list[Episode], Preparation]:
        episodes = [Episode(rows.times, rows.values, rows.labels) for _, rows in self.episodes]
        return read_codes_and_words(episodes, [name in self.statuses for name in self.channels], self.words, self.codes)

    def _for_own_channels(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options are the whole fleet's, and may name channels that this key lacks."""
        own = parse_options({name: x for name, x in options.items() if x is not None})
        own = own.for_channels(self.channels, is_strict=False)
        return options | {option: getattr(own, option) for option in BY_CHANNEL if options.get(option)}


def read_corpus(
    paths: Sequence[str],
    options: ReadOptions,
    excluded: Sequence[tuple[str, float, float]],
    on_file: Callable[[History, Rows, Bools], None],
) -> Corpus:
    """The first file sets the channels; the others are matched to them by name.

    An excluded range is its text and both its ends. `on_file` is given each file, its rows, and which are left out.
    """
    unused = {text for text, _, _ in excluded}
    channels: tuple[str, ...] | None = None
    episodes, has_keys, vocabulary = [], False, Vocabulary()
    statuses: frozenset[str] = frozenset()
    reading = None
    for path in paths:
        with open_history(path, options, channels, statuses, reading) as history:
            rows, reading = history.read_all(), reading or history.reading
        channels, statuses, has_keys = history.channels, history.statuses, has_keys or history.has_keys
        vocabulary.adopt(rows.values, history.status_columns, history.words)
        known = rows.labels if options.label_column else np.zeros(len(rows), bool)
        position = rows.times if history.has_times else rows.numbers
        for text, start, stop in excluded:
            if (inside := (position >= start) & (position <= stop)).any():
                unused.discard(text)
                known = known | inside
        on_file(history, rows, known)
        marked = replace(rows, labels=known)
        groups = [(0, marked)] if len(history.streams) == 1 else marked.groups(rows.streams)
        episodes += [(history.streams[stream], part) for stream, part in groups]
    if channels is None:
        raise ConfigError("name at least one history file")
    codes = options.codes if options.missing else None
    return Corpus(channels, episodes, has_keys, tuple(sorted(unused)), codes, statuses, vocabulary.words, reading)


class Attempt(NamedTuple):
    title: str
    path: Path
    outcome: Model | DataError  # the model that was written, or why there is none


def _attempt(corpus: Corpus, options: dict[str, Any], progress: Progress = lambda *_: None) -> Model | DataError:
    try:
        return corpus.train(options, progress)
    except DataError as error:
        return error


def train_folder(
    corpus: Corpus, options: dict[str, Any], folder: Path, progress: Callable[[str], AbstractContextManager[Progress]]
) -> Iterator[Attempt]:
    """A key with too little history does not stop the others: the fallback, trained on all keys, serves it."""
    jobs = {file_name(key): (quote(key), own) for key, own in corpus.by_key().items()}
    jobs[FALLBACK] = ("all keys together", corpus)
    cores = joblib.cpu_count() if sum(len(rows) for _, rows in corpus.episodes) >= _ROWS_WORTH_PROCESSES else 1
    pool = joblib.Parallel(min(cores, len(jobs)), return_as="generator", batch_size=1, max_nbytes=None)
    outcomes = pool(joblib.delayed(_attempt)(own, options) for _, own in jobs.values()) if cores > 1 else None
    for name, (title, own) in jobs.items():
        with progress(f"training on {title}") as report:
            if outcomes:
                report("fitting", 0.0)
            outcome = next(outcomes) if outcomes else _attempt(own, options, report)
        if isinstance(outcome, Model):
            folder.mkdir(exist_ok=True)
            outcome.save(folder / name)
        yield Attempt(title, folder / name, outcome)
