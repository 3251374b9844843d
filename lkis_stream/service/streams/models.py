"""The models in service: one file or a folder of them, routed by stream and reloaded when they change."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from lkis_stream.detection.engine.engine import Engine
from lkis_stream.detection.model import Model, load
from lkis_stream.errors import LkisError, ModelFileError
from lkis_stream.formats.events.forecast_json import forecast_objects
from lkis_stream.formats.model_folder import FALLBACK, SUFFIX, file_name, model_files
from lkis_stream.service.monitoring.gauges import StreamTable
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.monitoring.metrics import Metrics

_Stamp = tuple[int, ...] | None


@dataclass(eq=False)
class Served:
    """A model with the engine and the gauges of its streams."""

    number: int
    model: Model
    engine: Engine
    gauges: StreamTable
    streams: int = 0


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class ModelLibrary:
    def __init__(self, path: Path, horizon: int, metrics: Metrics, log: RateLimitedLog) -> None:
        self._path, self._horizon, self._metrics, self._log = path, horizon, metrics, log
        self._numbers = count()
        self._routes: dict[str, Served] = {}
        self._stamps: dict[str, _Stamp] = {}
        self._absent: set[str] = set()
        self.in_use: dict[int, Served] = {}  # also holds replaced models, until their last stream has moved
        self.channel_sets: set[tuple[str, ...]] = set()
        self.revision = 0  # rises whenever a stream's route may have changed
        self._is_folder = path.is_dir()
        if self._is_folder:
            self.refresh()
        else:
            self._stamps[FALLBACK] = _stamp(path)
            self._install(FALLBACK, path)
        if not self._routes:
            raise ModelFileError(f"the folder {path} holds no usable model (*{SUFFIX})")
        self._compile()

    def route(self, stream: str) -> Served | None:
        own = self._routes.get(file_name(stream)) if self._is_folder else None
        return own or self._routes.get(FALLBACK)

    def any(self) -> Served:
        return next(iter(self._routes.values()))

    def refresh(self) -> None:
        """Load what has changed. A file that cannot be loaded changes nothing."""
        files = {} if self._is_folder else {FALLBACK: self._path}
        if self._is_folder:
            with suppress(OSError):
                files = model_files(self._path)
        for name, path in files.items():
            stamp = _stamp(path)
            if name not in self._stamps or stamp != self._stamps[name]:
                self._stamps[name] = stamp
                try:
                    self._install(name, path)
                except (LkisError, OSError) as error:
                    self._log.outcome("model_refused", "%s; its streams keep the model they have", error)
        self._forget_deleted(set(files))
        self._release_unused()

    def _install(self, name: str, path: Path) -> None:
        model, modified, old = load(path), path.stat().st_mtime, self._routes.get(name)
        if old and old.model.id == model.id:
            old.gauges.modified = modified
            return
        gauges = self._metrics.add_model(path.name, model, modified)
        served = Served(next(self._numbers), model, model.engine(self._horizon), gauges)
        self._routes[name] = self.in_use[served.number] = served
        self.channel_sets.add(model.channels)
        self.revision += 1
        if old:
            self._log.outcome(
                "model_reloaded", "%s: model %s replaces %s", path, model.id, old.model.id, level=logging.INFO
            )
        else:
            self._log.write("model_loaded", "%s: model %s for %s", path, model.id, model.channels, level=logging.INFO)

    def _forget_deleted(self, present: set[str]) -> None:
        # A file must be gone on two looks, and others must be left: a copy or a lost mount is no deletion.
        absent = set(self._stamps) - present
        if present & set(self._routes):
            for name in absent & self._absent:
                del self._stamps[name]
                if self._routes.pop(name, None):
                    self.revision += 1
                    self._log.write("model_removed", "%s is gone; its streams use the fallback", self._path / name)
        self._absent = absent

    def _release_unused(self) -> None:
        routed = set(self._routes.values())
        for served in [each for each in self.in_use.values() if each not in routed and not each.streams]:
            del self.in_use[served.number]
            self._metrics.remove_model(served.gauges)
        self.channel_sets = {served.model.channels for served in self.in_use.values()}

    def _compile(self) -> None:
        """The first step loads or compiles the kernels. Do that before any partition waits for it."""
        model = self.any().model
        engine, rows = model.engine(self._horizon), model.warmup + 2
        slots = np.full(rows, engine.add(), np.int64)
        scored = engine.step(slots, np.full(rows, np.nan), np.zeros((rows, len(model.channels))), np.arange(rows))
        if self._horizon:
            forecast_objects(model.channels, scored.forecast)
