"""Train, serve, replay, tally."""

import os
import secrets
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from rich.console import Console
from rich.progress import Progress

import lkis_stream
from lkis_stream.arrays import Bools, Floats
from lkis_stream.demo import laser, processes
from lkis_stream.demo.streaming import CHANNEL, STREAM, alarms_from
from lkis_stream.demo.tally import Tally
from lkis_stream.detection.model import Model
from lkis_stream.errors import LkisError
from lkis_stream.kafka import connect
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.report import Report
from lkis_stream.service.config import TopicSettings, load_client_config
from lkis_stream.service.settings import MetricsSettings

_SPLIT = laser.TRAINING_ROWS


def run_demo(folder: Path, bootstrap_servers: str | None, rate: float) -> Tally:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    if missing := [name for name in ("torch", "reservoirpy") if not find_spec(name)]:
        raise LkisError(f"the demo needs {' and '.join(missing)}: install the demo extra, as in pip install '.[demo]'")
    series = laser.load_series()
    labels = laser.label_collapses(series)
    tally = Tally([rows for rows in laser.find_collapses(series) if rows.start >= _SPLIT])
    _claim(folder)

    with ExitStack() as stack:
        # The broker comes first, so that a wrong address is reported before the training and not after it.
        if bootstrap_servers:
            kafka = load_client_config(None, {"kafka.bootstrap_servers": bootstrap_servers}).kafka
        else:
            kafka = _embedded_settings(stack.enter_context(processes.embedded_broker(folder)))
        client = connect(kafka)
        client.admin().close()

        console.print(f"1. Training on the first {_SPLIT:,} samples of the Santa Fe laser", style="bold")
        console.print("   Their collapses are named as known incidents. Nothing else is set.")
        model = _train(console, series[:_SPLIT], laser.known_incidents(series[:_SPLIT]))
        model.save(folder / "laser.lkis")
        _write_csv(folder / "history.csv", series[:_SPLIT])
        _write_csv(folder / "live.csv", series[_SPLIT:])

        where = "Kafka" if bootstrap_servers else "the embedded broker"
        console.print(f"2. Starting the daemon on {where} at {kafka.bootstrap_servers}", style="bold")
        name = f"lkis-demo-{secrets.token_hex(3)}"
        topics = TopicSettings(**{role: f"{name}.{role.replace('_', '-')}" for role in TopicSettings.model_fields})
        with closing(client.admin()) as admin:
            ensure_topics(admin, [TopicSpec(topics.input, 1)], kafka.replication_factor)
        port = processes.free_port(MetricsSettings().port)
        config = _write_config(folder / "serve.yaml", kafka, name, topics, port)
        daemon = stack.enter_context(processes.daemon(config, port, _daemon_environment(bool(bootstrap_servers))))
        console.print(f"   Metrics: http://127.0.0.1:{port}/metrics")

        console.print(f"3. Replaying {len(series) - _SPLIT:,} new samples and reading {topics.alarms}", style="bold")
        for alarm in alarms_from(client, topics, daemon, series[_SPLIT:], rate):
            _show(console, alarm, tally)

    _write_report(folder / "report.html", model, series[_SPLIT:], labels[_SPLIT:])
    console.print(f"\n{tally}", style="bold")
    console.print(f"Report: {(folder / 'report.html').resolve().as_uri()}")
    console.print(f"The model, the data and the daemon's config and log are in {folder}.")
    if bootstrap_servers:
        console.print(f"The topics {name}.* are still on the cluster.")
    return tally


def _claim(folder: Path) -> None:
    """The demo writes files with everyday names, which must not replace a user's own."""
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / ".lkis-demo"
    if any(folder.iterdir()) and not marker.exists():
        raise LkisError(f"{folder} holds files that are not the demo's: name an empty or new folder with --output")
    marker.touch()


def _embedded_settings(address: str) -> KafkaSettings:
    # Tansu has no working transactions, and a first join takes half the session timeout.
    return KafkaSettings(bootstrap_servers=address, guarantee="at_least_once", session_timeout=6)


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


def _daemon_environment(own_cluster: bool) -> dict[str, str]:
    """Settings meant for a real daemon must not point this one at real topics. Only the way to connect is kept."""
    kept = tuple(f"LKIS_KAFKA__{key}" for key in ("CLIENT", "OPTIONS", "REPLICATION", "SASL", "TLS") if own_cluster)
    return {name: value for name, value in os.environ.items() if not name.startswith("LKIS_") or name.startswith(kept)}


def _write_config(path: Path, kafka: KafkaSettings, group: str, topics: TopicSettings, metrics_port: int) -> Path:
    config = {
        "model": "laser.lkis",
        "kafka": kafka.model_dump(include={"bootstrap_servers", "guarantee", "session_timeout"}) | {"group": group},
        "topics": topics.model_dump(),
        "metrics": {"port": metrics_port},
        "streams": {"silent_after": "off"},
    }
    path.write_text(yaml.safe_dump(config, sort_keys=False))
    return path


def _write_csv(path: Path, series: Floats) -> None:
    np.savetxt(path, series, fmt="%g", header=CHANNEL, comments="")


def _write_report(path: Path, model: Model, series: Floats, labels: Bools) -> None:
    rows, values, engine = len(series), series[:, None], model.engine(0)
    scored = engine.step(np.full(rows, engine.add()), np.full(rows, np.nan), values, np.arange(rows))
    report = Report(model, "Santa Fe laser")
    report.add(STREAM, None, values, scored, labels)
    report.write(path)
