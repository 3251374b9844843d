"""From history to a calibrated model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lkis_stream.arrays import Floats
from lkis_stream.detection.engine.measure import ERROR
from lkis_stream.detection.model import Model
from lkis_stream.detection.model.assessment import Assessment
from lkis_stream.errors import ConfigError, DataError, LkisError
from lkis_stream.koopman.windows import window_ends
from lkis_stream.names import listing, loose, suggestion

try:
    import torch
except ImportError:
    raise LkisError("training needs PyTorch: install lkis-stream with its `train` extra") from None

from lkis_stream.training.calibration import held_out, profile, thresholds
from lkis_stream.training.data import screening
from lkis_stream.training.data.episodes import Episodes, prepare, runs
from lkis_stream.training.data.split import Fold, Split
from lkis_stream.training.fitting import default, paper
from lkis_stream.training.options import TrainOptions, parse_options

MIN_ROWS = 200
MIN_PAPER_PAIRS = 40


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
    history = prepare(y, times, exclude, channels, chosen.period)
    budget, slack = chosen.incidents_per_sample(history.period), _slack(history.channels, chosen)
    _require_enough(history, chosen)
    with _repeatable(chosen):
        suspects = 0
        if chosen.preset == "default" and chosen.screen:
            report("screening", 0.0)
            history, suspects = screening.screen(history)
        rows = history.filled()
        centre, scale = _scaling(rows, chosen)
        rows -= centre
        rows /= scale
        split = Split(rows, history.lengths, chosen.holdout or (paper if chosen.preset == "paper" else default).HOLDOUT)
        report("fitting", 0.0)
        final, folds = _fit(history, split, chosen, lambda done: report("fitting", done))
        report("calibrating", 0.0)
        model = _calibrate(history, split, centre, scale, final, folds, chosen, budget, slack / scale, suspects)
    report("calibrating", 1.0)
    return model


@contextmanager
def _repeatable(options: TrainOptions) -> Iterator[None]:
    """Seeded and on one thread, which is also the fastest for networks this small. The caller's settings return."""
    try:
        torch.zeros(1, device=options.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError(f"device {options.device!r} cannot be used: {str(error).splitlines()[0][:200]}") from None
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad(), threadpool_limits(1, "blas"):
            torch.manual_seed(options.seed)
            yield
    finally:
        torch.set_num_threads(threads)


def _slack(channels: tuple[str, ...], options: TrainOptions) -> Floats:
    slack, places = np.zeros(len(channels)), {loose(name): place for place, name in enumerate(channels)}
    for name, amount in options.min_deviation.items():
        if loose(name) not in places:
            raise ConfigError(
                f"min_deviation names {name!r}, but the channels are {listing(channels)}{suggestion(name, channels)}"
            )
        slack[places[loose(name)]] = amount
    return slack


def _require_enough(history: Episodes, options: TrainOptions) -> None:
    rows = len(history.values)
    if options.preset == "default" and rows < MIN_ROWS:
        raise DataError(
            f"too little history: {rows} usable rows; training needs at least {MIN_ROWS}, and thousands are better"
        )
    delay = options.delay or paper.DELAY
    needed = max(MIN_PAPER_PAIRS, 2 * (options.observables or paper.OBSERVABLES))
    if options.preset == "paper" and len(window_ends(history.lengths, delay)) < needed:
        raise DataError(
            f"too little history: {rows} usable rows; training needs at least {needed} beyond the first {delay} of "
            f"each episode, so {needed + delay} in one piece"
        )


def _scaling(rows: Floats, options: TrainOptions) -> tuple[Floats, Floats]:
    size = np.maximum(rows.max(axis=0), -rows.min(axis=0))
    size[size == 0] = 1
    if options.preset == "paper":
        return np.zeros_like(size), size  # centring would change the spectrum
    spread = np.array([np.std(channel / largest) * largest for channel, largest in zip(rows.T, size, strict=True)])
    return np.median(rows, axis=0), np.where(spread > 1e-14 * size, spread, size)


def _fit(
    history: Episodes, split: Split, options: TrainOptions, progress: Callable[[float], None]
) -> tuple[Fold, list[Fold]]:
    if options.preset == "default":
        return default.fit(split, np.asarray(np.isnan(history.values).any(axis=1)), options, progress)
    delay = options.delay or paper.DELAY
    fold = Fold(paper.fit(split, delay, options, progress), *split.pairs(delay))
    return fold, [fold]


def _calibrate(
    history: Episodes,
    split: Split,
    centre: Floats,
    scale: Floats,
    final: Fold,
    folds: list[Fold],
    options: TrainOptions,
    budget: float,
    slack: Floats,
    suspects: int,
) -> Model:
    values = (history.values - centre) / scale
    still = profile.longest_still(values)

    def measure_held_out() -> tuple[np.ndarray, Floats]:
        # Without slack, so that slack only ever takes alarms away.
        normals = [profile.describe(split, fold, slack, still) for fold in folds]
        return held_out.held_out_signals(values, folds, [replace(normal, slack=0 * slack) for normal in normals])

    rows, signals = measure_held_out()
    if not len(rows):
        raise DataError("the held-out part of the history has no values to set the threshold from")
    screened = options.preset == "default" and options.screen
    if screened and (odd := thresholds.suspect_rows(signals, screening.switches(split.rows)[rows], len(scale))).any():
        suspects += len(runs(odd)[0])
        final, *folds = (fold.without(rows[odd]) for fold in (final, *folds))
        rows, signals = measure_held_out()
    signal = options.signal or ("phi" if options.preset == "paper" else "fused")
    scoring = (
        thresholds.phi_alone(signals, budget) if signal == "phi" else thresholds.fused(signals, len(scale), budget)
    )
    forecasts = held_out.held_out_forecasts(split, folds)
    constant = (np.ptp(split.rows, axis=0) == 0) & (slack == 0)
    assessment = Assessment(
        rows=len(split.rows),
        episodes=len(split.lengths),
        calibration_rows=len(rows),
        incidents_per_sample=budget,
        suspect_stretches=suspects,
        constant_channels=tuple(name for name, is_so in zip(history.channels, constant, strict=True) if is_so),
        skill_steps=tuple(forecasts.skill),
        skill=tuple(forecasts.skill.values()),
        usual_error=max(float(signals[:, ERROR].mean()), thresholds.LEAST_USUAL[ERROR]),
        band=forecasts.band * scale,
    )
    normal = profile.describe(split, final, slack, still)
    return Model(
        history.channels,
        history.period,
        options.preset,
        signal,
        centre,
        scale,
        final.dynamics,
        normal,
        scoring,
        assessment,
    )
