"""`lkis-stream serve` as a child process."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families

from devtools.kafka_cluster import free_ports

_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition: Callable[[], object], what: str, timeout: float = 90, step: float = 0.05) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(step)


def service_settings(name: str, model: Path | None, servers: str, **sections: Mapping[str, Any]) -> dict[str, Any]:
    """A configuration whose group and topics all begin with `name`. Without a model it takes learned ones."""
    roles = "input", "alarms", "scores", "dead_letters", "state", *(() if model else ("models", "control"))
    topics = {role: f"{name}.{role}" for role in roles}
    base: dict[str, Any] = {"kafka": {"bootstrap_servers": servers, "group": name}, "topics": topics}
    return {
        "model": model and str(model),
        **{key: {**base.get(key, {}), **sections.get(key, {})} for key in base | sections},
    }


class DaemonProcess:
    def __init__(self, settings: Mapping[str, Any], folder: Path, *arguments: str, source: Path | None = None) -> None:
        """`source` is the root of another version of the code."""
        (self.port,) = free_ports(1)
        stem = folder.resolve() / f"daemon-{time.monotonic_ns()}"
        self._log, config = stem.with_suffix(".log"), stem.with_suffix(".yaml")
        config.write_text(json.dumps({**settings, "metrics": {**settings.get("metrics", {}), "port": self.port}}))
        environment = {name: value for name, value in os.environ.items() if not name.startswith("LKIS_")}
        environment |= {"PYTHONFAULTHANDLER": "1"} | ({"PYTHONPATH": str(source)} if source else {})
        command = [sys.executable, "-m", "lkis_stream", "serve", "--config", str(config), *arguments]
        with open(self._log, "wb") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment, cwd=source
            )

    def log(self) -> str:
        return self._log.read_text()

    def learner(self) -> int | None:
        """The process id of its latest child."""
        return next(map(int, re.findall(r"the learner runs as process (\d+)", self.log())[::-1]), None)

    def get(self, route: str) -> tuple[int, str]:
        """Status 0 if nothing answers."""
        try:
            with _HTTP.open(f"http://127.0.0.1:{self.port}{route}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the matching series."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return sum(each.value for each in samples if each.name == name and labels.items() <= each.labels.items())

    def wait_until_ready(self, timeout: float = 90) -> None:
        wait_for(lambda: self.process.poll() is not None or self.get("/readyz")[0] == 200, "readiness", timeout)
        if self.process.poll() is not None:
            raise RuntimeError(f"the daemon exited with status {self.process.returncode}:\n{self.log()}")

    def stop(self) -> int:
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
