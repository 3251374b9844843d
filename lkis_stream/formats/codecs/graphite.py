"""Graphite's lines as collectd writes them, read into the shape of collectd's JSON."""

import re
from typing import Any

from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.names import quote

LINE = r"([^\s.]++\.\S++) ([-+]?+(?:[\d.]++(?:e[-+]?+\d++)?+|nan|inf)) (\d{9,10}+(?:\.\d++)?+)\r?+(?m:$)"
_LINE = re.compile(LINE)
# write_kafka escapes no dots, so the host ends at a plugin's name. The instances of these may hold dots themselves.
_PLUGIN = re.compile(r"\.(?=(?:cpu|memory|load|swap|df|disk|interface|irq|processes|tcpconns|ping|ntpd|chrony)[-.])")


def decode(payload: Payload) -> Any:
    if not _LINE.match(text := payload.plain_text):
        return NOT_MINE
    lines = [line for line in text.splitlines() if line]
    return [_entry(line, len(lines) > 1) for line in lines]


def _entry(text: str, has_siblings: bool) -> dict[str, Any]:
    if not (line := _LINE.fullmatch(text)):
        raise Refusal("malformed", f"not a line of Graphite, as the record's first is: {quote(text)}")
    path, *pairs = line[1].split(";")
    tags = dict(pair.partition("=")[::2] for pair in pairs)
    if "plugin" not in tags:
        # The last steps are the plugin and the type, and the value's own name if the type has several.
        host, *rest = _PLUGIN.split(path, 1) if _PLUGIN.search(path) else path.rsplit(".", 2 + has_siblings)
        tags = {"host": host, "plugin": ";".join([".".join(rest), *pairs])}
    return {"host": ""} | tags | {"values": [line[2]], "dsnames": [tags.get("ds_name", "value")], "time": line[3]}
