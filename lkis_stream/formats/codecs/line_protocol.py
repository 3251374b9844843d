"""InfluxDB line protocol, Telegraf's default output, read into the shape of Telegraf's JSON."""

import re
from typing import Any

from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.names import quote

# Every repeat is possessive, so no input makes matching slower than linear.
_NAME = r"(?:[^\\,= \n]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\.)*+"|[^," \r\n]++'
_LINE = re.compile(
    rf"((?:[^\\, \n]++|\\.)++)((?:,{_NAME}={_NAME})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?\d{1,20}+))?+[ \r]*+(?:\n|\Z)"
)
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_BLANK = re.compile(r"(?:\s++|#[^\n]*+)*+")
_NAME_ESCAPE, _TEXT_ESCAPE = re.compile(r"\\([,= ])"), re.compile(r'\\(["\\])')  # in a name, a backslash is itself
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def decode(payload: Payload) -> Any:
    text, limits = payload.plain_text, payload.settings.limits
    if not text:
        return NOT_MINE
    metrics: list[dict[str, Any]] = []
    position = _skip_blank(text, 0)
    while position < len(text):
        line = _LINE.match(text, position)
        if line is None and not metrics:
            return NOT_MINE
        if line is None:
            raise Refusal("malformed", f"neither JSON, a number nor line protocol: {quote(text[position:])}")
        if len(metrics) == limits.samples:
            raise Refusal("too_many_samples", f"more than {limits.samples:,} lines (input.limits.samples)")
        name, tags, fields, stamp = line.groups()
        metrics.append(
            {
                "name": _unescape(name),
                "tags": {_unescape(tag): _unescape(value) for tag, value in _TAG.findall(tags)},
                "fields": {_unescape(field): _value(value) for field, value in _FIELD.findall(fields)},
                "timestamp": int(stamp) if stamp else None,
            }
        )
        position = _skip_blank(text, line.end())
    return metrics


def _skip_blank(text: str, position: int) -> int:
    blank = _BLANK.match(text, position)
    return blank.end() if blank else position


def _unescape(text: str) -> str:
    return _NAME_ESCAPE.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> float | bool | str:
    if text[0] == '"':
        return _TEXT_ESCAPE.sub(r"\1", text[1:-1])
    try:
        return float(text[:-1] if text[-1] in "iu" else text)
    except ValueError:
        return _BOOLEANS.get(text.lower(), text)
