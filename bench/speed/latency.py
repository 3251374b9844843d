"""From producing a sample to reading its committed score, at 1,000 samples a second."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
from confluent_kafka import Producer

from bench.speed.results import Results
from bench.speed.stage import PARTITIONS, Stage
from bench.speed.throughput import BATCH, sample_index
from bench.speed.workload import Sizes, Workload, require
from lkis_stream.detection.model import Model

_RATE = 1000
_STREAMS = 20
_SETTLE_SAMPLES = 1000
_GUARANTEES = ("exactly_once", "at_least_once")


def _measure(stage: Stage, name: str, workload: Workload) -> tuple[np.ndarray, np.ndarray, list[bytes]]:
    """Sample numbers, their milliseconds and their outputs, in order of arrival."""
    warm, total = workload.model.warmup * _STREAMS, workload.rows * _STREAMS
    keys, values = workload.records(range(total))
    sent_at, arrivals = np.zeros(total), []
    # With no limit in flight, a request for every record would queue up in front of a busy broker.
    producer = Producer(
        {"bootstrap.servers": stage.servers, "linger.ms": 1, "max.in.flight": 1, "partitioner": "murmur2"}
    )

    def produce(samples: range, seconds_apart: float) -> None:
        began = time.perf_counter()
        for step, index in enumerate(samples):
            time.sleep(max(0.0, began + step * seconds_apart - time.perf_counter()))
            sent_at[index] = time.perf_counter()
            producer.produce(f"{name}.input", values[index], keys[index])
        producer.flush()

    with closing(stage.client.reader(f"{name}.scores")) as reader, ThreadPoolExecutor(1) as pool:
        reader.seek(dict.fromkeys(range(PARTITIONS), 0))
        for samples, seconds_apart in ((range(warm), 0.0), (range(warm, total), 1 / _RATE)):
            sending, deadline = pool.submit(produce, samples, seconds_apart), time.monotonic() + 90
            while len(arrivals) < samples.stop:
                require(time.monotonic() < deadline, f"{len(arrivals)} outputs for {samples.stop} samples")
                for batch in reader.poll(0.1, BATCH):
                    now = time.perf_counter()
                    arrivals += [(now, *record) for record in zip(batch.keys, batch.values, strict=True)]
            sending.result()
    indices = np.array([sample_index(workload, key, json.loads(value)) for _, key, value in arrivals])
    require(sorted(indices) == list(range(total)), "outputs were lost or repeated")
    kept = np.flatnonzero(indices >= warm + _SETTLE_SAMPLES)
    milliseconds = 1000 * (np.array([now for now, _, _ in arrivals]) - sent_at[indices])
    return indices[kept], milliseconds[kept], [arrivals[each][2] for each in kept]


def _percentiles(milliseconds: np.ndarray) -> str:
    return "p99 {:.0f} ms, median {:.0f}".format(*np.percentile(milliseconds, [99, 50]))


def _bare_loop(stage: Stage, workload: Workload, guarantee: str, record_bytes: int) -> np.ndarray:
    options = {"transactional": guarantee == "exactly_once", "record_bytes": record_bytes, "batch": BATCH}
    with stage.topics("input", "scores") as name, stage.peer("bare_loop.py", name, **options):
        return _measure(stage, name, workload)[1]


def latency_rows(stage: Stage, model: Model, sizes: Sizes, results: Results) -> None:
    workload = Workload(model, _STREAMS, model.warmup + (_SETTLE_SAMPLES + sizes.latency_seconds * _RATE) // _STREAMS)
    _bare_loop(stage, workload, "exactly_once", 0)  # not counted: a new broker is slow until Java has compiled it
    for guarantee in _GUARANTEES:
        ours = {}
        for client in ("kafka-python", "confluent"):
            with stage.topics("input", "scores") as name, stage.daemon(name, client, guarantee) as daemon:
                daemon.wait_until_ready()
                indices, ours[client], events = _measure(stage, name, workload)
            workload.check_scores(indices, np.array([json.loads(event)["score"] for event in events], dtype=float))
        bare = f"bare loop: {_percentiles(_bare_loop(stage, workload, guarantee, len(events[-1])))}"
        for client, milliseconds in ours.items():
            measure = f"Latency, {guarantee.replace('_', '-')}, {client}"
            results.measure(measure, _percentiles(milliseconds), bare)
