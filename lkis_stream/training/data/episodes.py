"""Turns the history as given into episodes of evenly spaced rows, by the rules that scoring uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine import timeline
from lkis_stream.detection.inputs import Measurements, as_measurements, require_distinct
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.errors import DataError
from lkis_stream.names import default_names
from lkis_stream.preparation import counters
from lkis_stream.training.data.alignment import align
from lkis_stream.training.options import TrainOptions, parse_options

MAX_CHANNELS = 10_000
_MOSTLY = 0.6
HUGE = 1e100  # beyond this a value is a device's error code, and its square would overflow


class Wishes(NamedTuple):
    """What the options say of each channel. See `adaptation.FACTS`."""

    slack: Floats
    slack_share: Floats
    direction: Floats


@dataclass(frozen=True)
class Episodes:
    """Episodes joined end to end. Nothing is known about the time between two episodes."""

    channels: tuple[str, ...]
    period: float | None
    values: Floats  # (T, r); NaN where missing. It may be the caller's own array, so nothing writes to it.
    lengths: list[int]
    times: Floats  # (T,) NaN where unknown
    readings: Ints  # (r,) see `preparation.counters`; the values of a counter are its rates
    never_negative: Bools  # (r,)
    differs: Bools  # (r,) whether the episodes had to be put on one scale

    def starts(self) -> Bools:
        starts = np.zeros(len(self.values), bool)
        starts[np.cumsum([0, *self.lengths])[:-1]] = True
        return starts

    def of(self, columns: Ints) -> "Episodes":
        flags = {name: getattr(self, name)[columns] for name in ("readings", "never_negative", "differs")}
        return replace(self, channels=tuple(self.channels[c] for c in columns), values=self.values[:, columns], **flags)

    def without(self, unwanted: Bools) -> "Episodes":
        if not unwanted.any():
            return self
        lengths = self.lengths_without(unwanted)
        return replace(self, values=self.values[~unwanted], times=self.times[~unwanted], lengths=lengths)

    def lifetime(self, c: int) -> Bools:
        """The rows from a channel's first value in each episode to its last. All, if it has none or lacks only few."""
        parts = np.split(~np.isnan(self.values[:, c]), np.cumsum(self.lengths)[:-1])
        alive = np.concatenate([np.logical_or.accumulate(x) & np.logical_or.accumulate(x[::-1])[::-1] for x in parts])
        return alive if 0 < alive.mean() < _MOSTLY else np.ones_like(alive)

    def wishes(self, options: TrainOptions) -> Wishes:
        """The options may name channels that were left to another group."""
        ways = {name: 1 if way == "up" else -1 for name, way in options.direction.items()}
        slack, share, direction = (by_channel(self.channels, given) for given in (*options.deviations(), ways))
        return Wishes(slack * np.where(self.readings, self.period or 1, 1), share, direction)

    def lengths_without(self, unwanted: Bools) -> list[int]:
        """What follows a dropped row starts a new episode."""
        starts = self.starts()
        starts[1:] |= unwanted[:-1]
        lengths = np.bincount(np.cumsum(starts)[~unwanted])
        return list(lengths[lengths > 0].tolist())


def by_channel(channels: Sequence[str], given: Mapping[str, float], default: float = 0.0) -> Floats:
    """By their exact names."""
    return np.array([given.get(name, default) for name in channels], float)


def filled(channel: Floats, name: str) -> Floats:
    """A copy with straight lines across what is missing."""
    channel = channel.copy()
    missing = np.isnan(channel)
    if missing.all():
        raise DataError(f"channel {name!r} has no usable value in the history; leave it out")
    if missing.any():
        channel[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), channel[~missing])
    return channel


def runs(mask: Bools) -> tuple[Ints, Ints]:
    """Start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def long_runs(mask: Bools, longest: int) -> Bools:
    """The part of `mask` that lies in runs of more than `longest` rows."""
    starts, stops = runs(mask)
    result = mask.copy()
    result[mask] = np.repeat(stops - starts > longest, stops - starts)
    return result


def _is_episode_list(y: Any) -> bool:
    """A list of equally short lists is a table, as NumPy reads it. A list of arrays or frames is episodes."""
    if not isinstance(y, list | tuple) or not y or np.isscalar(y[0]) or y[0] is None:
        return False
    if all(isinstance(item, list | tuple) and len(item) == len(y[0]) for item in y):
        return len(y[0]) > len(y) or (len(y[0]) > 0 and isinstance(y[0][0], list | tuple))
    return True


def _per_episode(given: Any, count: int, what: str) -> Sequence[Any]:
    if given is not None and len(given) != count:
        raise DataError(f"there are {count} episodes, but {what} has {len(given)} entries")
    return [None] * count if given is None else given


def _on_the_beat(
    part: Measurements, excluded: Bools, period: float | None, readings: Ints
) -> tuple[Floats, Floats, Bools]:
    """Rows one period apart, with NaN in short gaps; their times; and which of them to drop."""
    count, width = part.values.shape
    clocks = np.zeros((1, timeline.CLOCK_FIELDS))
    gaps, flags = timeline.advance(clocks, np.zeros(count, np.int64), part.times, part.values, period or np.nan)
    kept, restarted = (flags & int(LEFT_OUT)) == 0, (flags & int(Flag.RESTARTED)) != 0
    # A restart becomes one dropped row, which ends the episode.
    places = np.cumsum((gaps + restarted + 1)[kept]) - 1
    given, times = part.values, np.full(places[-1] + 1 if count else 0, np.nan)
    if readings.any():
        state, slots = np.zeros((1, counters.FIELDS, width)), np.zeros(count, np.int64)
        given = counters.to_rates(state, slots, part.times, given, ~kept, readings, period or np.nan)[0]
    times[places] = np.where(np.abs(part.times) < 1e15, part.times, np.nan)[kept]
    values, wild = given, (given >= HUGE) | (given <= -HUGE)
    if len(times) != count or not kept.all() or wild.any():
        values = np.full((len(times), width), np.nan)
        for c in range(width):  # one at a time, as a history can fill much of the memory
            values[places, c] = np.where(wild[:, c], np.nan, given[:, c])[kept]
    unwanted = long_runs(np.asarray(np.isnan(values).all(axis=1)), timeline.MAX_BRIDGE)
    unwanted[places[excluded[kept]]] = True
    unwanted[places[restarted[kept]] - 1] = True
    return values, times, unwanted


def readings_of(episodes: list[Floats], channels: Sequence[str], options: TrainOptions) -> Ints:
    """What the options do not say is found from the values."""
    options = options.for_channels(channels)
    if options.counters is not None or not options.adapts:
        return np.array([counters.COUNTER * (name in (options.counters or ())) for name in channels], np.int64)
    return counters.find_readings(episodes, [options.read_as.get(name) for name in channels])


def require_channels(names: Sequence[str], rows: int) -> None:
    require_distinct(names)
    if not 0 < len(names) <= MAX_CHANNELS:
        raise DataError(
            f"the history has {len(names):,} channels and {rows:,} rows; a model takes 1 to "
            f"{MAX_CHANNELS:,} channels, one in each column"
        )


def read_episodes(
    y: Any, times: Any, exclude: Any, channels: Sequence[str] | None
) -> tuple[tuple[str, ...], list[Measurements], list[Bools]]:
    """The channels, the episodes as arrays, and the rows to leave out of each."""
    if not _is_episode_list(y):
        y, times, exclude = [y], [times], [exclude]
    times, exclude = _per_episode(times, len(y), "times"), _per_episode(exclude, len(y), "exclude")
    parts = [as_measurements(y[0], times[0], channels)]
    names = tuple(channels or parts[0].names or default_names(parts[0].values.shape[1]))
    require_channels(names, len(parts[0].values))
    for number in range(1, len(y)):
        try:
            parts.append(as_measurements(y[number], times[number], names))
        except DataError as error:
            raise DataError(f"episode {number + 1}: {error}") from None
    masks = []
    for part, given in zip(parts, exclude, strict=True):
        count = len(part.values)
        masks.append(np.zeros(count, bool) if given is None else np.asarray(given).astype(bool))
        if masks[-1].shape != (count,):
            raise DataError(f"an episode has {count} rows, but its `exclude` has the shape {masks[-1].shape}")
    return names, parts, masks


def prepare(
    y: Any,
    times: Any,
    exclude: Any,
    channels: Sequence[str] | None,
    options: TrainOptions | None,
) -> Episodes:
    """Without options, values stay as they are."""
    options = options or parse_options({"signal": "phi"})
    names, parts, exclude = read_episodes(y, times, exclude, channels)
    period = options.period or timeline.estimate_period([part.times for part in parts], [part.values for part in parts])
    readings = readings_of([part.values for part in parts], names, options)
    beats = [_on_the_beat(part, excluded, period, readings) for part, excluded in zip(parts, exclude, strict=True)]
    lengths = [len(values) for values, _, _ in beats]
    values, times, unwanted = beats[0] if len(beats) == 1 else map(np.concatenate, zip(*beats, strict=True))
    del beats
    never_negative = ~np.any([(part.values < 0).any(axis=0) for part in parts], axis=0)
    differs = np.zeros(len(names), bool)
    if options.adapts and len(parts) > 1:
        values[unwanted] = np.nan
        differs = align(np.split(values, np.cumsum(lengths)[:-1]))
    history = Episodes(names, period, values, list(filter(None, lengths)), times, readings, never_negative, differs)
    return history.without(unwanted)
