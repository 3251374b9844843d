"""Other set-ups beside one daemon with one model on JSON: Avro, a model for each stream, two daemons. And the start."""

import io
import json
import signal
import time
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import fastavro

from bench.chaos.processes import wait_for
from bench.speed.results import Rate, Results
from bench.speed.stage import PARTITIONS, Stage
from bench.speed.throughput import TRIALS, Fleet
from bench.speed.workload import CHANNELS, SOME_STREAMS, Sizes, Workload
from devtools.schema_registry import SchemaRegistry
from lkis_stream.detection.model import Model
from lkis_stream.formats.model_folder import file_name

VARIANTS = ("avro", "folder", "replicas", "start")

_TRIAL = TRIALS["confluent"]
_SCHEMA = {
    "type": "record",
    "name": "Reading",
    "fields": [{"name": name, "type": "double"} for name in ("timestamp", *CHANNELS)],
}


class _AvroWorkload(Workload):
    frame = b""

    @cached_property
    def _payloads(self) -> list[list[bytes]]:
        schema = fastavro.parse_schema(_SCHEMA)

        def encode(text: bytes) -> bytes:
            fastavro.schemaless_writer(body := io.BytesIO(), schema, json.loads(text))
            return self.frame + body.getvalue()

        return [list(map(encode, texts)) for texts in super()._payloads]


def _one_daemon(stage: Stage, workload: Workload, samples: int) -> Rate:
    with stage.topics("input") as name:
        fleet = Fleet(stage, name, workload)
        fleet.warm_up()
        return fleet.run(_TRIAL, samples)


def _two_daemons(stage: Stage, workload: Workload, samples: int) -> Rate:
    with stage.topics("input") as name, ExitStack() as stack:
        fleet = Fleet(stage, name, workload)
        fleet.warm_up()
        outputs = fleet.outputs()
        pair = [stack.enter_context(stage.daemon(name, _TRIAL.client, topics=outputs)) for _ in range(2)]

        def share_evenly() -> bool:
            held = [daemon.get("/metrics")[1].count("\nlkis_lag_records{") for daemon in pair]
            return held == [PARTITIONS // 2] * 2 and all(daemon.get("/readyz")[0] == 200 for daemon in pair)

        wait_for(share_evenly, "two daemons to share the partitions", step=0.3)
        # They stand still while the backlog is written, which takes far less than their session's timeout.
        for daemon in pair:
            daemon.process.send_signal(signal.SIGSTOP)
        fed = fleet.feed(samples)
        for daemon in pair:
            daemon.process.send_signal(signal.SIGCONT)
        rate = stage.measure(name, pair[0].process, fleet.sent, pair[1].process)
        stack.close()
        fleet.check(_TRIAL, fed, outputs)
    return rate


def _with_a_model_each(stage: Stage, workload: Workload) -> Stage:
    """The models differ only in their ids, so that the scores can be checked. The daemon shares nothing among them."""
    (folder := stage.folder / "models").mkdir()
    model = workload.model
    for number, key in enumerate(workload.keys):
        replace(model, assessment=replace(model.assessment, episodes=number)).save(folder / file_name(key.decode()))
    return replace(stage, model_file=folder)


def _seconds_until_ready(stage: Stage, client: str) -> float:
    with stage.topics("input") as name:
        began = time.perf_counter()
        with stage.daemon(name, client) as daemon:
            daemon.wait_until_ready()
            return time.perf_counter() - began


def variant_rows(stage: Stage, model: Model, sizes: Sizes, rows: Collection[str], results: Results) -> None:
    streams, samples = SOME_STREAMS, sizes.daemon_samples
    shape = model, streams, model.warmup + -(-samples // streams)
    workload = Workload(*shape)
    plain = results.run("One daemon, one model, JSON", streams, _one_daemon(stage, workload, samples))
    if "start" in rows:
        for client in ("kafka-python", "confluent"):
            results.measure(f"Start until ready, {client}", f"{_seconds_until_ready(stage, client):.1f} s")
    if "avro" in rows:
        with SchemaRegistry() as registry:
            avro = _AvroWorkload(*shape)
            avro.frame = b"\0" + registry.register("readings", {"schema": json.dumps(_SCHEMA)})["id"].to_bytes(4)
            rate = _one_daemon(replace(stage, sections={"input": {"schema_registry": registry.url}}), avro, samples)
        results.share("Avro from a registry", results.run("Avro input", streams, rate), "JSON", plain)
    if "folder" in rows:
        own, name = _with_a_model_each(stage, workload), f"A folder of {streams:,} models"
        rate = results.run(name, streams, _one_daemon(own, workload, samples))
        results.share(name, rate, "one model", plain)
        start = _seconds_until_ready(own, _TRIAL.client)
        results.measure(f"{name}: start and memory", f"{start:.1f} s, {(rate.memory or 0) / 1e6:,.0f} MB")
    if "replicas" in rows:
        rate = results.run("Two daemons together", streams, _two_daemons(stage, workload, samples))
        results.cost_of_sharing = (rate.cpu / rate.samples) / (plain.cpu / plain.samples)
        results.measure("Two daemons, CPU time for a sample", f"{results.cost_of_sharing:.2f}×", "one daemon")
