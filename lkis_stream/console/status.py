"""What the console shows, read once and without a console."""

import math
import sqlite3
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import Index, belongs_to, owner_of, places, read_only
from lkis_stream.console.now import now
from lkis_stream.console.views import incidents, streams
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.kafka.interface import Client
from lkis_stream.service.config import ServeConfig

_ALL = 2**31


def read_status(config: ServeConfig, client: Client, clock: Callable[[], float] = time.time) -> dict[str, Any]:
    """With every open incident and every stream. Where only one input topic is scored, it need not be named."""
    lean = config.console.model_copy(update={"max_incidents": 10_000, "chart_megabytes": 0})
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(index := Index(Path(folder) / "index.sqlite", owner_of(config))),
    ):
        _start_from_console(index, config)
        with closing(Follower(config.model_copy(update={"console": lean}), client, index, clock)) as follower:
            follower.catch_up()
        if math.isinf(min(follower.alarms.tail.current_at, follower.state.tail.current_at)):
            problems = follower.problems
            raise BrokerError(
                next(
                    filter(
                        None,
                        [
                            *map(problems.get, (config.topics.alarms, config.topics.state)),
                            *problems.values(),
                            "no answer",
                        ],
                    )
                )
            )
        if other := _only_other_input(follower):
            topics = config.topics.model_copy(update={"input": other})
            return read_status(config.model_copy(update={"topics": topics}), client, clock)
        return now(follower) | {
            "incidents": incidents.page(index.database, incidents.Filter(status="firing"), None, _ALL)[0],
            "streams": streams.page(index.database, None, None, 0, _ALL),
        }


def _only_other_input(follower: Follower) -> str | None:
    config = follower.config
    if "input" in config.topics.model_fields_set or follower.state.commits or follower.catalogue.status:
        return None
    others = {topic for group, topic in follower.state.others if group == config.kafka.group}
    others = others or follower.catalogue.inputs
    return min(others) if len(others) == 1 else None


def _start_from_console(index: Index, config: ServeConfig) -> None:
    """Where a console has left its index on this machine, only what has come since needs to be read."""
    for path in filter(Path.is_file, places(config)):
        with suppress(sqlite3.Error), closing(read_only(path)) as source, index.database:
            source.execute("BEGIN")
            if not belongs_to(source, owner_of(config)):
                continue
            for table, which in (("notes", 1), ("models", 1), ("incidents", "resolution IS NULL"), ("streams", 1)):
                columns = [column["name"] for column in source.execute(f"PRAGMA table_info({table})")]
                rows = source.execute(f"SELECT {', '.join(columns)} FROM {table} WHERE {which}")
                index.database.executemany(f"REPLACE INTO {table} VALUES ({','.join('?' * len(columns))})", rows)
            return
