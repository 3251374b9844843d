"""Train, serve, replay, tally."""

from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

import lkis_stream
from lkis_stream.arrays import Bools, Floats
from lkis_stream.demo import laser
from lkis_stream.demo.stage import claim, open_stage
from lkis_stream.demo.streaming import CHANNEL, STREAM, alarms_from
from lkis_stream.demo.tally import Tally
from lkis_stream.detection.model import Model
from lkis_stream.errors import LkisError
from lkis_stream.report import Report

_SPLIT = laser.TRAINING_ROWS


def run_demo(folder: Path, bootstrap_servers: str | None, rate: float, stay: bool = False) -> Tally:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    if not find_spec("reservoirpy"):
        raise LkisError("the demo needs reservoirpy: install the demo extra, as in pip install '.[demo]'")
    series = laser.load_series()
    labels = laser.label_collapses(series)
    tally = Tally([rows for rows in laser.find_collapses(series) if rows.start >= _SPLIT])
    claim(folder)

    with ExitStack() as stack:
        stage = open_stage(stack, folder, bootstrap_servers)

        console.print(f"1. Training on the first {_SPLIT:,} samples of the Santa Fe laser", style="bold")
        console.print("   Their collapses are named as known incidents. Nothing else is set.")
        model = _train(console, series[:_SPLIT], laser.known_incidents(series[:_SPLIT]))
        model.save(folder / "laser.lkis")
        _write_csv(folder / "history.csv", series[:_SPLIT])
        _write_csv(folder / "live.csv", series[_SPLIT:])

        console.print(f"2. Starting the daemon on {stage.place}", style="bold")
        stage.start_daemon(stack, console, {"model": "laser.lkis"})

        console.print(
            f"3. Replaying {len(series) - _SPLIT:,} new samples and reading {stage.topics.alarms}", style="bold"
        )
        for alarm in alarms_from(stage.client, stage.topics, stage.daemon, series[_SPLIT:], rate):
            _show(console, alarm, tally)

        _write_report(folder / "report.html", model, series[_SPLIT:], labels[_SPLIT:])
        console.print(f"\n{tally}", style="bold")
        console.print(f"Report: {(folder / 'report.html').resolve().as_uri()}")
        console.print(f"The model, the data and the daemon's config and log are in {folder}.")
        if stay:
            stage.leave_console_open(console)
    stage.say_what_is_left(console)
    return tally


def _train(console: Console, history: Floats, incidents: Bools) -> Model:
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("   starting", total=1)

        def show(stage: str, fraction: float) -> None:
            bar.update(task, description=f"   {stage}", completed=fraction)

        model: Model = lkis_stream.train(history, channels=[CHANNEL], exclude=incidents, progress=show)
    for sentence in model.verdict():
        console.print(f"   {sentence}")
    return model


def _show(console: Console, alarm: Any, tally: Tally) -> None:
    row = _SPLIT + alarm["source"]["offset"]
    if alarm["status"] == "firing":
        console.print(f"   row {row:>5}  FIRING    score {alarm['score']:.2f}: {tally.count(row)}", style="red")
    else:
        tally.resolve(row)
        console.print(f"   row {row:>5}  resolved  peak  {alarm['peak_score']:.2f}", style="dim")


def _write_csv(path: Path, series: Floats) -> None:
    np.savetxt(path, series, fmt="%g", header=CHANNEL, comments="")


def _write_report(path: Path, model: Model, series: Floats, labels: Bools) -> None:
    rows, values, engine = len(series), series[:, None], model.engine(0)
    scored = engine.step(np.full(rows, engine.add()), np.full(rows, np.nan), values, np.arange(rows))
    report = Report(model, "Santa Fe laser")
    report.add(STREAM, None, values, scored, labels)
    report.write(path)
