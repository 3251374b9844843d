"""What both demos need: a folder, a broker, topics of their own and the real daemon."""

import os
import secrets
import sys
import time
import webbrowser
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from rich.console import Console

from lkis_stream.demo import processes
from lkis_stream.errors import LkisError
from lkis_stream.kafka import connect
from lkis_stream.kafka.interface import TopicSpec
from lkis_stream.kafka.provisioning import ensure_topics
from lkis_stream.kafka.settings import KafkaSettings
from lkis_stream.service.config import TopicSettings, load_client_config
from lkis_stream.service.settings import ConsoleSettings, MetricsSettings


class Stage:
    daemon: processes.Child
    _link: str

    def __init__(self, folder: Path, kafka: KafkaSettings, own_cluster: bool) -> None:
        self._folder, self._kafka, self._own_cluster = folder, kafka, own_cluster
        self._name = name = f"lkis-demo-{secrets.token_hex(3)}"
        self.topics = TopicSettings(**{role: f"{name}.{role.replace('_', '-')}" for role in TopicSettings.model_fields})
        self.place = f"{'Kafka' if own_cluster else 'the embedded broker'} at {kafka.bootstrap_servers}"
        self.client = connect(kafka)
        self.client.admin().close()

    def start_daemon(self, stack: ExitStack, console: Console, settings: dict[str, Any]) -> None:
        with closing(self.client.admin()) as admin:
            ensure_topics(admin, [TopicSpec(self.topics.input, 1)], self._kafka.replication_factor)
        port, path = processes.free_port(MetricsSettings().port), self._folder / "serve.yaml"
        console_port = processes.free_port(ConsoleSettings().port)
        self._link = f"http://localhost:{console_port}"
        index = stack.enter_context(TemporaryDirectory(prefix="lkis-demo-")) + "/index.sqlite"
        kafka = self._kafka.model_dump(include={"bootstrap_servers", "guarantee", "session_timeout"})
        config = settings | {
            "kafka": kafka | {"group": self._name},
            "topics": self.topics.model_dump(exclude=set() if "learn" in settings else {"models"}),
            "metrics": {"port": port},
            "console": {"enabled": True, "port": console_port, "index": index},
            "streams": {"silent_after": "off"},
        }
        path.write_text(yaml.safe_dump(config, sort_keys=False))
        self.daemon = stack.enter_context(processes.daemon(path, port, console_port, self._environment()))
        console.print(f"   Metrics: http://127.0.0.1:{port}/metrics")
        console.print(f"   Console: {self._link}")

    def leave_console_open(self, console: Console) -> None:
        """Until Ctrl-C."""
        with suppress(KeyboardInterrupt):
            console.print(f"\nThe console is open at {self._link}. Press Ctrl-C to end the demo.", style="bold")
            # Without a display, Python would start a text browser in this terminal.
            if sys.platform in ("darwin", "win32") or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
                webbrowser.open(self._link)
            while True:
                self.daemon.check()
                time.sleep(0.5)

    def say_what_is_left(self, console: Console) -> None:
        if self._own_cluster:
            console.print(f"The topics {self._name}.* are still on the cluster.")

    def _environment(self) -> dict[str, str]:
        """Settings meant for a real daemon must not point this one at real topics. Only the way to connect is kept."""
        keys = ("CLIENT", "OPTIONS", "REPLICATION", "SASL", "TLS") if self._own_cluster else ()
        kept = tuple(f"LKIS_KAFKA__{key}" for key in keys)
        return {name: x for name, x in os.environ.items() if not name.startswith("LKIS_") or name.startswith(kept)}


def open_stage(stack: ExitStack, folder: Path, bootstrap_servers: str | None) -> Stage:
    """It connects at once, so that a wrong address is reported before any training."""
    if bootstrap_servers:
        return Stage(folder, load_client_config(None, {"kafka.bootstrap_servers": bootstrap_servers}).kafka, True)
    address = stack.enter_context(processes.embedded_broker(folder))
    # Tansu has no working transactions, and a first join takes half the session timeout.
    return Stage(folder, KafkaSettings(bootstrap_servers=address, guarantee="at_least_once", session_timeout=6), False)


def claim(folder: Path) -> None:
    """The demo writes files with everyday names, which must not replace a user's own."""
    folder.mkdir(parents=True, exist_ok=True)
    marker = folder / ".lkis-demo"
    if any(folder.iterdir()) and not marker.exists():
        raise LkisError(f"{folder} holds files that are not the demo's: name an empty or new folder with --output")
    marker.touch()
