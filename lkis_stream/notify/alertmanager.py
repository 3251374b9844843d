"""Posts to Alertmanager. Each incident is an alert, and those of one fault share the label `fault`."""

import time
from datetime import UTC, datetime
from typing import Any

from lkis_stream.errors import ConfigError
from lkis_stream.formats.web import Api, NoAnswer
from lkis_stream.notify.ledger import Incident
from lkis_stream.notify.messages import Message, ending_of, resolution_of, values_of
from lkis_stream.notify.receiver import Receiver, Undelivered

_PATH = "/api/v2/alerts"
_NAMES = {"anomaly": "LkisAnomaly", "silence": "LkisStreamSilent", "test": "LkisTest"}  # as the rules name them
_LIFE_SECONDS = 3600.0  # of an alert that is not posted again. A notifier that is down should not pass for a recovery.
_TEST_SECONDS = 120.0
_ALERTS_A_POST = 500
_TIMEOUT, _MOST_BYTES = 10.0, 1 << 20


class AlertmanagerReceiver(Receiver):
    shortest_fault = 45.0  # an alert that ends within a route's group_wait, 30 s by default, notifies nobody
    remind_every = 60.0  # it forgets its alerts when it restarts

    def __init__(self, url: str, number: int) -> None:
        try:
            self._api = Api(url.rstrip("/").removesuffix(_PATH), _TIMEOUT, _MOST_BYTES)
        except ConfigError as error:
            raise ConfigError(f"notify.alertmanager: {error}") from None
        super().__init__(f"Alertmanager {number}", url)

    def send(self, message: Message, is_reminder: bool = False) -> None:
        show_ends = is_reminder or message.outcome != "firing"
        alerts = [_alert(message, incident, show_ends, time.time()) for incident in message.incidents]
        for start in range(0, len(alerts), _ALERTS_A_POST):
            try:
                status = self._api.post(_PATH, alerts[start : start + _ALERTS_A_POST]).status
            except NoAnswer as error:
                raise Undelivered.after(str(error)) from None
            if status != 200:
                raise Undelivered(f"it answered with status {status}")


def _alert(message: Message, incident: Incident, show_end: bool, now: float) -> dict[str, Any]:
    """Its times are the wall clock's, whatever the samples say. Alertmanager keeps the earliest start."""
    firing, end, link = incident.firing, incident.end if show_end else None, message.link_to(incident.firing.id)
    labels = {"alertname": _NAMES.get(firing.cause, "LkisIncident"), "job": "lkis-stream", "severity": "critical"}
    annotations = {
        "summary": f"{firing.stream}: {firing.summary}",
        "description": "\n".join(map(values_of, firing.channels)),
        "link": link,
    }
    if (score := (end or firing).peak_score or firing.score) is not None:
        annotations["score"] = f"{score:.3g}"
    if end:
        annotations |= {"resolution": resolution_of(end), "ending": ending_of(end)[1]}
    return {
        "labels": labels | {"stream": firing.stream, "incident": firing.id, "fault": message.id},
        "annotations": annotations,
        "startsAt": _moment(now),
        "endsAt": _moment(now if end else now + (_TEST_SECONDS if message.is_test else _LIFE_SECONDS)),
        "generatorURL": link,
    }


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
