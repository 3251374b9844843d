"""The history files of one `train` command, as episodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import lkis_stream
from lkis_stream.cli.support.console import plural, progress_bar, say, say_section, warn
from lkis_stream.cli.support.train_config import TrainConfig
from lkis_stream.detection.model import Model
from lkis_stream.errors import ConfigError
from lkis_stream.formats.history import History, Rows, open_history
from lkis_stream.names import quote
from lkis_stream.times import format_time


@dataclass(frozen=True)
class Corpus:
    channels: tuple[str, ...]
    episodes: list[tuple[str, Rows]]  # by stream; the rows' labels mark what to leave out
    has_keys: bool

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
        return Corpus(tuple(self.channels[column] for column in kept), narrowed, True)

    def train(self, title: str, options: dict[str, object]) -> Model:
        amounts = options.get("min_deviation")
        if isinstance(amounts, dict):
            options = options | {"min_deviation": {name: x for name, x in amounts.items() if name in self.channels}}
        with progress_bar(title) as progress:
            model: Model = lkis_stream.train(
                [rows.values for _, rows in self.episodes],
                times=[rows.times for _, rows in self.episodes],
                exclude=[rows.labels for _, rows in self.episodes],
                channels=self.channels,
                progress=progress,
                **options,
            )
        return model


def read_corpus(paths: Sequence[str], config: TrainConfig) -> Corpus:
    """The first file sets the channels; the others are matched to them by name."""
    ranges = config.excluded_ranges()
    unused = {text for text, _, _ in ranges}
    channels: tuple[str, ...] | None = None
    episodes, has_keys, described = [], False, None
    for path in paths:
        with open_history(path, config, channels) as history:
            rows = history.read_all()
        channels, has_keys = history.channels, has_keys or history.has_keys
        known = rows.labels if config.label_column else np.zeros(len(rows), bool)
        for text, start, stop in ranges:
            position = rows.times if history.has_times else rows.numbers
            if (inside := (position >= start) & (position <= stop)).any():
                unused.discard(text)
                known = known | inside
        description = history.description()
        say_section(_headline(history, rows), description if description != described else [])
        described = description
        if known.any():
            say(f"  known incidents: {plural(int(known.sum()), 'row')} left out")
        elif rows.labels.any() and history.label_column:
            marked, column = plural(int(rows.labels.sum()), "row"), quote(history.label_column)
            say(f"  {marked} marked as incidents are trained on; --label-column {column} omits them")
        warn(history.oddities())
        marked_rows = replace(rows, labels=known)
        episodes += [(history.streams[stream], part) for stream, part in marked_rows.groups(rows.streams)]
    if unused:
        warn(f"no row lies in the excluded range {quote(text)}" for text in sorted(unused))
    if channels is None:
        raise ConfigError("name at least one history file")
    return Corpus(channels, episodes, has_keys)


def _headline(history: History, rows: Rows) -> str:
    text = f"{history.name}: {plural(len(rows), 'row')}"
    if history.has_keys:
        text += f" of {plural(len(history.streams), 'stream')}"
    if np.isfinite(rows.times).any():
        text += f", from {format_time(np.nanmin(rows.times))} to {format_time(np.nanmax(rows.times))}"
    return text
