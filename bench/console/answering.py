"""The real console on the topics of a large fleet. Their records are a real daemon's, with other names and times."""

import hashlib
import json
import os
import resource
import sys
import threading
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench.console.stage import Stage
from bench.speed.workload import Workload, require
from bench.tables import markdown, spread
from lkis_stream.console import process
from lkis_stream.console.following.follower import Follower
from lkis_stream.console.index.file import open_index
from lkis_stream.console.index.weeks import WEEK, start_of, week_of
from lkis_stream.console.web.guard import Access
from lkis_stream.console.web.routes import build_app
from lkis_stream.detection.model import Model
from lkis_stream.service.durability.state_topic import Checkpoint, StateKeys

_ROWS, _TEMPLATES, _REPEATS = 600, 8, 5
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
Record = tuple[bytes, bytes]


class _Log:
    """Makes its records when they are read, since they would fill several gigabytes."""

    def __init__(self, record: Callable[[int], Record], length: int) -> None:
        self._record, self.length = record, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice) -> list[Record]:
        return list(map(self._record, range(self.length)[part]))


class _Now(defaultdict):
    def __missing__(self, key: object) -> int:
        return int(1000 * time.time())


class Fleet:
    """All past incidents fall into one week, the worst case for its summary. A storm opens one on each stream."""

    def __init__(self, stage: Stage, streams: int, incidents: int) -> None:
        self.streams, self.incidents, self.week = streams, incidents, start_of(week_of(time.time()) - 1)
        by_id = defaultdict(list)
        for _, value in stage.log("alarms"):
            event = json.loads(value) | {"id": "@id", "stream": "@stream", "started_at": "@at", "timestamp": "@end"}
            by_id[json.loads(value)["id"]].append(json.dumps(event, separators=(",", ":")).encode())
        self._pairs = [pair for pair in by_id.values() if len(pair) == 2]
        self._keys = StateKeys(stage.config.kafka.group, stage.config.topics.input)
        firing = {json.loads(pair[0])["source"]["offset"] % _TEMPLATES for pair in by_id.values() if len(pair) == 1}
        latest = dict(stage.log("state"))
        calm = [key.decode() for number, key in enumerate(stage.workload.keys) if number not in firing]
        self._states, self._read = [latest[self._keys.key(name)] for name in calm], len(stage.log("input"))
        self.alarms, self.state = _Log(self._alarm, 2 * incidents), _Log(self._state, streams + 1)
        stage.kafka.logs |= {(stage.config.topics.alarms, 0): self.alarms, (stage.config.topics.state, 0): self.state}
        stage.kafka.stamps = _Now()

    def name(self, number: int) -> str:
        return f"site-{number % self.streams % 97}/host-{number % self.streams:06}"

    def id(self, number: int) -> str:
        return hashlib.sha256(b"%d" % number).hexdigest()[:24]

    def _alarm(self, offset: int) -> Record:
        is_past = offset < 2 * self.incidents
        number, side = divmod(offset, 2) if is_past else (offset - self.incidents, 0)
        at = self.week + (WEEK * number / self.incidents if is_past else WEEK + number % 60)
        name, record = self.name(number * 7919).encode(), self._pairs[number % len(self._pairs)][side]
        for mark, text in ((b"@id", self.id(number).encode()), (b"@stream", name)):
            record = record.replace(mark, text, 1)
        return name, record.replace(b'"@at"', b"%.3f" % at, 1).replace(b'"@end"', b"%.3f" % (at + 900 * side), 1)

    def _state(self, offset: int) -> Record:
        if (number := offset % (self.streams + 1)) < self.streams:
            return self._keys.key(self.name(number)), self._states[number % len(self._states)]
        whole = Checkpoint(owner="", reread_from=0, state_from=offset - number, streams=number, offset=self._read)
        return self._keys.checkpoint, whole.encode().encode()


def report(model: Model, folder: Path, streams: int, incidents: int) -> None:
    stage = Stage(Workload(model, _TEMPLATES, _ROWS), folder, console={"index": folder / "index.sqlite"})
    for start in range(0, _ROWS, 20):
        stage.score(range(start, start + 20))
    fleet, config, began = Fleet(stage, streams, incidents), stage.config, time.process_time()
    follower = Follower(config, stage.kafka, open_index(config), time.time)
    follower.catch_up()
    built, size = time.process_time() - began, os.path.getsize(follower.index.path)

    sys.setswitchinterval(process.SWITCH_SECONDS)
    listener, stop = process.listen("127.0.0.1", 0), threading.Event()
    server = process.server_for(build_app(follower, Access(config.console)))
    threads = [
        threading.Thread(target=server.run, args=([listener],), daemon=True),
        threading.Thread(target=process.follow, args=(follower, stop), daemon=True),
    ]
    for thread in threads:
        thread.start()
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    at_rest = _ask_all(address, fleet, 0)
    fleet.alarms.length += streams
    while follower.overview.firing < streams:
        time.sleep(0.2)
    fleet.state.length += streams + 1
    while not follower.state.tail.behind:
        time.sleep(0.05)
    in_storm = _ask_all(address, fleet, streams)
    stop.set()
    server.should_exit = True
    for thread in threads:
        thread.join()

    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{streams:,} streams and {incidents:,} incidents: the index took {built:.0f} s of CPU time to build,")
    print(f"and has {size / 1e6:,.0f} MB. The process peaked at {memory:,.0f} MB. Milliseconds for each request:\n")
    rows = [(title, spread(at_rest[title], ".0f"), spread(in_storm[title], ".0f")) for title in at_rest]
    print(markdown(("Request", "At rest", "In a storm"), rows), end="\n\n", flush=True)


def _ask_all(address: str, fleet: Fleet, firing: int) -> dict[str, list[float]]:
    name, newest, past = fleet.name(7919), fleet.id(fleet.incidents + firing - 1), fleet.incidents
    questions: dict[str, tuple[str, Callable[[Any], bool]]] = {
        "Now": ("now", lambda got: got["firing"] == firing),
        "An incident, with its chart and group": (f"incidents/{newest}", lambda got: got["chart"] and got["group"]),
        "Streams": ("streams", lambda got: got["total"] == fleet.streams and len(got["streams"]) == 100),
        "Streams, the last page": (f"streams?offset={fleet.streams - 50}", lambda got: len(got["streams"]) == 50),
        "Streams, searched": (f"streams?search={name[-11:]}", lambda got: got["total"] == 1),
        "A stream": (f"stream?name={name}", lambda got: got["chart"] and got["incidents"]),
        "History": ("incidents", lambda got: len(got["incidents"]) == 100),
        "Open incidents": ("incidents?status=firing", lambda got: len(got["incidents"]) == min(firing, 100)),
        "Ended incidents": ("incidents?status=resolved", lambda got: len(got["incidents"]) == 100),
        "History of a part of a name": (f"incidents?search={name[-11:]}", lambda got: got["incidents"]),
        "History of a channel that has none": ("incidents?channel=none", lambda got: not got["incidents"]),
        "The week": (f"week?of={fleet.week}", lambda got: got["incidents"] == past and len(got["worst"]) == 10),
    }
    milliseconds = defaultdict(list)
    for _ in range(_REPEATS):
        for title, (path, is_right) in questions.items():
            began = time.monotonic()
            with _DIRECT.open(f"{address}/api/{path}") as response:
                content = response.read()
            milliseconds[title].append(1000 * (time.monotonic() - began))
            require(is_right(json.loads(content)), f"a wrong answer to {path}")
    return milliseconds
