"""The broker, the topics and the processes that the Kafka rows share."""

import json
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient

from bench.chaos.processes import DaemonProcess, service_settings
from bench.chaos.topics import create_topic
from bench.speed.results import Rate
from bench.speed.workload import Workload
from devtools.kafka_jars import cache_folder
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings

PARTITIONS = 6
QUIX = "quixstreams==3.28.1"

_CHUNK = 50_000
_PATIENCE_SECONDS = 180


def quix_python() -> Path:
    """Quix Streams pins an older confluent-kafka than ours, so it gets an environment of its own."""
    packages = [QUIX, f"river=={version('river')}"]
    folder = cache_folder() / "-".join(packages).replace("==", "-")
    if not (folder / "complete").exists():
        print(f"Installing {QUIX} into {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *packages], check=True)
        (folder / "complete").touch()
    return folder / "bin/python"


def _cpu_seconds(pid: int | None) -> float:
    return sum(psutil.Process(pid).cpu_times()[:2]) if pid else 0.0


def resident_bytes(pid: int) -> int:
    return psutil.Process(pid).memory_info().rss


@dataclass
class Stage:
    servers: str
    broker_pid: int | None  # None for a broker that the benchmark did not start
    folder: Path
    model_file: Path
    sections: dict[str, Any] = field(default_factory=dict)  # of every daemon's settings

    def __post_init__(self) -> None:
        self.client = connect(KafkaSettings(bootstrap_servers=self.servers, client="confluent"))

    @contextmanager
    def topics(self, *roles: str) -> Iterator[str]:
        """A fresh group name, and topics NAME.ROLE. All of NAME.* are deleted afterwards: they grow to gigabytes."""
        name = f"speed-{uuid.uuid4().hex[:8]}"
        try:
            for role in roles:
                create_topic(self.client, f"{name}.{role}", PARTITIONS)
            yield name
        finally:
            admin = AdminClient({"bootstrap.servers": self.servers, "log_level": 3})
            if ours := [topic for topic in admin.list_topics(timeout=30).topics if topic.startswith(f"{name}.")]:
                for deletion in admin.delete_topics(ours).values():
                    deletion.result()

    def load(self, name: str, workload: Workload, samples: range) -> None:
        with closing(self.client.producer()) as producer:
            for first in samples[::_CHUNK]:
                producer.send(f"{name}.input", *workload.records(range(first, min(first + _CHUNK, samples.stop))))
            producer.flush()

    def daemon(self, name: str, client: str, guarantee: str = "exactly_once", **sections: Any) -> DaemonProcess:
        kafka = {"client": client, "guarantee": guarantee}
        # The streams stand still between runs. Silence is watched for as usual, but must not be found.
        streams = {"silent_after": 3600}
        sections = self.sections | sections
        settings = service_settings(name, self.model_file, self.servers, kafka=kafka, streams=streams, **sections)
        return DaemonProcess(settings, self.folder)

    @contextmanager
    def peer(self, script: str, name: str, python: Path | str = sys.executable, **options: Any) -> Iterator[Any]:
        arguments = {"servers": self.servers, "group": name, "source": f"{name}.input", "output": f"{name}.scores"}
        command = [python, Path(__file__).parent / "peers" / script, json.dumps(arguments | options)]
        with subprocess.Popen(command, cwd=self.folder) as process:
            try:
                yield process
            finally:
                process.kill()

    def follow(self, group: str, process: subprocess.Popen, until: int) -> Iterator[int]:
        """The number of input records that the group has committed, each time it changes, up to `until`."""
        config = {"bootstrap.servers": self.servers, "group.id": group, "isolation.level": "read_uncommitted"}
        partitions = [TopicPartition(f"{group}.input", number) for number in range(PARTITIONS)]
        with closing(Consumer(config | {"enable.auto.commit": False})) as observer:
            done, changed_at = None, time.monotonic()
            while done is None or done < until:
                if process.poll() is not None or time.monotonic() - changed_at > _PATIENCE_SECONDS:
                    raise RuntimeError(f"{process.args} stopped at {done} of {until} records")
                before, done = done, sum(max(0, each.offset) for each in observer.committed(partitions, 30))
                if before not in (None, done):
                    changed_at = time.monotonic()
                    yield done
                time.sleep(0.02)

    def measure(self, group: str, process: subprocess.Popen, until: int, *others: subprocess.Popen) -> Rate:
        """From one commit to the last, on a backlog: start-up and the load generator are not in it."""
        pids = [each.pid for each in (process, *others)]
        marks = [
            (done, time.perf_counter(), sum(map(_cpu_seconds, pids)), _cpu_seconds(self.broker_pid))
            for done in self.follow(group, process, until)
        ]
        if len(marks) < 2:
            raise RuntimeError("the run was over too soon to be timed")
        samples, wall, cpu, broker_cpu = (last - first for first, last in zip(marks[0], marks[-1], strict=True))
        return Rate(int(samples), wall, cpu, broker_cpu if self.broker_pid else None, sum(map(resident_bytes, pids)))
