"""The suites without public labels: forecasts, false incidents, intervals, blame and training time."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import lkis_stream
from bench import datasets, forecasting, synthetic
from bench.quality.settings import Settings, Table
from bench.runner import PRODUCT, run
from bench.tables import spread

SOURCES = (*PRODUCT, "bench/synthetic.py")
HANKEL_DELAYS = (4, 7, 12, 24, 48, 96)
NORMAL_TRAINING_ROWS, NORMAL_TEST_ROWS = 20_000, 200_000
INTERVAL_HORIZON = 10
COUPLED_TRAINING_ROWS = 10_000
CALM_ROWS = 600  # before each fault


def lorenz(settings: Settings) -> Iterator[Table]:
    errors = partial(forecasting.errors, settings.cache, parts=datasets.lorenz(settings.data))
    results = {}
    if settings.ours:
        jobs = [partial(errors, "lkis", method.options) for method in settings.ours.seeded(settings.seeds)]
        results[settings.ours.title] = run("Lorenz", jobs, settings.workers)
    hankel = [errors("hankel", {"delay": delay}) for delay in HANKEL_DELAYS]
    chosen = forecasting.best(hankel)
    results[f"Hankel DMD, delay {HANKEL_DELAYS[chosen]}"] = [hankel[chosen]]
    leads = (1, 10, forecasting.HORIZON)
    yield Table(
        f"Lorenz-x RMSE: median (range) of {settings.seeds} seeds",
        ["Method", *(f"Step {lead}" for lead in leads)],
        [[name, *(spread([fit.test[lead - 1] for fit in fits]) for lead in leads)] for name, fits in results.items()],
        [{"method": name, "rmse": fit.test.tolist()} for name, fits in results.items() for fit in fits],
    )


def normal(settings: Settings) -> Iterator[Table]:
    if not settings.ours:
        return
    call = partial(settings.cache.call, SOURCES, _normal_record, settings.ours.options)
    records = run("Normal streams", [partial(call, name) for name in synthetic.NORMALS], settings.workers)
    yield Table(
        f"Normal streams: {NORMAL_TEST_ROWS:,} samples after training on {NORMAL_TRAINING_ROWS:,}",
        ["Stream", "Incidents", "Rows in alarm", f"Coverage of 90% intervals, steps 1 to {INTERVAL_HORIZON}"],
        [[r["stream"], r["incidents"], f"{r['in_alarm']:.2%}", spread(r["coverage"], ".1%")] for r in records],
        records,
    )


def blame(settings: Settings) -> Iterator[Table]:
    if not settings.ours:
        return
    call = partial(settings.cache.call, SOURCES, _blame_records, settings.ours.options)
    plants = run("Faulty channel", [partial(call, seed) for seed in range(settings.seeds)], settings.workers)
    records = [record for plant in plants for record in plant]
    groups = {fault: [record for record in records if record["fault"] == fault] for fault in synthetic.FAULTS}
    rows = [
        [fault, len(own), *(f"{np.mean([record[key] for record in own]):.1%}" for key in ("caught", "first"))]
        for fault, own in {**groups, "all": records}.items()
    ]
    title = f"Faults in one of 8 coupled channels, {settings.seeds} plants (a fault not caught counts as not ranked)"
    yield Table(title, ["Fault", "Trials", "Caught", "Faulty channel ranked first"], rows, records)


def training_time(settings: Settings) -> Iterator[Table]:
    """Never cached and never beside another job, since it measures the machine too."""
    if not settings.ours:
        return
    history, train = synthetic.coupled_channels(COUPLED_TRAINING_ROWS, seed=0), lkis_stream.train
    wall, processor = time.perf_counter(), time.process_time()
    train(history, **settings.ours.options)
    record = {"Wall seconds": time.perf_counter() - wall, "CPU seconds": time.process_time() - processor}
    row = [f"{seconds:.1f}" for seconds in record.values()]
    yield Table(f"Training on {COUPLED_TRAINING_ROWS:,} × 8 samples", list(record), [row], [record])


def _normal_record(options: dict[str, Any], name: str) -> dict[str, Any]:
    values = synthetic.NORMALS[name](NORMAL_TRAINING_ROWS + NORMAL_TEST_ROWS, 0)
    history, later = np.split(values, [NORMAL_TRAINING_ROWS])
    result = lkis_stream.train(history, **options).detect(later, horizon=INTERVAL_HORIZON)
    coverage = []
    for lead in range(1, INTERVAL_HORIZON + 1):
        lower, upper, truth = result.lower[:-lead, lead - 1, 0], result.upper[:-lead, lead - 1, 0], later[lead:]
        coverage.append(float(np.mean(((lower <= truth) & (truth <= upper))[~np.isnan(lower)])))
    incidents = sum(transition.status == "firing" for transition in result.transitions)
    return {"stream": name, "incidents": incidents, "in_alarm": float(result.alarm.mean()), "coverage": coverage}


def _blame_records(options: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    """Every fault in every channel, each on a stretch of its own."""
    trials = [(fault, channel) for fault in synthetic.FAULTS for channel in range(8)]
    values = synthetic.coupled_channels(COUPLED_TRAINING_ROWS + len(trials) * (CALM_ROWS + synthetic.FAULT_ROWS), seed)
    history, later = np.split(values, [COUPLED_TRAINING_ROWS])
    model = lkis_stream.train(history, **options)
    records = []
    for (fault, channel), stretch in zip(trials, np.split(later, len(trials)), strict=True):
        result = model.detect(synthetic.with_fault(stretch, fault, channel, CALM_ROWS, seed), horizon=0)
        opened = [change for change in result.transitions if change.status == "firing" and change.row >= CALM_ROWS]
        first = bool(opened) and [blamed.name for blamed in opened[0].channels[:1]] == [model.channels[channel]]
        records.append({"plant": seed, "fault": fault, "channel": channel, "caught": bool(opened), "first": first})
    return records
