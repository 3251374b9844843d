"""The models in service: one file or a folder of them, or those of the models topic. Reloaded when they change."""

import logging
import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.catalogue.published import Published
from lkis_stream.detection.model import Model, load
from lkis_stream.errors import LkisError, ModelFileError
from lkis_stream.formats.events.forecast_json import forecast_objects
from lkis_stream.formats.input_settings import InputSettings
from lkis_stream.formats.model_folder import FALLBACK, SUFFIX, model_files
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.pipeline.routing import LoadedModel, Router
from lkis_stream.preparation.rules import rules_for
from lkis_stream.preparation.tables import join_series
from lkis_stream.service.monitoring.logs import RateLimitedLog
from lkis_stream.service.recent import keeping
from lkis_stream.service.recent.layout import channel_blocks

_Stamp = tuple[int, ...] | None

_FIRST_ROUND_SECONDS, _SILENT_LEARNER_SECONDS = 120.0, 900.0
_RETRY_SECONDS = 30.0


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class ModelLibrary(Router):
    def __init__(self, path: Path | None, horizon: int, log: RateLimitedLog) -> None:
        super().__init__(horizon, channel_blocks)
        self._path, self._log = path, log
        self._stamps: dict[str, _Stamp] = {}
        self._absent: set[str] = set()
        self._compiled: set[tuple[bool, bool]] = set()
        self.published: Published | None = None
        self._start_by, self._retry_at = math.inf, 0.0
        if path is None:
            return
        self._is_folder = path.is_dir()
        if self._is_folder:
            self._refresh_files(path)
        else:
            self._stamps[FALLBACK] = _stamp(path)
            self._load(FALLBACK, path)
        if not self.routes:
            raise ModelFileError(f"the folder {path} holds no usable model (*{SUFFIX})")

    def follow(self, catalogue: Catalogue, settings: InputSettings) -> None:
        """Its models go before the files."""
        self.published = Published(catalogue, self, settings)

    def route(self, stream: str, family: str = "") -> LoadedModel | None:
        learned = self.published.route(stream, family) if self.published else None
        return learned or (super().route(stream) if self._path else None)

    def is_waiting(self, now: float) -> bool:
        """For the first models. Until then there is nothing to score, and a backlog is better left where it is."""
        if self._path or not self.published:
            return False
        status = self.published.catalogue.status
        if self.routes:
            more_are_due = status and status.first_round and now - status.time < _SILENT_LEARNER_SECONDS
            self._start_by = min(self._start_by, now + _FIRST_ROUND_SECONDS if more_are_due else now)
        return now < self._start_by

    def refresh(self, now: float) -> None:
        """Load what has changed. What cannot be loaded changes nothing."""
        if self._path:
            self._refresh_files(self._path)
        if now >= self._retry_at:
            is_waiting = self.is_waiting(now)
            try:
                self.catch_up()
            except BrokerError as error:
                self._retry_at = now + _RETRY_SECONDS * (not is_waiting and bool(self.routes))
                self._start_by = math.inf if is_waiting else self._start_by  # the learner is held up too
                self._log.outcome("models_unavailable", "%s; streams keep the models they have", error)
        self.release_unused()

    def catch_up(self) -> None:
        """With the models topic. A restore needs it, or streams that another daemon admitted would have no model."""
        for news in self.published.refresh(self._compile) if self.published else ():
            if isinstance(news, ModelFileError):
                self._log.outcome("model_refused", "%s; an earlier model serves, if there is one", news)
            else:
                message = "%s: model %s is in service"
                self._log.outcome("model_reloaded", message, news.family, news.model, level=logging.INFO)

    def _refresh_files(self, place: Path) -> None:
        files = {} if self._is_folder else {FALLBACK: place}
        if self._is_folder:
            with suppress(OSError):
                files = model_files(place)
        for name, path in files.items():
            stamp = _stamp(path)
            if name not in self._stamps or stamp != self._stamps[name]:
                self._stamps[name] = stamp
                try:
                    self._load(name, path)
                except (LkisError, OSError) as error:
                    self._log.outcome("model_refused", "%s; its streams keep the model they have", error)
        self._forget_deleted(place, set(files))

    def _load(self, name: str, path: Path) -> None:
        model, modified, old = load(path), path.stat().st_mtime, self.routes.get(name)
        if old and old.model.id == model.id:
            old.modified = modified
            return
        self._compile(model)
        _ = self.install(name, model, path.name, modified).engine  # built now, not while a batch waits
        if old:
            self._log.outcome(
                "model_reloaded", "%s: model %s replaces %s", path, model.id, old.model.id, level=logging.INFO
            )
        else:
            self._log.write("model_loaded", "%s: model %s for %s", path, model.id, model.channels, level=logging.INFO)

    def _forget_deleted(self, folder: Path, present: set[str]) -> None:
        # A file must be gone on two looks, and others must be left: a copy or a lost mount is no deletion.
        absent = set(self._stamps) - present
        if present & set(self.routes):
            for name in absent & self._absent:
                del self._stamps[name]
                if name in self.routes:
                    self.withdraw(name)
                    self._log.write("model_removed", "%s is gone; its streams use the fallback", folder / name)
        self._absent = absent

    def _compile(self, model: Model) -> None:
        """The first step of each kind of model loads or compiles its kernels. Do that before a batch waits for it."""
        kind = model.adaptation is None, bool(model.counters)
        if kind in self._compiled:
            return
        self._compiled.add(kind)
        engine, rows = model.engine(self.horizon), model.warmup + 2
        slots = np.full(rows, engine.add(), np.int64)
        join_series(rules_for(1, None), np.zeros(1), np.zeros((1, 1)))
        scored = engine.step(slots, np.full(rows, np.nan), np.zeros((rows, len(model.channels))), np.arange(rows))
        keeping.load_kernel()
        if self.horizon:
            forecast_objects(model.channels, scored.forecast)
