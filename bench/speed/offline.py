"""The rows that need no broker: the engine beside HalfSpaceTrees, and how time grows with size."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from river.anomaly import HalfSpaceTrees

import lkis_stream
from bench.speed.results import Rate, Results, stream_count
from bench.speed.workload import CHANNELS, SOME_STREAMS, Sizes, Workload, require, time_of, with_daily_course
from lkis_stream.detection.model import Model
from lkis_stream.service.settings import ServiceSettings

_HORIZON = 10
_BATCH = ServiceSettings().batch_size


class Stopwatch:
    def __init__(self) -> None:
        self.wall = self.cpu = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        self.wall += time.perf_counter() - wall
        self.cpu += time.process_time() - cpu


def train_default(rows: int) -> tuple[Model, float]:
    """The model, and the CPU time that it took."""
    history, watch = with_daily_course(rows, len(CHANNELS), np.random.default_rng(0)), Stopwatch()
    train = lkis_stream.train  # imported on first use
    with watch.running():
        model = train(history, times=time_of(np.arange(rows)), channels=CHANNELS)
    return model, watch.cpu


def time_engine(model: Model, streams: int, samples: int) -> Rate:
    """Warm streams, in batches of the daemon's size."""
    warm = model.warmup
    workload = Workload(model, streams, warm + -(-samples // streams))
    engine, snapshots = model.engine(_HORIZON), []
    for signal in workload.signals:
        slot = engine.add()
        engine.step(np.full(warm, slot), time_of(np.arange(warm)), signal[:warm], np.arange(warm))
        snapshots.append(engine.snapshot(slot))
        engine.remove(slot)
    slots = np.array([engine.add() for _ in range(streams)])
    for stream, slot in enumerate(slots.tolist()):
        engine.restore(slot, snapshots[stream % len(snapshots)])

    measured, watch, transitions = range(warm * streams, warm * streams + samples), Stopwatch(), 0
    for first in measured[::_BATCH]:
        indices = np.arange(first, min(first + _BATCH, measured.stop))
        stream, signal, row = workload.samples(indices)
        batch = slots[stream], time_of(row), workload.signals[signal, row], row
        with watch.running():
            scored = engine.step(*batch)
        workload.check_scores(indices, scored.score)
        require(np.isfinite(scored.forecast).all() and scored.forecast.shape[1] == _HORIZON, "forecasts are missing")
        transitions += len(scored.transitions)
    require(transitions == workload.transitions(measured), "incidents differ from detect's")
    return Rate(samples, watch.wall, watch.cpu)


def time_detect(model: Model, samples: int) -> Rate:
    """One long array. Its start must score as it does alone."""
    values, times, watch = Workload(model, 1, samples).signals[0], time_of(np.arange(samples)), Stopwatch()
    start = model.detect(values[:_BATCH], _HORIZON, times[:_BATCH])
    with watch.running():
        result = model.detect(values, _HORIZON, times)
    require(np.array_equal(result.score[:_BATCH], start.score, equal_nan=True), "scores depend on later rows")
    require(np.isfinite(result.forecast[model.warmup :]).all(), "forecasts are missing")
    return Rate(samples, watch.wall, watch.cpu)


def time_trees(model: Model, samples: int) -> Rate:
    trees, watch = HalfSpaceTrees(seed=0), Stopwatch()
    scaled = Workload(model, 1, trees.window_size + samples).signals[0] / 4 + 0.5  # the trees expect 0 to 1
    rows = [dict(zip(CHANNELS, row, strict=True)) for row in scaled.tolist()]
    for row in rows[: trees.window_size]:
        trees.learn_one(row)
    scores = []
    with watch.running():
        for row in rows[trees.window_size :]:
            scores.append(trees.score_one(row))
            trees.learn_one(row)
    require(np.std(scores) > 0, "the trees did not score")
    return Rate(samples, watch.wall, watch.cpu)


def engine_rows(model: Model, sizes: Sizes, results: Results) -> None:
    # One set of trees stays in the processor's cache, so this is the peer at its best whatever the number of streams.
    trees = results.run("HalfSpaceTrees, score and learn", 1, time_trees(model, sizes.peer_samples))
    whole = results.run("`model.detect`", 1, time_detect(model, sizes.engine_samples))
    results.ratio(f"`model.detect` on {sizes.engine_samples:,} rows", whole, "HalfSpaceTrees", trees)
    for streams in sizes.streams:
        ours = results.run("Engine", streams, time_engine(model, streams, sizes.engine_samples))
        results.ratio(f"Engine, {stream_count(streams)}", ours, "HalfSpaceTrees", trees)


def scaling_rows(model: Model, sizes: Sizes, results: Results) -> None:
    some, many = SOME_STREAMS, max(10, *sizes.streams)
    samples, rows = sizes.engine_samples, sizes.training_rows
    seconds = {
        f"samples ({samples:,})": [time_engine(model, some, samples // part).cpu for part in (10, 1)],
        f"streams ({many:,})": [time_engine(model, many // part, samples // part).cpu for part in (10, 1)],
        f"training rows ({10 * rows:,})": [train_default(rows * times)[1] for times in (1, 10)],
    }
    for what, (small, large) in seconds.items():
        result = f"{large / small:.1f}× ({large:.1f} s)"
        results.measure(f"CPU time for ten times the {what}", result, "a tenth")
