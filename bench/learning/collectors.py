"""Real collectors that watch this machine, and send to a Kafka topic once a second."""

import json
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from devtools.kafka_cluster import free_ports

SOURCES = ("collectd-json", "collectd-graphite", "node-exporter", "opentelemetry")
# Those that Debian's package turns on, and that need no hardware.
_PLUGINS = ("cpu", "df", "disk", "entropy", "interface", "irq", "load", "memory", "processes", "swap", "users")
_COLLECTD = """
Hostname "web1.example.org"
Interval 1
BaseDir "{folder}"
{plugins}
LoadPlugin write_kafka
<Plugin write_kafka>
  Property "metadata.broker.list" "{servers}"
  <Topic "{topic}">
    Format {format}
  </Topic>
</Plugin>
"""


@contextmanager
def collecting(source: str, servers: str, topic: str, plugins: Sequence[str] = _PLUGINS) -> Iterator[None]:
    """Each has its own defaults, but for the interval."""
    with tempfile.TemporaryDirectory() as folder:
        commands = [[sys.executable, "-m", __spec__.name, source, servers, topic]]
        if source.startswith("collectd"):
            loads, config = "\n".join(f"LoadPlugin {name}" for name in plugins), Path(folder, "collectd.conf")
            spelling = "JSON" if source.endswith("json") else "Graphite"
            config.write_text(
                _COLLECTD.format(folder=folder, plugins=loads, servers=servers, topic=topic, format=spelling)
            )
            commands = [["/usr/sbin/collectd", "-f", "-C", str(config)]]
        elif source == "node-exporter":
            address = f"127.0.0.1:{free_ports(1)[0]}"
            commands = [["prometheus-node-exporter", f"--web.listen-address={address}"], [*commands[0], address]]
        processes = [subprocess.Popen(each, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for each in commands]
        try:
            yield
        finally:
            for process in processes:
                process.kill()
                process.wait()


def _scrape(send: Callable[[bytes], None], address: str) -> None:
    """Does the work of Prometheus and prometheus-kafka-adapter, which Debian does not have."""
    while True:
        time.sleep(1 - time.time() % 1)
        stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        with suppress(OSError), urllib.request.urlopen(f"http://{address}/metrics", timeout=5) as page:
            for family in text_string_to_metric_families(page.read().decode()):
                for name, labels, value, *_ in family.samples:
                    labels = {"__name__": name, "instance": "host-1:9100", "job": "node"} | labels
                    send(json.dumps({"labels": labels, "name": name, "timestamp": stamp, "value": str(value)}).encode())


def _instrument(send: Callable[[bytes], None]) -> None:
    from opentelemetry.exporter.otlp.proto.common.metrics_encoder import encode_metrics
    from opentelemetry.instrumentation.system_metrics import SystemMetricsInstrumentor
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import InMemoryMetricReader
    from opentelemetry.sdk.resources import Resource

    reader: Any = InMemoryMetricReader()
    provider = MeterProvider([reader], Resource.create({"host.name": "host-1"}))
    SystemMetricsInstrumentor().instrument(meter_provider=provider)
    while True:
        time.sleep(1 - time.time() % 1)
        send(encode_metrics(reader.get_metrics_data()).SerializeToString())


def main(source: str, servers: str, topic: str, *address: str) -> None:
    producer = Producer({"bootstrap.servers": servers, "linger.ms": 50})

    def send(value: bytes) -> None:
        producer.produce(topic, value)
        producer.poll(0)

    _scrape(send, *address) if source == "node-exporter" else _instrument(send)


if __name__ == "__main__":
    main(*sys.argv[1:])
