"""CPU time and peak memory of `detect` as its input grows, or of training on a large history."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.tables import markdown

CHANNELS, TRAINING_CHANNELS = 4, 100
_CHUNK_VALUES = 200_000
_TRAIN_IN_PYTHON = """
import sys, numpy as np, lkis_stream
values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=range(1, int(sys.argv[2]) + 1))
lkis_stream.train(values, times=np.arange(len(values), dtype=float))
"""


def write_history(path: Path, rows: int, channels: int = CHANNELS) -> None:
    """In chunks: a child's peak memory starts from its parent's."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        print("timestamp", *(f"sensor{number}" for number in range(channels)), sep=",", file=file)
        for start in range(0, rows, chunk := _CHUNK_VALUES // channels):
            steps = np.arange(start, min(start + chunk, rows))
            values = np.sin(steps[:, None] / 9 + np.arange(channels)) + random.normal(0, 0.05, (len(steps), channels))
            stamps = (np.datetime64("2024-01-01T00:00:00") + steps).astype(str).tolist()
            line = "%s" + ",%.4f" * channels + "\n"
            file.writelines(line % (stamp, *row) for stamp, row in zip(stamps, values.tolist(), strict=True))


def measure(*arguments: object, program: tuple[str, str] = ("-m", "lkis_stream")) -> tuple[float, float]:
    """CPU seconds and peak megabytes of one command."""
    command = [sys.executable, *program, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(log.read())
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def count_lines(path: Path) -> int:
    with path.open("rb") as file:
        return sum(1 for _ in file)


def measure_detect(largest: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data, model, scores = (Path(folder, name) for name in ("history.csv", "model.lkis", "scores.csv"))
        write_history(data, 5000)
        measure("train", data, "-o", model)
        measure("detect", model, data)  # compiles the kernels
        table = []
        for rows in (largest // 1000, largest // 10, largest):
            write_history(data, rows)
            seconds, megabytes = measure("detect", model, data, "-o", scores)
            if count_lines(scores) != rows + 1:
                raise SystemExit(f"detect wrote {count_lines(scores):,} lines for {rows:,} rows")
            table.append([f"{rows:,}", f"{seconds:.1f}", f"{megabytes:.0f}"])
    print(markdown(["Rows", "CPU seconds", "Peak MB"], table))


def measure_training(rows: int) -> None:
    """The peak includes the history itself, at 8 bytes a value."""
    with tempfile.TemporaryDirectory() as folder:
        data, model = Path(folder, "history.csv"), Path(folder, "model.lkis")
        write_history(data, 500)
        measure("train", data, "-o", model)  # compiles the kernels
        write_history(data, rows, TRAINING_CHANNELS)
        costs = {
            "`lkis-stream train` on a CSV file": measure("train", data, "-o", model),
            "`lkis_stream.train` on an array": measure(data, TRAINING_CHANNELS, program=("-c", _TRAIN_IN_PYTHON)),
        }
    table = [[way, f"{seconds:.0f}", f"{megabytes:,.0f}"] for way, (seconds, megabytes) in costs.items()]
    print(markdown([f"{rows:,} rows of {TRAINING_CHANNELS} channels", "CPU seconds", "Peak MB"], table))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.large_file", description=__doc__)
    parser.add_argument("rows", nargs="?", type=int, help="default: 10,000,000, or 1,000,000 with --train")
    parser.add_argument("--train", action="store_true", help=f"train on {TRAINING_CHANNELS} channels")
    options = parser.parse_args()
    if options.train:
        measure_training(options.rows or 1_000_000)
    else:
        measure_detect(options.rows or 10_000_000)


if __name__ == "__main__":
    main()
