"""Turns the history as given into episodes of evenly spaced rows, by the rules that scoring uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lkis_stream.arrays import Bools, Floats, Ints
from lkis_stream.detection.engine import timeline
from lkis_stream.detection.inputs import Measurements, as_measurements, require_distinct
from lkis_stream.detection.outcomes import LEFT_OUT, Flag
from lkis_stream.errors import DataError
from lkis_stream.names import default_names
from lkis_stream.preparation import counters
from lkis_stream.training.data.alignment import align

MAX_CHANNELS = 512
HUGE = 1e100  # beyond this a value is a device's error code, and its square would overflow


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

    def lengths_without(self, unwanted: Bools) -> list[int]:
        """What follows a dropped row starts a new episode."""
        starts = self.starts()
        starts[1:] |= unwanted[:-1]
        lengths = np.bincount(np.cumsum(starts)[~unwanted])
        return list(lengths[lengths > 0].tolist())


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


def require_channels(names: Sequence[str], rows: int) -> None:
    require_distinct(names)
    if not 0 < len(names) <= MAX_CHANNELS:
        raise DataError(
            f"the history has {len(names)} channels and {rows} rows; a model takes 1 to "
            f"{MAX_CHANNELS} channels, one in each column"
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
    period: float | None,
    read: Callable[[tuple[str, ...], list[Floats]], Ints] | None = None,
) -> Episodes:
    """`read` says, given the channels and episodes, which are counters. Without it, values stay as they are."""
    names, parts, exclude = read_episodes(y, times, exclude, channels)
    period = period or timeline.estimate_period([part.times for part in parts], [part.values for part in parts])
    readings = read(names, [part.values for part in parts]) if read else np.zeros(len(names), np.int64)
    beats = [_on_the_beat(part, excluded, period, readings) for part, excluded in zip(parts, exclude, strict=True)]
    lengths = [len(values) for values, _, _ in beats]
    values, times, unwanted = beats[0] if len(beats) == 1 else map(np.concatenate, zip(*beats, strict=True))
    del beats
    never_negative = ~np.any([(part.values < 0).any(axis=0) for part in parts], axis=0)
    differs = np.zeros(len(names), bool)
    if read and len(parts) > 1:
        values[unwanted] = np.nan
        differs = align(np.split(values, np.cumsum(lengths)[:-1]))
    history = Episodes(names, period, values, list(filter(None, lengths)), times, readings, never_negative, differs)
    if not unwanted.any():
        return history
    return replace(history, values=values[~unwanted], times=times[~unwanted], lengths=history.lengths_without(unwanted))
