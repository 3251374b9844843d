"""The first format of the notifier's topic. Never write this fixture again.

Of its two open faults, one had been told and one was waiting for a receiver that was down.
"""

import json
from pathlib import Path

from lkis_stream.notify.notifier import ledger_topic
from tests.notify.rig import Desk, resolved

STORED = json.loads((Path(__file__).parent / "fixtures/ledger-1.json").read_text())


def test_only_what_was_waiting_is_sent_and_both_faults_end():
    desk = Desk()
    desk.now = STORED["clock"]
    desk.publish(*STORED["alarms"])
    desk.kafka.logs[ledger_topic(desk.config), 0] = [(key.encode(), x.encode()) for key, x in STORED["ledger"].items()]
    assert desk.start().wait(60).inbox.story == [("waiting", "firing")]
    desk.publish(*(resolved(alarm, desk.now) for alarm in STORED["alarms"]))
    assert sorted(desk.wait(60).inbox.story[1:]) == [("told", "recovered"), ("waiting", "recovered")]
