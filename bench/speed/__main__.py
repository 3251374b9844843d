"""Measure lkis-stream and its peers side by side, checking the outputs, and print the tables as Markdown."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

import lkis_stream
from bench.speed.latency import latency_rows
from bench.speed.offline import engine_rows, scaling_rows, train_default
from bench.speed.results import Results, replace_results
from bench.speed.stage import Stage
from bench.speed.throughput import TRIALS, daemon_rows
from bench.speed.training import training_rows
from bench.speed.variants import VARIANTS, variant_rows
from bench.speed.workload import FULL, QUICK, TRAINING_ROWS, WrongOutput
from devtools.kafka_cluster import KafkaCluster
from devtools.kafka_jars import KafkaUnavailable

_DAEMON_ROWS = {*TRIALS, "memory"}
ROWS = ["engine", "training", *TRIALS, *VARIANTS, "latency", "memory", "scaling"]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer streams and samples")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS, help="measure only these")
    parser.add_argument("--streams", type=int, nargs="+", help="other numbers of streams")
    parser.add_argument("--model", type=Path, help="keep the trained model here, and reuse it if it exists")
    parser.add_argument("--bootstrap-servers", help="use a running broker; its CPU time is then not reported")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="write the tables into docs/performance.md")
    return parser.parse_args()


def measure(options: argparse.Namespace, stack: ExitStack) -> Results:
    rows, results, sizes = set(options.rows), Results(), QUICK if options.quick else FULL
    sizes = replace(sizes, streams=tuple(sorted(options.streams or sizes.streams)))
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lkis-speed-")))
    model_file = (options.model or folder / "model.lkis").resolve()
    if not model_file.exists():
        print("Training the default model", flush=True)
        train_default(TRAINING_ROWS)[0].save(model_file)
    model = lkis_stream.load(model_file)

    with threadpool_limits(1):
        if "engine" in rows:
            engine_rows(model, sizes, results)
        if "scaling" in rows:
            scaling_rows(model, sizes, results)
        if "training" in rows:
            training_rows(folder, results)
        if rows & {*_DAEMON_ROWS, *VARIANTS, "latency"}:
            if options.bootstrap_servers:
                stage = Stage(options.bootstrap_servers, None, folder, model_file)
            else:
                cluster = stack.enter_context(KafkaCluster(properties={"log.segment.delete.delay.ms": 0}))
                stage = Stage(cluster.bootstrap_servers, cluster.pid(), folder, model_file)
            # Before the gigabytes of the throughput runs, whose writing to disk would show up as delay.
            if "latency" in rows:
                latency_rows(stage, model, sizes, results)
            if rows & set(VARIANTS):
                variant_rows(stage, model, sizes, rows, results)
            if rows & _DAEMON_ROWS:
                daemon_rows(stage, model, sizes, rows, results)
    return results


def command_line(options: argparse.Namespace) -> str:
    """The command with those options that change what is measured."""
    words = ["--quick"] if options.quick else []
    words += ["--rows", *options.rows] if options.rows != ROWS else []
    words += ["--streams", *map(str, options.streams)] if options.streams else []
    return f'make speed ARGS="{" ".join(words)}"' if words else "make speed"


def main() -> None:
    options, began = parse_arguments(), time.monotonic()
    try:
        with ExitStack() as stack:
            results = measure(options, stack)
    except (KafkaUnavailable, WrongOutput) as error:
        sys.exit(f"error: {error}")
    text = results.markdown(command_line(options))
    print(f"\n{text}\n\nMeasured in {time.monotonic() - began:.0f} s.")
    if options.update:
        replace_results(options.update, text)


if __name__ == "__main__":
    main()
