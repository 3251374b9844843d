"""python -m bench.console: how quickly the console answers for a large fleet, and what its charts cost a daemon."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import lkis_stream
from bench.console import answering, overhead
from bench.speed.workload import CHANNELS, TRAINING_ROWS, time_of, with_daily_course


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.console", description=__doc__)
    parser.add_argument("--streams", type=int, default=100_000)
    parser.add_argument("--incidents", type=int, default=1_000_000)
    parser.add_argument("--only", choices=["answering", "overhead"])
    arguments = parser.parse_args()
    history = with_daily_course(TRAINING_ROWS, len(CHANNELS), np.random.default_rng(0))
    model = lkis_stream.train(history, times=time_of(np.arange(TRAINING_ROWS)), channels=CHANNELS)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "overhead":
            answering.report(model, Path(folder), arguments.streams, arguments.incidents)
        if arguments.only != "answering":
            overhead.report(model, Path(folder))


if __name__ == "__main__":
    main()
