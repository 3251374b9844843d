"""python -m bench.speed.long_format: the daemon's rate on records that must be joined, beside flat ones."""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from itertools import cycle
from pathlib import Path

from bench.chaos.topics import read_topic
from bench.chaos.workload import START
from bench.speed.offline import train_default
from bench.speed.results import Rate
from bench.speed.stage import Stage
from bench.speed.workload import CHANNELS, PERIOD, TRAINING_ROWS, Workload, require
from devtools.kafka_cluster import KafkaCluster

STREAMS = 1000
_HALF = len(CHANNELS) // 2
_TELEGRAF_CHANNELS = tuple(f"{'cpu' if at < _HALF else 'mem'}.{name}" for at, name in enumerate(CHANNELS))


def _flat(host: str, time: float, values: list[float]) -> Iterator[str]:
    yield json.dumps({"timestamp": time, **dict(zip(CHANNELS, values, strict=True))})


def _tags(host: str, time: float, values: list[float]) -> Iterator[str]:
    for name, value in zip(CHANNELS, values, strict=True):
        yield json.dumps({"timestamp": time, "tag": name, "value": value, "quality": "Good"})


def _adapter(host: str, time: float, values: list[float]) -> Iterator[str]:
    stamp = datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    for name, value in zip(CHANNELS, values, strict=True):
        labels = {"__name__": name, "instance": host, "job": "node"}
        yield json.dumps({"labels": labels, "name": name, "timestamp": stamp, "value": str(value)})


def _measurements(values: list[float]) -> dict[str, dict[str, float]]:
    fields = list(zip(CHANNELS, values, strict=True))
    return {"cpu": dict(fields[:_HALF]), "mem": dict(fields[_HALF:])}


def _telegraf_lines(host: str, time: float, values: list[float]) -> Iterator[str]:
    for name, fields in _measurements(values).items():
        body = ",".join(f"{field}={value}" for field, value in fields.items())
        yield f"{name},host={host} {body} {int(time) * 10**9}\n"


def _telegraf_json(host: str, time: float, values: list[float]) -> Iterator[str]:
    for name, fields in _measurements(values).items():
        yield json.dumps({"fields": fields, "name": name, "tags": {"host": host}, "timestamp": int(time)})


Encoder = Callable[[str, float, list[float]], Iterator[str]]
FORMATS: dict[str, Encoder] = {
    "flat JSON": _flat,
    "tag and value": _tags,
    "prometheus-kafka-adapter": _adapter,
    "Telegraf line protocol": _telegraf_lines,
    "Telegraf JSON": _telegraf_json,
}


def measure(stage: Stage, workload: Workload, encode: Encoder, records: int, client: str) -> Rate:
    """The daemon works off a backlog and publishes every score. The last of each stream must be that of `detect`."""
    rows = records // (STREAMS * len(list(encode("", START, workload.signals[0, 0].tolist()))))
    with stage.topics("input") as name, closing(stage.client.producer()) as producer:
        sent = 0
        for row in range(rows):
            signals = cycle(workload.signals[:, row].tolist())
            pairs = [
                (key, text.encode())
                for key in workload.keys
                for text in encode(key.decode(), START + PERIOD * row, next(signals))
            ]
            producer.send(f"{name}.input", *zip(*pairs, strict=True))
            sent += len(pairs)
        producer.flush()
        with stage.daemon(name, client) as daemon:
            daemon.wait_until_ready()
            rate = stage.measure(name, daemon.process, sent)
            require(daemon.stop() == 0, daemon.log())
        events = [json.loads(record.value) for record in read_topic(stage.client, f"{name}.scores")]
    require(len(events) == rows * STREAMS, f"{len(events)} score events for {rows * STREAMS} rows")
    for event in (event for event in events if event["timestamp"] == START + PERIOD * (rows - 1)):
        wanted = workload.expected[0][int(event["stream"].removeprefix("stream-")) % len(workload.signals), rows - 1]
        require(abs(event["score"] - wanted) <= 1e-6 * (1 + wanted), "scores differ from detect's")
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.speed.long_format", description=__doc__)
    parser.add_argument("--records", type=int, default=400_000, help="of each format")
    parser.add_argument("--client", choices=["kafka-python", "confluent"], default="confluent")
    options = parser.parse_args()
    model = train_default(TRAINING_ROWS)[0]
    workload = Workload(model, STREAMS, options.records // STREAMS)
    with tempfile.TemporaryDirectory() as folder, KafkaCluster(1) as cluster:
        stage, flat = Stage(cluster.bootstrap_servers, None, Path(folder), Path(folder) / "model.lkis"), 0.0
        print("| Records | A second of the daemon's CPU time | Against flat JSON |\n|---|---|---|")
        for title, encode in FORMATS.items():
            (replace(model, channels=_TELEGRAF_CHANNELS) if "Telegraf" in title else model).save(stage.model_file)
            rate = measure(stage, workload, encode, options.records, options.client)
            flat = flat or rate.samples / rate.cpu
            print(f"| {title} | {rate.samples / rate.cpu:,.0f} | {rate.samples / rate.cpu / flat:.2f} |", flush=True)


if __name__ == "__main__":
    main()
