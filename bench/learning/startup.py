"""`serve --learn` as a process on real Kafka, from a topic that holds only measurements."""

import json
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from bench.chaos import workload
from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.topics import create_topic, read_topic
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings

_KINDS = ((("flow", "pressure"), 1), (("cpu", "memory", "load"), 60), (("temperature",), 10))


class Site:
    def __init__(self, servers: str, partitions: int) -> None:
        self.client = connect(KafkaSettings(bootstrap_servers=servers, client="confluent"))
        self.settings = service_settings(f"learn-{uuid.uuid4().hex[:8]}", None, servers, scores={"forecast": False})
        self.topics = self.settings["topics"]
        create_topic(self.client, self.topics["input"], partitions)

    def send(self, records: Iterator[tuple[bytes, bytes]]) -> None:
        with closing(self.client.producer()) as producer:
            producer.send(self.topics["input"], *zip(*records, strict=True))
            producer.flush()

    def events(self, role: str) -> list[dict[str, Any]]:
        return [json.loads(record.value or b"") for record in read_topic(self.client, self.topics[role])]


def first_score(servers: str, folder: Path) -> list[Any]:
    """4,000 rows of one stream, and then a fault."""
    site, values = Site(servers, 1), workload.healthy(4_300, 2, np.random.default_rng(0))
    values[4_200:4_220, 0] += 1.5
    records = [(b"pump", workload.payload(row, each)) for row, each in enumerate(values)]
    site.send(iter(records[:4_000]))
    began = time.monotonic()
    with DaemonProcess(site.settings, folder, "--learn") as daemon:
        wait_for(lambda: daemon.metric("lkis_samples_total"), "a score", 600, step=0.2)
        seconds = time.monotonic() - began
        site.send(iter(records[4_000:]))
        wait_for(lambda: site.events("scores")[-1]["source"]["offset"] == len(records) - 1, "the rest", step=0.5)
        opened = [each["source"]["offset"] for each in site.events("alarms") if each["status"] == "firing"]
        caught = sum(4_200 <= row < 4_220 for row in opened)
        return ["1 stream of 4,000 rows", round(seconds), f"{caught} of 1", len(opened) - caught, *_cost(daemon)]


def fleet(servers: str, folder: Path, streams: int, rows: int) -> list[Any]:
    """Three kinds, with levels and sizes that differ a hundredfold. Then every tenth stream has a fault."""
    site, rng, total = Site(servers, 6), np.random.default_rng(0), rows + 100
    sizes = 10 ** rng.uniform(-1, 1, streams)
    signals = [workload.healthy(total, len(_KINDS[at % 3][0]), rng) for at in range(streams)]
    for signal in signals[::10]:
        signal[rows + 50 : rows + 60, 0] += 1.5
    signals = [
        (size * (signal + rng.uniform(2, 20))).round(4).tolist() for size, signal in zip(sizes, signals, strict=True)
    ]

    def records(span: range) -> Iterator[tuple[bytes, bytes]]:
        for row in span:
            for at, signal in enumerate(signals):
                channels, period = _KINDS[at % 3]
                fields = {"timestamp": workload.START + row * period, **dict(zip(channels, signal[row], strict=True))}
                yield f"host-{at}".encode(), json.dumps(fields).encode()

    for start in range(0, rows, 100):
        site.send(records(range(start, min(start + 100, rows))))
    began = time.monotonic()
    with DaemonProcess(site.settings, folder, "--learn") as daemon:

        def scored() -> float:
            return sum(daemon.metric("lkis_streams", state=state) for state in ("normal", "alarm", "drift"))

        wait_for(lambda: scored() == streams, "every stream to be scored", 900, step=0.5)
        seconds = time.monotonic() - began
        site.send(records(range(rows, total)))
        wait_for(lambda: daemon.metric("lkis_records_total") == streams * total, "the rest", 600, step=0.5)
        time.sleep(10)  # for the last commit, and for the learner to try what is due
        opened = [each for each in site.events("alarms") if each["status"] == "firing"]
        hosts = [int(each["stream"][5:]) for each in opened]
        at_rows = [
            (each["timestamp"] - workload.START) / _KINDS[at % 3][1] for each, at in zip(opened, hosts, strict=True)
        ]
        true = [at for at, row in zip(hosts, at_rows, strict=True) if at % 10 == 0 and rows + 50 <= row < rows + 70]
        caught = f"{len(set(true))} of {len(signals[::10])}"
        return [
            f"{streams:,} streams of {rows:,} rows",
            round(seconds),
            caught,
            len(opened) - len(true),
            *_cost(daemon),
        ]


def _cost(daemon: DaemonProcess) -> tuple[int, int]:
    """The trainings so far, and the learner's peak memory in MB."""
    status = Path(f"/proc/{daemon.learner()}/status").read_text()
    return daemon.log().count("[verdict]"), int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) // 1024
