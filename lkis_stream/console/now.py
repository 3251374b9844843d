"""The facts of the Now page, which `status` prints too."""

from typing import Any

from lkis_stream.console.following import health
from lkis_stream.console.following.follower import Follower


def now(follower: Follower) -> dict[str, Any]:
    overview, status, counts = follower.overview, follower.catalogue.status, dict(follower.overview.counts)
    if status:  # the learner counts more streams than it names
        counts["learning"] = max(counts["learning"], sum(status.learning.values()))
    waits = [each.seconds_left for each in status.waiting if each.seconds_left is not None] if status else []
    return {
        "time": follower.clock(),
        "input": follower.config.topics.input,
        "notices": [notice._asdict() for notice in health.notices(follower)],
        "last_commit": health.last_commit(follower),
        "firing": overview.firing,
        "counts": counts,
        "seconds_to_first_model": min(waits, default=None),
        "entry_count": overview.entry_count,
        "entries": overview.entries,
    }
