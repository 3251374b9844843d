"""python -m bench.chaos.scale: the time to restore many streams, memory per stream, and memory as keys come and go."""

import argparse
import tempfile
import time
import uuid
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

import lkis_stream
from bench.chaos import workload
from bench.chaos.processes import DaemonProcess, service_settings, wait_for
from bench.chaos.topics import create_topic
from devtools.kafka_cluster import KafkaCluster
from lkis_stream.kafka import connect
from lkis_stream.kafka.settings import KafkaSettings

CHANNELS, PARTITIONS = 8, 6
CHURN_LIVE_KEYS, CHURN_SAMPLES_PER_KEY = 500, 200


class Setup:
    def __init__(self, servers: str, client: str, model: Path, folder: Path, **sections: Any) -> None:
        name, kafka = f"scale-{uuid.uuid4().hex[:8]}", {"client": client, "session_timeout": 6}
        self.settings, self.folder = service_settings(name, model, servers, kafka=kafka, **sections), folder
        self._client = connect(KafkaSettings(bootstrap_servers=servers, client="confluent"))
        self._signal = workload.healthy(1000, CHANNELS, np.random.default_rng(1)).round(4)
        create_topic(self._client, self.settings["topics"]["input"], PARTITIONS)

    def start(self, stack: ExitStack, **sections: Any) -> DaemonProcess:
        daemon = stack.enter_context(DaemonProcess(self.settings | sections, self.folder))
        daemon.wait_until_ready(600)
        return daemon

    def feed(self, daemon: DaemonProcess, streams: Iterable[int], rows: range) -> None:
        """One sample for each stream in turn, and wait until the daemon has committed them all."""
        keys = [b"stream-%d" % stream for stream in streams]
        wanted = daemon.metric("lkis_latency_seconds_count") + len(keys) * len(rows)
        with closing(self._client.producer()) as producer:
            for row in rows:
                value = workload.payload(row, self._signal[row])
                producer.send(self.settings["topics"]["input"], keys, [value] * len(keys))
            producer.flush()
        wait_for(lambda: daemon.metric("lkis_latency_seconds_count") >= wanted, "the daemon", 1800, step=0.5)


def megabytes(daemon: DaemonProcess) -> float:
    return daemon.metric("process_resident_memory_bytes") / 1e6


def measure_restore(setup: Setup, streams: int, warmup: int) -> None:
    with ExitStack() as stack:
        daemon = setup.start(stack)
        idle, row = megabytes(daemon), warmup + 2
        daemon.stop()
        # Warming the streams up is not measured, so it is done the quickest way.
        quick = {"kafka": {**setup.settings["kafka"], "client": "confluent"}, "state": {"checkpoint_samples": row // 2}}
        daemon = setup.start(stack, scores={"every": "off"}, **quick)
        setup.feed(daemon, range(streams), range(row))
        # A checkpoint begins after 8 samples a stream, so 4 is the average case and 7 is close to the worst.
        for case, more in [("SIGTERM", 0), ("SIGKILL, 4 samples a stream to reread", 4), ("SIGKILL, 7", 3)]:
            setup.feed(daemon, range(streams), range(row, row + more))
            row += more
            began = time.monotonic()
            daemon.kill() if more else daemon.stop()
            if not more:
                checkpoint = "cut short" if "ran out of time" in daemon.log() else "complete"
                print(f"stopped in {time.monotonic() - began:.1f} s; the last checkpoint is {checkpoint}", flush=True)
            daemon = setup.start(stack)
            assert daemon.metric("lkis_restored_streams_total") == streams, daemon.log()
            seconds, cpu = (
                daemon.metric("lkis_restore_duration_seconds_sum"),
                daemon.metric("process_cpu_seconds_total"),
            )
            print(f"restore after {case}: {seconds:.1f} s ({cpu:.1f} s of CPU, start-up included)", flush=True)
            loaded = megabytes(daemon)
            per_stream = (loaded - idle) * 1000 / streams
            print(f"  {loaded:.0f} MB against {idle:.0f} MB idle: {per_stream:.1f} KB a stream", flush=True)


def measure_churn(setup: Setup, samples: int) -> None:
    generations = samples // (CHURN_LIVE_KEYS * CHURN_SAMPLES_PER_KEY)
    with ExitStack() as stack:
        daemon = setup.start(stack)
        print(f"{'samples':>12}{'keys seen':>12}{'evicted':>12}{'MB':>8}")
        for generation in range(1, generations + 1):
            seen = generation * CHURN_LIVE_KEYS
            setup.feed(daemon, range(seen - CHURN_LIVE_KEYS, seen), range(CHURN_SAMPLES_PER_KEY))
            if generation % max(1, generations // 10) == 0:
                evicted = daemon.metric("lkis_outcomes_total", kind="evicted")
                print(
                    f"{seen * CHURN_SAMPLES_PER_KEY:12,}{seen:12,}{evicted:12,.0f}{megabytes(daemon):8.0f}", flush=True
                )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.chaos.scale", description=__doc__)
    parser.add_argument("measure", choices=["restore", "churn"])
    parser.add_argument("--streams", type=int, default=100_000, help="to restore")
    parser.add_argument("--samples", type=int, default=5_000_000, help="with churning keys")
    parser.add_argument("--client", choices=["kafka-python", "confluent"], default="kafka-python")
    parser.add_argument("--model", type=Path, help="of channels c0 to c7; by default one is trained")
    parser.add_argument("--bootstrap-servers", help="use this cluster")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        model = (options.model or folder / "scale.lkis").resolve()
        if not options.model:
            workload.train_model(CHANNELS).save(model)
        servers = options.bootstrap_servers or stack.enter_context(KafkaCluster()).bootstrap_servers
        common = servers, options.client, model, folder
        # Every tenth score, with its forecast: all of them would fill gigabytes and change neither figure's cause.
        scores = {"every": 10}
        if options.measure == "restore":
            setup = Setup(*common, scores=scores, streams={"silent_after": "off"})
            measure_restore(setup, options.streams, lkis_stream.load(model).warmup)
        else:
            measure_churn(Setup(*common, scores=scores, streams={"evict_after": 5}), options.samples)


if __name__ == "__main__":
    main()
