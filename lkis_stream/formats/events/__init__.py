"""The records that the daemon publishes. docs/events.md is the reference."""

from lkis_stream.formats.events.alarms import (
    AlarmEvent,
    ChannelBlame,
    ChannelTrace,
    Resolution,
    Status,
    Trace,
    encode_alarm,
    incident_id,
)
from lkis_stream.formats.events.common import RecordAddress
from lkis_stream.formats.events.dead_letters import dead_letter, header_bytes
from lkis_stream.formats.events.scores import encode_scores

__all__ = [
    "AlarmEvent",
    "ChannelBlame",
    "ChannelTrace",
    "RecordAddress",
    "Resolution",
    "Status",
    "Trace",
    "dead_letter",
    "encode_alarm",
    "encode_scores",
    "header_bytes",
    "incident_id",
]
