"""Streaming anomaly detection with a learned Koopman model.

model = lkis_stream.train(history, seed=0)
model.save("pump.lkis")
result = lkis_stream.load("pump.lkis").detect(measurements)
"""

from importlib import import_module
from typing import Any

from lkis_stream.errors import ConfigError, DataError, LkisError, ModelFileError

__version__ = "0.1.0"

# Loaded on first use: --help must not wait for NumPy, nor the daemon for the trainer.
_HOMES = {
    "train": "lkis_stream.training.trainer",
    "load": "lkis_stream.detection.model",
    "Model": "lkis_stream.detection.model",
    "Result": "lkis_stream.detection.model",
}

__all__ = ["ConfigError", "DataError", "LkisError", "Model", "ModelFileError", "Result", "load", "train"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lkis_stream' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
