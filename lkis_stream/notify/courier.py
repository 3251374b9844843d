"""Brings one receiver up to date with the ledger, a message at a time, in a thread that may wait for it."""

import logging
import threading
from collections import Counter
from dataclasses import dataclass

from lkis_stream.notify.ledger import Ledger, Notice, Stage, Told
from lkis_stream.notify.messages import Message, end_message, start_message
from lkis_stream.notify.receiver import Receiver, Undelivered

logger = logging.getLogger(__name__)

_LONGEST_PAUSE = 15.0
_TRIES_IN_A_ROW = 3  # then other messages get a turn: it may be only this one that the receiver refuses


@dataclass
class _Attempt:
    notice: str
    stage: Stage
    is_reminder: bool
    is_done: bool = False
    problem: str | None = None


def try_to_send(receiver: Receiver, message: Message, is_reminder: bool = False) -> str | None:
    """What went wrong, if anything."""
    try:
        receiver.send(message, is_reminder)
    except Undelivered as error:
        return str(error)
    except Exception as error:  # from one of Apprise's many plugins. Its text may hold the URL.
        return f"sending failed with {type(error).__name__}"
    return None


class Courier:
    """Only `receiver.send` runs in another thread. It sets `finished` when it is done."""

    def __init__(self, receiver: Receiver, console: str, finished: threading.Event) -> None:
        self.receiver, self._console, self._finished = receiver, console, finished
        self.problem: str | None = None
        self.sent = self.failed = 0
        self._attempt: _Attempt | None = None
        self._pause = self._resume_at = 0.0
        self._failures: Counter[str] = Counter()  # by notice, since the last success
        self._reminded_at: dict[str, float] = {}

    @property
    def is_sending(self) -> bool:
        return self._attempt is not None

    def waiting(self, ledger: Ledger) -> int:
        """Messages that it has yet to take."""
        key, notices = self.receiver.key, ledger.notices.values()
        return sum((Stage.END if each.ended_at else Stage.START) - each.told[key].stage for each in notices)

    def collect(self, ledger: Ledger, now: float) -> None:
        """Enter the outcome of an attempt that is over."""
        attempt = self._attempt
        if not attempt or not attempt.is_done:
            return
        self._attempt = None
        if attempt.problem:
            self._note_failure(attempt, now)
            return
        if self.problem:
            logger.info("%s takes messages again", self.receiver.name, extra={"kind": "notify"})
        self.problem, self._pause = None, 0.0
        self._failures.clear()
        self._reminded_at[attempt.notice] = now
        if attempt.stage == Stage.END:
            del self._reminded_at[attempt.notice]
        if not attempt.is_reminder and (notice := ledger.notices.get(attempt.notice)):
            self.sent += 1
            notice.told[self.receiver.key] = Told(max(attempt.stage, notice.told[self.receiver.key].stage), now)
            ledger.keep(notice)
            what = self.receiver.name, attempt.stage.name.lower(), notice.id
            logger.info("told %s of the %s of %s", *what, extra={"kind": "notify"})

    def dispatch(self, ledger: Ledger, now: float) -> None:
        """Begin the next attempt. The ledger must have been saved."""
        if self._attempt or now < self._resume_at:
            return
        due = [attempt for notice in ledger.notices.values() if (attempt := self._due(notice, now))]
        if not due:
            self.problem = None
            return
        attempt = self._attempt = min(due, key=lambda attempt: self._rank(attempt, ledger.notices[attempt.notice]))
        write = end_message if attempt.stage == Stage.END else start_message
        message = write(attempt.notice, ledger.members[attempt.notice], self._console)
        threading.Thread(target=self._send, args=(attempt, message), name="courier", daemon=True).start()

    def _due(self, notice: Notice, now: float) -> _Attempt | None:
        told = notice.told[self.receiver.key]
        if told.stage == Stage.UNTOLD:
            return _Attempt(notice.id, Stage.START, is_reminder=False)
        if told.stage == Stage.END or 0 < told.at + self.receiver.shortest_fault - now <= self.receiver.shortest_fault:
            return None
        if notice.ended_at:
            return _Attempt(notice.id, Stage.END, is_reminder=False)
        if now - self._reminded_at.get(notice.id, 0) >= self.receiver.remind_every:
            return _Attempt(notice.id, Stage.START, is_reminder=True)
        return None

    def _rank(self, attempt: _Attempt, notice: Notice) -> tuple[int, bool, float, Stage]:
        """In the order in which things happened, with starts before ends and reminders last."""
        happened_at = notice.ended_at if notice.ended_at and attempt.stage == Stage.END else notice.made_at
        return self._failures[notice.id] // _TRIES_IN_A_ROW, attempt.is_reminder, happened_at, attempt.stage

    def _send(self, attempt: _Attempt, message: Message) -> None:
        attempt.problem = try_to_send(self.receiver, message, attempt.is_reminder)
        attempt.is_done = True
        self._finished.set()

    def _note_failure(self, attempt: _Attempt, now: float) -> None:
        if attempt.problem != self.problem:
            text = "cannot notify %s: %s; its messages are kept and tried again"
            logger.error(text, self.receiver.name, attempt.problem, extra={"kind": "notify"})
        self.problem, self.failed = attempt.problem, self.failed + 1
        self._failures[attempt.notice] += 1
        self._pause = min(2 * self._pause or 0.5, _LONGEST_PAUSE)
        self._resume_at = now + self._pause
