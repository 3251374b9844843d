"""JSON, plain or behind Schema Registry framing."""

import json
import re
from typing import Any

import msgspec

from lkis_stream.formats.codecs.envelope import unwrap
from lkis_stream.formats.codecs.payload import NOT_MINE, Payload
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.input_settings import Limits

_FRAMED_JSON = re.compile(rb'\s*+(?:\{\s*+["}]|\[[ -~\s]|"[^\x00-\x1f]*+"\s*+\Z|-?\d[\d.eE+-]++\s*+\Z)')


def decode(payload: Payload) -> Any:
    body, limits = payload.body, payload.settings.limits
    if payload.is_framed and not _FRAMED_JSON.match(body):
        return NOT_MINE
    try:
        try:
            document = msgspec.json.decode(body)
        except (ValueError, msgspec.DecodeError):
            if not (text := payload.text) or text[0] not in '{["':
                return NOT_MINE
            document = _parse_leniently(text, limits)
    except RecursionError:
        raise _too_deep(limits) from None
    if body.count(b"{") + body.count(b"[") > limits.nesting:
        check_depth(unwrap(document), limits)
    return document


def _parse_leniently(text: str, limits: Limits) -> Any:
    """Python's parser also takes NaN and Infinity. Several documents in a row are taken as an array."""
    documents: list[Any] = []
    parser, space, position = json.JSONDecoder(), re.compile(r"\s*"), 0
    while position < len(text):
        if len(documents) == limits.samples:
            raise Refusal("too_many_samples", f"more than {limits.samples:,} samples (input.limits.samples)")
        try:
            document, position = parser.raw_decode(text, position)
        except json.JSONDecodeError as error:
            raise Refusal(
                "malformed", f"invalid JSON: {error.msg.removesuffix(' at')} at character {error.pos}"
            ) from None
        except ValueError:
            raise Refusal("malformed", "invalid JSON: a number has thousands of digits") from None
        documents.append(document)
        position = gap.end() if (gap := space.match(text, position)) else position
    if len(documents) > 1 and not all(isinstance(document, dict) for document in documents):
        raise Refusal("malformed", "invalid JSON: text follows the end of the document")
    return documents if len(documents) > 1 else documents[0]


def check_depth(document: Any, limits: Limits) -> None:
    level = [document]
    for _ in range(limits.nesting + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
    raise _too_deep(limits)


def _too_deep(limits: Limits) -> Refusal:
    return Refusal("too_deep", f"nested more than {limits.nesting} deep (input.limits.nesting)")
