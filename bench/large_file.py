"""CPU time and peak memory of `detect` as its input grows: python -m bench.large_file [ROWS]"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.tables import markdown

CHANNELS = 4
_CHUNK_ROWS = 50_000


def write_history(path: Path, rows: int) -> None:
    """In chunks: a child's peak memory starts from its parent's."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        print("timestamp", *(f"sensor{number}" for number in range(CHANNELS)), sep=",", file=file)
        for start in range(0, rows, _CHUNK_ROWS):
            steps = np.arange(start, min(start + _CHUNK_ROWS, rows))
            values = np.sin(steps[:, None] / 9 + np.arange(CHANNELS)) + random.normal(0, 0.05, (len(steps), CHANNELS))
            stamps = (np.datetime64("2024-01-01T00:00:00") + steps).astype(str).tolist()
            line = "%s" + ",%.4f" * CHANNELS + "\n"
            file.writelines(line % (stamp, *row) for stamp, row in zip(stamps, values.tolist(), strict=True))


def measure(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes of one command."""
    command = [sys.executable, "-m", "lkis_stream", *map(str, arguments)]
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


def main(largest: int) -> None:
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


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
