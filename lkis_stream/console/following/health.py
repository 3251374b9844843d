"""Every reason to distrust what the console shows. Without one, no incident means that all is well."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from lkis_stream.console.following.follower import GRACE_SECONDS, INDEX, KAFKA, Follower
from lkis_stream.names import plural, quote
from lkis_stream.report.wording import duration

_STALE_ALARMS, _STALE_STATE = 15.0, 300.0  # seconds
_SILENT_LEARNER = 900.0
_IDLE_SECONDS, _IDLE_PERIODS = 600.0, 10


class Notice(NamedTuple):
    level: Literal["error", "failure", "warning"]  # with an error, incidents may be missing; with a failure, messages
    text: str


def notices(follower: Follower) -> list[Notice]:
    now = follower.clock()
    reading = list(_of_reading(follower, now))
    if any(notice.level == "error" for notice in reading):
        return reading
    return [*reading, *_of_daemons(follower, now), *_of_learner(follower, now)]


def last_commit(follower: Follower) -> float | None:
    return max((commit.time for commit in follower.state.commits.values()), default=None)


def _of_reading(follower: Follower, now: float) -> Iterator[Notice]:
    topics, problems, alarms, state = (
        follower.config.topics,
        follower.problems,
        follower.alarms.tail,
        follower.state.tail,
    )
    if problem := next(filter(None, map(problems.get, (KAFKA, INDEX, topics.alarms, topics.state))), None):
        age = (
            f" What is shown is {duration(round(now - alarms.current_at))} old."
            if math.isfinite(alarms.current_at)
            else ""
        )
        yield Notice("error", f"The console cannot follow the daemons: {problem.rstrip('.')}.{age}")
        return
    if now - alarms.current_at > _STALE_ALARMS:
        if alarms.behind:
            yield Notice("error", f"Still reading the alarms: about {plural(alarms.behind, 'record')} to go.")
        elif math.isfinite(alarms.current_at):
            yield Notice("error", f"Kafka has not answered for {duration(round(now - alarms.current_at))}.")
        else:
            yield Notice("error", f"Connecting to Kafka at {follower.config.kafka.bootstrap_servers}.")
    elif now - state.current_at > _STALE_STATE:
        yield Notice("warning", f"Still reading the streams: about {plural(state.behind, 'record')} to go.")
    for topic, lacking in (
        (topics.control, "Mutes and answers are not shown"),
        (topics.models, "Streams that are still learning are not shown"),
        (topics.input, "It is not known whether the daemons keep up"),
    ):
        if topic in problems and (topic != topics.models or follower.config.uses_learner):
            yield Notice("warning", f"{lacking}: {problems[topic].rstrip('.')}.")


def _of_daemons(follower: Follower, now: float) -> Iterator[Notice]:
    as_of, config = follower.state.tail.current_at, follower.config
    if not math.isfinite(as_of):
        return
    if (latest := last_commit(follower)) is None:
        if not (follower.catalogue.status or sum(follower.overview.counts.values())):
            text = f"No daemon of group {quote(config.kafka.group)} has scored topic {quote(config.topics.input)} yet."
            for group, topic in sorted(follower.state.others)[:3]:
                text += f" One of group {quote(group)} has scored {quote(topic)}."
            yield Notice("error" if follower.state.others else "warning", text)
        return
    idle, waiting = as_of - latest, plural(follower.unscored, "record")
    counts = follower.overview.counts
    if follower.unscored and idle > GRACE_SECONDS:
        yield Notice(
            "error", f"No daemon has scored for {duration(round(idle))}, with {waiting} waiting. Is one running?"
        )
    elif follower.unscored:
        yield Notice("error", f"Scoring is behind by {waiting}, so new faults show late.")
    elif idle > max(_IDLE_SECONDS, _IDLE_PERIODS * follower.overview.longest_period) and counts["watched"]:
        yield Notice("error", f"Nothing has been scored for {duration(round(idle))}. Is a daemon running?")


def _of_learner(follower: Follower, now: float) -> Iterator[Notice]:
    if not (status := follower.catalogue.status):
        return
    if now - status.time > _SILENT_LEARNER and (follower.config.uses_learner or any(status.learning.values())):
        yield Notice("warning", f"The learner has not reported for {duration(round(now - status.time))}.")
    for cause in status.causes[:3]:
        if cause.reason != "collecting":
            yield Notice("warning", f"No model for {cause.whose}: {cause.advice}.")
