"""Training beside the release, and a folder of models on every core beside one."""

import os
import subprocess
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import polars as pl

from bench.chaos import release
from bench.speed.results import Results
from bench.speed.workload import CHANNELS, TRAINING_ROWS, require, time_of, with_daily_course
from lkis_stream.formats.model_folder import load_folder

_KEYS, _ROWS_PER_KEY = 12, 3000
# The first, short fit pays for the imports and for loading or compiling the kernels.
_TRAIN = """
import sys, time, numpy as np, lkis_stream
table = np.load(sys.argv[1])
lkis_stream.train(table[:500, 1:], times=table[:500, 0], epochs=1)
began = time.process_time()
lkis_stream.train(table[:, 1:], times=table[:, 0])
print(time.process_time() - began)
"""


def _cpu_seconds(source: Path, history: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(source)}
    return float(subprocess.check_output([sys.executable, "-c", _TRAIN, history], cwd=source, env=environment))


def _history(rows: int, channels: int, seed: int) -> np.ndarray:
    return np.column_stack([time_of(np.arange(rows)), with_daily_course(rows, channels, np.random.default_rng(seed))])


def training_rows(folder: Path, results: Results) -> None:
    (released := folder / "release").mkdir()
    has_release, history = release.extract(released), folder / "history.npy"
    for channels in (1, len(CHANNELS)):
        np.save(history, _history(TRAINING_ROWS, channels, 0))
        name, ours = f"Training on {TRAINING_ROWS:,} × {channels}", _cpu_seconds(Path(__file__).parents[2], history)
        if has_release:
            theirs = _cpu_seconds(released, history)
            results.measure(name, f"{theirs / ours:.1f}× by CPU ({ours:.1f} s)", f"release 0.1.0 ({theirs:.1f} s)")
        else:
            results.measure(name, f"{ours:.1f} s of CPU")
    _per_key_row(folder, results)


def _per_key_row(folder: Path, results: Results) -> None:
    tables = (
        pl.DataFrame(_history(_ROWS_PER_KEY, len(CHANNELS), key), ["timestamp", *CHANNELS]) for key in range(_KEYS)
    )
    data, cores, seconds, ids = folder / "fleet.csv", joblib.cpu_count(), [], []
    pl.concat(table.with_columns(machine=pl.lit(f"m{key}")) for key, table in enumerate(tables)).write_csv(data)
    for most in (1, cores):
        models, began = folder / f"trained-on-{most}", time.perf_counter()
        command = [sys.executable, "-m", "lkis_stream", "train", data, "--key-column", "machine", "--per-key", "-o"]
        environment = os.environ | {"LOKY_MAX_CPU_COUNT": str(most)}
        subprocess.run([*command, models], env=environment, capture_output=True, check=True)
        seconds.append(time.perf_counter() - began)
        ids.append([model.id for model in load_folder(models).values()])
    require(ids[0] == ids[1] and len(ids[0]) == _KEYS + 1, "the models depend on the number of cores")
    name = f"`train --per-key`, {_KEYS} keys, {cores} cores"
    results.measure(name, f"{seconds[0] / seconds[1]:.1f}× ({seconds[1]:.0f} s)", "one core")
