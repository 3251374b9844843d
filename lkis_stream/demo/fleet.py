"""`serve --learn` on an empty topic, into which made-up hosts then send four weeks."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from rich.console import Console

from lkis_stream.catalogue.catalogue import Catalogue
from lkis_stream.demo import hosts
from lkis_stream.demo.stage import Stage, claim, open_stage
from lkis_stream.kafka.compacted import CompactedTopic
from lkis_stream.times import DAY

_PATIENCE_SECONDS = 300


def run_fleet_demo(folder: Path, bootstrap_servers: str | None, seconds_a_day: float, stay: bool = False) -> None:
    console = Console(highlight=False, markup=False, soft_wrap=True)
    claim(folder)
    with ExitStack() as stack:
        stage = open_stage(stack, folder, bootstrap_servers)
        console.print(f"1. Starting `serve --learn` on {stage.place}, with no model and no history", style="bold")
        stage.start_daemon(stack, console, {"learn": {"enabled": True}, "scores": {"forecast": False}})
        console.print(f"2. Sending {hosts.DAYS} days of {len(hosts.HOSTS)} made-up hosts", style="bold")
        for sentence in hosts.STORY:
            console.print(f"   {sentence}")
        watch = _Watch(stack, stage, console)
        producer = stack.enter_context(closing(stage.client.producer()))
        for day, records in enumerate(hosts.records_by_day(), 1):
            watch.day, due = day, time.monotonic() + seconds_a_day
            producer.send(stage.topics.input, *zip(*records, strict=True))
            producer.flush()
            watch.until(lambda: time.monotonic() >= due and watch.has_caught_up())  # noqa: B023
        _sum_up(console, watch.alarms)
        console.print(f"The daemon's config and log are in {folder}.")
        if stay:
            stage.leave_console_open(console)
    stage.say_what_is_left(console)


class _Watch:
    """Prints alarms and verdicts as they come."""

    def __init__(self, stack: ExitStack, stage: Stage, console: Console) -> None:
        self._stage, self._console = stage, console
        self._scores, self._alarms = (
            stack.enter_context(closing(stage.client.reader(topic)))
            for topic in (stage.topics.scores, stage.topics.alarms)
        )
        models = stack.enter_context(closing(CompactedTopic(stage.client, stage.topics.models)))
        self._catalogue = Catalogue(models, stage.topics.input)
        self._scores.seek({0: 0})
        self._alarms.seek({0: 0})
        self._shown: set[object] = set()
        self._scored_until = 0.0
        self.alarms: list[Any] = []
        self.day = 0

    def has_caught_up(self) -> bool:
        """One day is too little for a model, so nothing is scored before the second."""
        return self.day < 2 or self._scored_until >= hosts.START + self.day * DAY - hosts.PERIOD

    def until(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            is_done = done()
            self._look()
            if is_done:
                return
            if time.monotonic() > deadline:
                raise self._stage.daemon.failure(f"has not scored day {self.day}")

    def _look(self) -> None:
        self._stage.daemon.check()
        for batch in self._scores.poll(0.1, 10_000):
            self._scored_until = max(self._scored_until, json.loads(batch.values[-1] or b"")["timestamp"])
        self._catalogue.refresh()
        for candidate in (each for own in self._catalogue.candidates.values() for each in own):
            if self._is_new(candidate.name):
                family = self._catalogue.families[candidate.family]
                why = candidate.verdict.partition(". ")[0]
                line = (
                    f"   day {self.day:>2}        model for {family.stream or 'all hosts'} ({candidate.reason}). {why}."
                )
                self._console.print(line, style="blue")
        for batch in self._alarms.poll(0.02, 10_000):
            for alarm in (json.loads(value) for value in batch.values if value):
                if self._is_new((alarm["id"], alarm["status"])):  # at-least-once delivery may repeat an event
                    self.alarms.append(alarm)
                    self._show(alarm)

    def _is_new(self, what: object) -> bool:
        is_new = what not in self._shown
        self._shown.add(what)
        return is_new

    def _show(self, alarm: Any) -> None:
        day, clock = int(_day(alarm)) + 1, time.strftime("%H:%M", time.gmtime(alarm["timestamp"]))
        word, style = ("FIRING", "red") if alarm["status"] == "firing" else ("resolved", "dim")
        self._console.print(f"   day {day:>2} {clock}  {alarm['stream']} {word}: {alarm['summary']}", style=style)


def _day(alarm: Any) -> float:
    return float((alarm["timestamp"] - hosts.START) / DAY)


def _sum_up(console: Console, alarms: list[Any]) -> None:
    def opened_by(host: str, day: float) -> list[Any]:
        return [each for each in opened if each["stream"] == host and 0 <= _day(each) - day <= hosts.FAULT_HOURS / 24]

    opened = [alarm for alarm in alarms if alarm["status"] == "firing"]
    change, fault = opened_by(hosts.CHANGED, hosts.CHANGE_DAY), opened_by(hosts.FAULTY, hosts.FAULT_DAY)
    accepted = any(each["resolution"] == "new_normal" and each["stream"] == hosts.CHANGED for each in alarms)
    others = [alarm for alarm in opened if alarm not in change + fault]
    console.print(
        f"\nThe fault was {'caught' if fault else 'missed'}. "
        f"The lasting change was {'reported' if change else 'missed'} "
        f"and {'then' if accepted else 'not'} accepted. Other incidents: {len(others)}, "
        f"of which {sum(_day(alarm) >= 7 for alarm in others)} after the first week.",
        style="bold",
    )
