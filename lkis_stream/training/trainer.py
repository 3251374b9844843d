"""From history to a calibrated model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lkis_stream.arrays import Floats, Ints
from lkis_stream.detection.model import Model
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.names import find, listing, suggestion
from lkis_stream.preparation.counters import COUNTER, find_readings
from lkis_stream.preparation.local_time import DAY
from lkis_stream.preparation.rules import Preparation
from lkis_stream.training.calibration.calibrate import Fitted, Wishes, calibrate
from lkis_stream.training.data import screening
from lkis_stream.training.data.episodes import Episodes, prepare, read_episodes
from lkis_stream.training.data.resampling import Episode
from lkis_stream.training.data.split import Fold, Split, scaled_array
from lkis_stream.training.fitting import default
from lkis_stream.training.options import TrainOptions, parse_options
from lkis_stream.training.prepared import train_prepared

MIN_ROWS = 200
_ROUNDING, _ROUNDED_VALUES = 1e-6, 64
_TRIFLE, _SELDOM = 0.01, 0.02


def train(
    y: Any,
    *,
    times: Any = None,
    channels: Sequence[str] | None = None,
    exclude: Any = None,
    progress: Callable[[str, float], None] | None = None,
    **options: Any,
) -> Model:
    """Learn what is normal from `y`: (T,), (T, r), a data frame, or a list of those as separate episodes.

    `times` (seconds or datetimes) and `exclude` (True for the rows of known incidents) have one entry for each row, and
    are lists where `y` is. `progress` is called with a stage and the share of it that is done. For `options`, see
    `TrainOptions`. The same data and options give the same model.
    """
    chosen, report = parse_options(options), progress or (lambda stage, done: None)
    if chosen.resample:
        names, parts, masks = read_episodes(y, times, exclude, channels)
        episodes = [Episode(part.times, part.values, mask) for part, mask in zip(parts, masks, strict=True)]
        return train_prepared(train, episodes, names, Preparation.plain(len(names)), progress, options)
    whole = prepare(y, times, exclude, channels, chosen.period, partial(_readings, chosen) if chosen.adapts else None)
    chosen.incidents_per_sample(whole.period), chosen.patience(whole.period)  # a mistake must not wait for the fit
    slack, share = (_by_channel(whole.channels, "min_deviation", part) for part in chosen.deviations())
    ways = {name: 1 if way == "up" else -1 for name, way in chosen.direction.items()}
    direction = _by_channel(whole.channels, "direction", ways)
    _check(whole, chosen)
    with threadpool_limits(1, "blas"):  # repeatable, and the fastest for matrices this small
        fitted = _fit(whole, chosen, report)
        report("calibrating", 0.0)
        model = calibrate(
            fitted, chosen, Wishes(slack * np.where(whole.readings, whole.period or 1, 1), share, direction)
        )
    report("calibrating", 1.0)
    return model


def _by_channel(channels: tuple[str, ...], option: str, given: Mapping[str, float]) -> Floats:
    amounts = np.zeros(len(channels))
    for name, amount in given.items():
        if (place := find(name, channels)) is None:
            raise ConfigError(
                f"{option} names {name!r}, but the channels are {listing(channels)}{suggestion(name, channels)}"
            )
        amounts[place] = amount
    return amounts


def _readings(options: TrainOptions, channels: tuple[str, ...], episodes: list[Floats]) -> Ints:
    if options.counters is None:
        return find_readings(episodes)
    return _by_channel(channels, "counters", dict.fromkeys(options.counters, COUNTER)).astype(np.int64)


def _check(history: Episodes, options: TrainOptions) -> None:
    rows = len(history.values)
    if options.preset == "default" and rows < MIN_ROWS:
        raise DataError(
            f"too little history: {rows} usable rows; training needs at least {MIN_ROWS}, and thousands are better"
        )
    if options.preset == "paper" or options.device != "cpu":
        from lkis_stream.training.fitting import paper

        paper.check(history.lengths, options)


def _scaling(channel: Floats, options: TrainOptions) -> tuple[float, float]:
    """The centre and the scale. A constant stays one though rounding moves its last digits: that is mended in place."""
    size = max(channel.max(), -channel.min()) or 1.0
    if options.preset == "paper":
        return 0.0, size  # centring would change the spectrum
    centre, spread = float(np.median(channel)), np.std(channel / size) * size
    if 0 < spread < _ROUNDING * size and len(np.unique(channel)) <= _ROUNDED_VALUES:
        channel[:], spread = centre, 0
    if spread < _TRIFLE * abs(centre) and np.count_nonzero(np.diff(channel)) < _SELDOM * len(channel):
        spread = 0  # nearly a constant, whose few tiny steps would make any other look enormous
    return centre, spread if spread > 1e-14 * size else size


def _fit(whole: Episodes, options: TrainOptions, report: Callable[[str, float], None]) -> Fitted:
    if options.screens:
        report("screening", 0.0)
    history = screening.screen(whole) if options.screens else screening.Screened.all_of(whole)
    channels = len(whole.channels)
    rows, centre, scale = scaled_array(len(history.rows), channels), np.zeros(channels), np.zeros(channels)
    for c in range(channels):
        centre[c], scale[c] = _scaling(channel := history.channel(c), options)
        rows[:, c] = (channel - centre[c]) / scale[c]
    progress = partial(report, "fitting")
    progress(0.0)
    if options.preset == "default":
        # The calendar knows a daily season better than a window that reaches back to it.
        day = DAY / whole.period if whole.period and options.adapts and np.isfinite(whole.times).any() else np.inf
        split = Split(rows, history.lengths, options.holdout or default.HOLDOUT)
        final, folds = default.fit(split, np.asarray(history.missing().any(axis=1)), day, options, progress)
    else:
        from lkis_stream.training.fitting import paper  # torch takes seconds to load

        split, delay = Split(rows, history.lengths, options.holdout or paper.HOLDOUT), options.delay or paper.DELAY
        final = Fold(paper.fit(split, delay, options, progress), *split.pairs(delay))
        folds = [final]
    steps = np.array([screening.resolution(channel) for channel in whole.values.T]) / scale
    return Fitted(whole, history, centre, scale, steps, split, final, folds)
