"""Compiles every loop that `serve` runs into Numba's cache. The image's build runs it."""

import tempfile
from pathlib import Path

import numpy as np

import lkis_stream
from lkis_stream.service.monitoring.health import Health
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics
from lkis_stream.service.streams.models import ModelLibrary

steps = np.arange(400.0)
values = np.column_stack([np.sin(steps), np.cumsum(2 + np.cos(steps))])
with tempfile.TemporaryDirectory() as folder:
    # One model that follows its streams and has a counter, and a frozen one.
    for signal in ("fused", "phi"):
        lkis_stream.train(values, times=steps, signal=signal, epochs=1).save(Path(folder, f"{signal}.lkis"))
    for each in ModelLibrary(Path(folder), 10, RateLimitedLog(Metrics(Health(60)))).routes.values():
        each.model.detect(values, times=steps)
