"""The daemon working off a backlog, beside the bare loop and Quix Streams; and its memory."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from bench.chaos.topics import read_topic
from bench.chaos.workload import START
from bench.speed.results import Rate, Results, stream_count
from bench.speed.sizing import sizing_table
from bench.speed.stage import Stage, quix_python, resident_bytes
from bench.speed.workload import CHANNELS, PERIOD, SOME_STREAMS, Sizes, Workload, require
from lkis_stream.detection.model import Model
from lkis_stream.service.settings import ServiceSettings, StateSettings

BATCH = ServiceSettings().batch_size

_DECODE_EVERY = 37
_RESTORE_SECONDS = 600


@dataclass(frozen=True)
class Trial:
    title: str
    client: str
    publishes_scores: bool


TRIALS = {
    "kafka-python": Trial("kafka-python, every score", "kafka-python", True),
    "confluent": Trial("confluent, every score", "confluent", True),
    "alarms-only": Trial("confluent, alarms only", "confluent", False),
}


@dataclass
class Fleet:
    """One set of streams, warmed up once. Each trial is a new daemon that restores them and carries on."""

    stage: Stage
    name: str
    workload: Workload
    sent: int = 0
    score_bytes: list[int] = field(default_factory=list)

    def feed(self, samples: int) -> range:
        fed = range(self.sent, self.sent + samples)
        self.stage.load(self.name, self.workload, fed)
        self.sent = fed.stop
        return fed

    def warm_up(self, client: str = "confluent") -> int:
        """Returns the daemon's memory once every stream is warm."""
        state = {"checkpoint_samples": self.workload.model.warmup // 2}  # this part is not timed
        with self.stage.daemon(self.name, client, scores={"every": 0}, state=state) as daemon:
            self.feed(self.workload.model.warmup * self.workload.streams)
            daemon.wait_until_ready()
            list(self.stage.follow(self.name, daemon.process, self.sent))
            memory = resident_bytes(daemon.process.pid)
            require(daemon.stop() == 0, daemon.log())
        return memory

    def run(self, trial: Trial, samples: int) -> Rate:
        outputs, fed = self.outputs(), self.feed(samples)
        scores = {"every": int(trial.publishes_scores)}
        with self.stage.daemon(self.name, trial.client, topics=outputs, scores=scores) as daemon:
            daemon.wait_until_ready(_RESTORE_SECONDS)
            rate = self.stage.measure(self.name, daemon.process, self.sent)
            require(daemon.stop() == 0, daemon.log())
        self.check(trial, fed, outputs)
        return rate

    def outputs(self) -> dict[str, str]:
        """Topics of the next trial's own."""
        return {role: f"{self.name}.{role}-{self.sent}" for role in ("scores", "alarms")}

    def check(self, trial: Trial, fed: range, outputs: dict[str, str]) -> None:
        alarms = sum(1 for _ in read_topic(self.stage.client, outputs["alarms"]))
        require(alarms == self.workload.transitions(fed), "alarm events differ from detect's")
        if trial.publishes_scores:
            self._check_scores(outputs["scores"], len(fed))

    def _check_scores(self, topic: str, samples: int) -> None:
        count, indices, scores = 0, [], []
        for count, record in enumerate(read_topic(self.stage.client, topic), 1):
            if count % _DECODE_EVERY == 0:
                event = json.loads(record.value)
                require(all(len(event["forecast"][name]) == 10 for name in CHANNELS), "a forecast is missing")
                indices.append(sample_index(self.workload, record.key, event))
                scores.append(event["score"])
                self.score_bytes.append(len(record.value))
        require(count == samples, f"{count} score events for {samples} samples")
        self.workload.check_scores(np.array(indices), np.array(scores, dtype=float))


def sample_index(workload: Workload, key: bytes, event: dict) -> int:
    return round((event["timestamp"] - START) / PERIOD) * workload.streams + int(key.removeprefix(b"stream-"))


def time_peer(stage: Stage, model: Model, script: str, keys: int, samples: int, **options: object) -> Rate:
    with stage.topics("input", "scores") as name:
        stage.load(name, Workload(model, keys, -(-samples // keys)), range(samples))
        with stage.peer(script, name, batch=BATCH, **options) as process:
            rate = stage.measure(name, process, samples)
        require(sum(1 for _ in read_topic(stage.client, f"{name}.scores")) == samples, f"{script} lost records")
    return rate


def daemon_rows(stage: Stage, model: Model, sizes: Sizes, rows: Collection[str], results: Results) -> None:
    trials = [trial for name, trial in TRIALS.items() if name in rows]
    many = max(sizes.streams)

    @cache
    def quix(streams: int) -> Rate:
        options = {"python": quix_python(), "channels": CHANNELS, "streams": streams}
        rate = time_peer(stage, model, "quix_trees.py", streams, sizes.peer_samples, **options)
        return results.run("Quix Streams, HalfSpaceTrees", streams, rate)

    def bare(streams: int, record_bytes: int) -> Rate:
        options = {"transactional": True, "record_bytes": record_bytes}
        rate = time_peer(stage, model, "bare_loop.py", streams, sizes.peer_samples, **options)
        return results.run(f"Bare kafka-python loop, {record_bytes:,} bytes out", streams, rate)

    for streams in sizes.streams if trials else [many]:
        # Long enough to hold a whole cycle of saving every stream's state.
        samples = max(sizes.daemon_samples, StateSettings().checkpoint_samples * streams)
        workload = Workload(model, streams, model.warmup + -(-samples * len(trials) // streams))
        with stage.topics("input") as name:
            fleet = Fleet(stage, name, workload)
            memory, rates = fleet.warm_up(), {}
            for trial in trials:
                ours = results.run(f"Daemon, {trial.title}", streams, fleet.run(trial, samples))
                rates[trial.title] = ours
                measure = f"Daemon, {trial.title}, {stream_count(streams)}"
                if trial.client == "kafka-python":
                    peer = bare(streams, round(np.mean(fleet.score_bytes)))
                    results.ratio(measure, ours, "bare loop", peer)
                else:
                    # Trees for the largest fleet would not fit in memory.
                    keys = min(streams, SOME_STREAMS)
                    results.ratio(measure, ours, f"Quix Streams, {stream_count(keys)}", quix(keys))
    if "memory" in rows:
        each = _memory_rows(stage, model, many, memory, results)
        results.sizing = sizing_table(rates, many, each, results.cost_of_sharing) if rates else ""


def _memory_rows(stage: Stage, model: Model, streams: int, loaded: int, results: Results) -> float:
    """Returns the bytes a stream."""
    idle = {}
    for client in ("kafka-python", "confluent"):
        with stage.topics("input") as name:
            idle[client] = Fleet(stage, name, Workload(model, 1, model.warmup)).warm_up(client)
        results.measure(f"Memory with one idle stream, {client}", f"{idle[client] / 1e6:.0f} MB")
    each = (loaded - idle["confluent"]) / streams
    results.measure(f"Memory a stream at {streams:,}, buffers included", f"{each / 1e3:.1f} KB")
    return each
