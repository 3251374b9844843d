"""The detector of model format 1, whose reference never changes. The release that made it does the training."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np

import lkis_stream
from bench.chaos import release
from bench.datasets import DataError

TITLE = "lkis-stream, frozen (model format 1)"
_TRAIN = """
import sys, numpy, lkis_stream
history = numpy.load(sys.argv[1])
try:
    lkis_stream.train(history["values"], times=history["times"]).save(sys.argv[2])
except lkis_stream.DataError:
    open(sys.argv[2], "w").close()
"""


def train(values: np.ndarray, times: np.ndarray, cache: Path) -> lkis_stream.Model | None:
    """None if that release refuses the history."""
    path = cache.resolve() / f"frozen-{joblib.hash((values.tobytes(), times.tobytes()))}.lkis"
    if not path.exists():
        source = _source(cache.resolve())
        with tempfile.NamedTemporaryFile(suffix=".npz") as history:
            np.savez(history.name, values=values, times=times)
            command = [sys.executable, "-c", _TRAIN, history.name, path]
            subprocess.run(command, check=True, cwd=source, env=os.environ | {"PYTHONPATH": str(source)})
    return lkis_stream.load(path) if path.stat().st_size else None


def _source(cache: Path) -> Path:
    folder = cache / f"release-{release.COMMIT}"
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        unpacked = Path(tempfile.mkdtemp(dir=cache))
        if not release.extract(unpacked):
            unpacked.rmdir()
            raise DataError(f"the frozen detector needs a clone that holds commit {release.COMMIT}.")
        try:
            unpacked.rename(folder)
        except OSError:  # another worker was quicker
            shutil.rmtree(unpacked)
    return folder
