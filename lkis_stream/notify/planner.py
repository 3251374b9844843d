"""Decides which incidents are told, when, and with which others. It changes only the ledger."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence

import msgspec

from lkis_stream.names import plural
from lkis_stream.notify.alarms import Alarm
from lkis_stream.notify.backlog import is_fresh, kept_pace
from lkis_stream.notify.grouping import Onset, group_incidents
from lkis_stream.notify.ledger import Incident, Ledger, Notice, Stage, Told
from lkis_stream.service.notify_settings import NotifySettings
from lkis_stream.times import DAY

logger = logging.getLogger(__name__)

PeakScore = Callable[[str], float | None]

_MOST_WAITS = 3  # a group that keeps growing is told after this many times `group_wait`
_SETTLE_SECONDS = 20.0  # without a sign of a backlog, before a late incident counts as going on
_LONGEST_HOLD = 600.0  # or a device that always uploads late would hold the others back for ever
_PEAK_SECONDS = 5.0
_KEEP_SECONDS = 900.0  # after its end, so that an alarm that a daemon repeats is known
_GIVE_UP_SECONDS = 7 * DAY


class Planner:
    def __init__(
        self, settings: NotifySettings, ledger: Ledger, receivers: Sequence[str], peak_score: PeakScore | None
    ) -> None:
        """`receivers` are their keys."""
        self._settings, self._ledger, self._receivers, self._peak_score = settings, ledger, receivers, peak_score
        by_time = sorted(ledger.incidents.values(), key=lambda incident: incident.firing.raised_at)
        self._latest = {_place(incident.firing): incident for incident in by_time}
        self._held_since: dict[str, float] = {}
        self._backlog_seen_at = self._peaks_asked_at = -math.inf
        self._may_have_ended = set(ledger.notices)
        self._passed_over = 0
        for notice in ledger.notices.values():
            self._follow_receivers(notice)

    @property
    def backlog_partitions(self) -> set[int]:
        """Those of the input whose late incidents wait for the daemon to catch up."""
        return {_partition(each.firing) for each in self._ledger.untold.values() if each.is_backlog}

    def note(self, alarm: Alarm, now: float, since: float = -math.inf) -> None:
        """An incident that ended before `since` is passed over. The same alarm again changes nothing."""
        incident = self._ledger.incidents.get(alarm.id)
        if alarm.status == "firing" and not incident:
            self._open(alarm, now)
        elif alarm.status == "resolved" and incident and not incident.end:
            self._end(incident, alarm, now, since)

    def review(self, now: float, read_until: Mapping[int, float]) -> None:
        """Every alarm up to `now` must have been noted. `read_until` is the daemon's progress, from before that."""
        peak_score = self._peak_score if now - self._peaks_asked_at >= _PEAK_SECONDS else None
        self._peaks_asked_at = now if peak_score else self._peaks_asked_at
        for incident in self._ledger.untold.values():
            if incident.is_backlog and self._goes_on(incident.firing, now, read_until):
                incident.is_backlog = False
                self._ledger.keep(incident)
            self._release(incident, now, peak_score)
        self._announce(now)
        self._close(now)
        self._forget(now)
        if self._passed_over and now - self._backlog_seen_at >= _SETTLE_SECONDS:
            count = plural(self._passed_over, "old incident")
            logger.info("told nobody of %s from a backlog", count, extra={"kind": "notify"})
            self._passed_over = 0

    def _open(self, alarm: Alarm, now: float) -> None:
        incident = Incident(alarm, is_backlog=not is_fresh(alarm, self._settings.max_age))
        before = self._latest.get(_place(alarm))
        if before and not before.end and _offset(alarm) > _offset(before.firing):
            # The daemon has lost the earlier one, which would otherwise stay open for ever.
            lost = {"status": "resolved", "resolution": "reset", "timestamp": alarm.timestamp}
            self._end(before, msgspec.structs.replace(before.firing, raised_at=alarm.raised_at, **lost), now)
        elif before and before.end and before.end.resolution == "superseded" and before.due_since is not None:
            incident.due_since, incident.is_backlog = now, False  # whatever its score: people are told to follow it
        self._latest[_place(alarm)] = incident
        self._ledger.add(incident)

    def _end(self, incident: Incident, alarm: Alarm, now: float, since: float = -math.inf) -> None:
        incident.end = alarm
        self._ledger.keep(incident)
        self._held_since.pop(alarm.id, None)
        if incident.notice:
            self._may_have_ended.add(incident.notice)
            return
        if incident.is_backlog and (is_fresh(alarm, self._settings.max_age) or kept_pace(incident.firing, alarm)):
            incident.is_backlog = False
        if alarm.raised_at >= since:
            self._release(incident, now)
            if incident.is_backlog:
                self._backlog_seen_at, self._passed_over = now, self._passed_over + 1
        if incident.due_since is None:
            self._unlist(incident)
            self._ledger.forget(incident)

    def _goes_on(self, firing: Alarm, now: float, read_until: Mapping[int, float]) -> bool:
        """Whether a late incident is still open now that the daemon has caught up, and no replay rushes by."""
        held_since = self._held_since.setdefault(firing.id, now)
        has_settled = now - max(held_since, self._backlog_seen_at) >= _SETTLE_SECONDS
        has_caught_up = read_until.get(_partition(firing), -math.inf) >= held_since
        return has_caught_up and (has_settled or now - held_since >= _LONGEST_HOLD)

    def _release(self, incident: Incident, now: float, peak_score: PeakScore | None = None) -> None:
        if incident.due_since is not None or incident.is_backlog:
            return
        firing, least = incident.firing, self._settings.min_score
        peak = (incident.end or firing).peak_score or firing.score
        if peak is not None and peak < least and peak_score and (latest := peak_score(firing.id) or 0) >= least:
            peak = firing.peak_score = latest
        if peak is None or peak >= least:  # a silence has no score
            incident.due_since = now
            self._ledger.keep(incident)

    def _announce(self, now: float) -> None:
        untold, wait = self._ledger.untold, self._settings.group_wait
        due = {id: each.due_since for id, each in untold.items() if each.due_since is not None}
        if not due or now - min(due.values()) < wait:
            return
        for group in group_incidents(onset_of(untold[id].firing) for id in due):
            times = [due[member.id] for member in group.members]
            if now >= min(max(times) + wait, min(times) + _MOST_WAITS * wait):
                members = in_order([untold[member.id] for member in group.members])
                notice = Notice(members[0].firing.id, now, {key: Told() for key in self._receivers})
                self._ledger.announce(notice, members)
                self._may_have_ended.add(notice.id)

    def _close(self, now: float) -> None:
        for notice in filter(None, map(self._ledger.notices.get, list(self._may_have_ended))):
            members = self._ledger.members[notice.id]
            if notice.ended_at is None and all(incident.end for incident in members):
                if any(map(self._awaits_successor, members)):
                    continue
                notice.ended_at = now
                self._ledger.keep(notice)
            self._may_have_ended.remove(notice.id)

    def _awaits_successor(self, incident: Incident) -> bool:
        """The new fault is told before the old one's end, so that a pager is never clear between the two."""
        latest = self._latest.get(_place(incident.firing), incident)
        is_next = latest.due_since is not None and latest.notice is None
        return is_next and incident.end is not None and incident.end.resolution == "superseded"

    def _forget(self, now: float) -> None:
        for notice in list(self._ledger.notices.values()):
            age = now - (notice.ended_at or now)
            if age >= _KEEP_SECONDS:
                is_told = all(told.stage == Stage.END for told in notice.told.values())
                if not is_told and age >= _GIVE_UP_SECONDS:
                    logger.error("gave up on message %s, which a receiver has not taken for a week", notice.id)
                if is_told or age >= _GIVE_UP_SECONDS:
                    for incident in self._ledger.members[notice.id]:
                        self._unlist(incident)
                    self._ledger.forget(notice)

    def _unlist(self, incident: Incident) -> None:
        if self._latest.get(_place(incident.firing)) is incident:
            del self._latest[_place(incident.firing)]

    def _follow_receivers(self, notice: Notice) -> None:
        """A new receiver hears of what is open, and of what a removed one was owed: it may be that URL, mended."""
        if notice.told.keys() != set(self._receivers):
            removed = [told.stage for key, told in notice.told.items() if key not in self._receivers]
            stage = min(removed, default=Stage.END) if notice.ended_at else Stage.UNTOLD
            notice.told = {key: notice.told.get(key) or Told(stage) for key in self._receivers}
            self._ledger.keep(notice)


def onset_of(alarm: Alarm) -> Onset:
    """Streams that fall silent together may have sent their last samples at very different times."""
    time = alarm.raised_at if alarm.cause == "silence" or alarm.started_at is None else alarm.started_at
    return Onset(alarm.id, alarm.stream, alarm.cause, time, tuple(channel.name for channel in alarm.channels))


def in_order(incidents: list[Incident]) -> list[Incident]:
    return sorted(incidents, key=lambda each: (each.firing.started_at or 0, each.firing.stream, each.firing.id))


def _partition(alarm: Alarm) -> int:
    return alarm.source.partition if alarm.source else -1


def _offset(alarm: Alarm) -> int:
    return alarm.source.offset if alarm.source else -1


def _place(alarm: Alarm) -> tuple[str, int, str]:
    """Where a daemon has at most one incident open."""
    return alarm.stream, _partition(alarm), alarm.cause
