"""What was measured, and the Markdown that docs/performance.md shows."""

import os
import platform
import re
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from bench.tables import markdown
from devtools.kafka_jars import KAFKA_VERSION

_BEGIN, _END = "<!-- results -->", "<!-- /results -->"


@dataclass(frozen=True)
class Rate:
    samples: int
    wall: float
    cpu: float
    broker_cpu: float | None = None
    memory: int | None = None

    @property
    def per_second(self) -> float:
        return self.samples / self.wall

    def over(self, other: "Rate") -> tuple[float, float]:
        """By the wall's clock, and by CPU time."""
        return self.per_second / other.per_second, (other.cpu / other.samples) / (self.cpu / self.samples)

    def micros(self, seconds: float | None) -> str:
        return "" if seconds is None else f"{1e6 * seconds / self.samples:.1f}"


@dataclass
class Results:
    measures: list[list[str]] = field(default_factory=list)
    runs: list[list[str]] = field(default_factory=list)
    sizing: str = ""
    cost_of_sharing: float = 1.0

    def run(self, name: str, streams: int, rate: Rate) -> Rate:
        memory = "" if rate.memory is None else f"{rate.memory / 1e6:,.0f}"
        costs = [rate.micros(seconds) for seconds in (rate.wall, rate.cpu, rate.broker_cpu)]
        self.runs.append([name, f"{streams:,}", f"{rate.per_second:,.0f}", *costs, memory])
        print(" | ".join(self.runs[-1]), flush=True)
        return rate

    def measure(self, name: str, ours: str, beside: str = "") -> None:
        self.measures.append([name, ours, beside])
        print(" | ".join(self.measures[-1]), flush=True)

    def ratio(self, name: str, ours: Rate, peer_name: str, peer: Rate) -> None:
        self.measure(name, "{:.1f}× ({:.1f}× by CPU)".format(*ours.over(peer)), peer_name)

    def share(self, name: str, ours: Rate, peer_name: str, peer: Rate) -> None:
        self.measure(name, "{:.0%} of the rate ({:.0%} by CPU)".format(*ours.over(peer)), peer_name)

    def markdown(self, command: str) -> str:
        machine = f"{os.cpu_count()} cores ({_processor()}), {psutil.virtual_memory().total / 2**30:.0f} GiB"
        costs = ["Wall µs", "CPU µs", "Broker CPU µs"]
        return "\n\n".join(
            [
                f"`{command}` on {machine}, Python {platform.python_version()}, Apache Kafka {KAFKA_VERSION}.",
                markdown(["Measure", "Result", "Beside"], self.measures),
                "Times are per sample.",
                markdown(["Run", "Streams", "Samples/s", *costs, "Memory, MB"], self.runs),
                self.sizing,
            ]
        ).rstrip()


def stream_count(streams: int) -> str:
    return "1 stream" if streams == 1 else f"{streams:,} streams"


def replace_results(page: Path, text: str) -> None:
    before, _, rest = page.read_text().partition(_BEGIN)
    _, found, after = rest.partition(_END)
    if not found:
        raise ValueError(f"{page} has no {_BEGIN} ... {_END} section")
    page.write_text(f"{before}{_BEGIN}\n{text}\n{_END}{after}")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.machine()
