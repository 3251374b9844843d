"""From history to a calibrated model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lkis_stream.arrays import Ints
from lkis_stream.detection.model import Model
from lkis_stream.errors import DataError
from lkis_stream.preparation.local_time import DAY
from lkis_stream.preparation.rules import Preparation
from lkis_stream.training.assembly import assemble
from lkis_stream.training.calibration.calibrate import calibrate
from lkis_stream.training.calibration.lone import calibrate_lone
from lkis_stream.training.calibration.tolerance import with_tolerance
from lkis_stream.training.data import screening
from lkis_stream.training.data.episodes import Episodes, prepare, read_episodes
from lkis_stream.training.data.related import choose_groups
from lkis_stream.training.data.resampling import Episode
from lkis_stream.training.data.scaled import Scaled
from lkis_stream.training.data.split import Fold
from lkis_stream.training.fitting import default, lags
from lkis_stream.training.options import TrainOptions, parse_options
from lkis_stream.training.prepared import train_prepared

MIN_ROWS = 200
MAX_UNGROUPED = 512  # channels of a model that is frozen, or of the paper's

Report = Callable[[str, float], None]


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
    whole = prepare(y, times, exclude, channels, chosen)
    chosen = chosen.for_channels(whole.channels)
    chosen.incidents_per_sample(whole.period), chosen.patience(whole.period)  # a mistake must not wait for the fit
    _check(whole, chosen)
    with threadpool_limits(1, "blas"):  # repeatable, and the fastest for matrices this small
        if chosen.may_group:
            model = with_tolerance(_train_groups(whole, chosen, report), whole)
        else:
            model = _train_whole(whole, chosen, report)
    report("calibrating", 1.0)
    return model


def _check(history: Episodes, options: TrainOptions) -> None:
    rows, channels = history.values.shape
    if options.preset == "default" and rows < MIN_ROWS:
        turned = f". It has {channels:,} channels, one in each column" if channels > rows > 0 else ""
        raise DataError(
            f"too little history: {rows} usable rows; training needs at least {MIN_ROWS}, and thousands are better"
            f"{turned}"
        )
    if not options.may_group and channels > MAX_UNGROUPED:
        raise DataError(
            f"the history has {channels:,} channels; the paper preset and the signal 'phi' take {MAX_UNGROUPED}"
        )
    if options.preset == "paper" or options.device != "cpu":
        from lkis_stream.training.fitting import paper

        paper.check(history.lengths, options)


def _train_groups(whole: Episodes, options: TrainOptions, report: Report) -> Model:
    """A channel that came late or went early would leave a Koopman model too few whole rows."""
    lifetimes = np.array([whole.lifetime(c).mean() for c in range(len(whole.channels))])
    members = choose_groups(whole.values, lifetimes == lifetimes.max())
    lone = np.setdiff1d(np.arange(len(lifetimes)), members)
    if not len(lone) and len(members) == 1:
        return _train_whole(whole, options, report)
    shared = lags.shared_lags(whole.lengths, members.shape[1], options.delay) if len(members) > 1 else None
    models = []
    for number, columns in enumerate(members):
        report("fitting", number / len(members))
        try:
            models.append(_train_whole(whole.of(columns), options, lambda *_: None, shared))
        except DataError:  # screening may have left too little
            unscreened = options.model_copy(update={"screen": False})
            models.append(_train_whole(whole.of(columns), unscreened, lambda *_: None, shared))
    report("calibrating", 0.0)
    return assemble(models, list(calibrate_lone(whole, lone, models[0], options)), whole.channels)


def _train_whole(whole: Episodes, options: TrainOptions, report: Report, shared: Ints | None = None) -> Model:
    if options.screens:
        report("screening", 0.0)
    history = screening.screen(whole) if options.screens else screening.Screened.all_of(whole)
    progress = partial(report, "fitting")
    progress(0.0)
    if options.preset == "default":
        # The calendar knows a daily season better than a window that reaches back to it.
        day = DAY / whole.period if whole.period and options.adapts and np.isfinite(whole.times).any() else np.inf
        data, filled = Scaled.of(history, options.holdout or default.HOLDOUT, options), history.missing().any(axis=1)
        final, folds = default.fit(data.split, np.asarray(filled), day, shared, options, progress)
    else:
        from lkis_stream.training.fitting import paper  # torch takes seconds to load

        data, delay = Scaled.of(history, options.holdout or paper.HOLDOUT, options), options.delay or paper.DELAY
        final = Fold(paper.fit(data.split, delay, options, progress), *data.split.pairs(delay))
        folds = [final]
    report("calibrating", 0.0)
    return calibrate(data, final, folds, options)
