"""History from before the topic's retention: files, and Prometheus."""

import logging
import time

import numpy as np

from lkis_stream.errors import LkisError
from lkis_stream.formats.history import History, ReadOptions, open_history
from lkis_stream.formats.history.prometheus import fetch_history
from lkis_stream.formats.web import access_headers
from lkis_stream.learning.channels import chosen
from lkis_stream.learning.fleet import Fleet
from lkis_stream.learning.recognition import kind_of, shape_of
from lkis_stream.names import loose, plural
from lkis_stream.service.config import ServeConfig
from lkis_stream.service.settings import LearnSettings

logger = logging.getLogger(__name__)


def sow(fleet: Fleet, config: ServeConfig) -> None:
    """A file that cannot be read is an error. A server that does not answer must not keep the learner from its work."""
    for path in config.learn.history:
        with open_history(str(path), ReadOptions()) as history:
            _add(fleet, history, config.learn)
    if seed := config.learn.prometheus:
        span = time.time() - seed.span, time.time()
        try:
            headers = access_headers(seed.token_file, seed.tenant)
            history = fetch_history(seed.url, seed.queries, span, seed.step, config.input, (), lambda *_: None, headers)
            _add(fleet, history, config.learn)
        except LkisError as error:
            logger.warning("learning without Prometheus until the next start: %s", error, extra={"kind": "seed"})


def _add(fleet: Fleet, history: History, settings: LearnSettings) -> None:
    rows, wanted = history.read_all(), np.isin(history.channels, chosen(history.channels, settings))
    for stream, own in rows.groups(rows.streams) if len(rows) else ():
        if not len(present := np.flatnonzero(np.isfinite(own.values).any(axis=0) & wanted)):
            continue
        channels = tuple(history.channels[column] for column in present)
        statuses, values = tuple(name for name in channels if name in history.statuses), own.values[:, present]
        busiest = np.isfinite(values[:, np.isfinite(values).sum(axis=0).argmax()])
        shape = shape_of(channels, statuses, own.times[busiest], own_times=True)
        kind = fleet.roster.kind(kind_of(shape, fleet.roster.families()))
        places = {loose(name): c for c, name in enumerate(channels)} | {name: c for c, name in enumerate(channels)}
        columns = [places.get(name, places.get(loose(name), -1)) for name in kind.channels]  # it may have gained some
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=np.nan)[:, columns]
        fleet.seed(history.streams[stream], kind, own.times, kind.adopt(values, history.words))
    sizes = plural(len(rows), "row"), plural(len(history.streams), "stream")
    logger.info("%s: %s of %s", history.name, *sizes, extra={"kind": "seed"})
