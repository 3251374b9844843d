"""Quick parsers for records of one shape, which split each into what identifies its series, its time and its cells."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgspec

from lkis_stream.formats.codecs.envelope import is_envelope, unwrap
from lkis_stream.formats.codecs.payload import frame_length
from lkis_stream.formats.codecs.refusal import Refusal
from lkis_stream.formats.codecs.with_schema import decoder_like
from lkis_stream.formats.long_layouts import LABEL_SETS
from lkis_stream.formats.paths import Fields, Path
from lkis_stream.formats.records.fields import Plan
from lkis_stream.formats.records.samples import Origin, SampleReader

MISFIT = (msgspec.DecodeError, ValueError, RecursionError, Refusal)
_SCALAR = str | float | bool | None
_BARE: Path = ("value",)
_MOST_IN_A_PATTERN = 200  # fields; a longer one is slow to compile
# A number is captured. Text in quotes and a boolean are passed over.
_LINE_VALUE = rb'=(?:(-?\d++\.?+\d*+(?:[eE][+-]?\d++)?+)[iu]?|"[ !#-\[\]-~]*+"|[tT](?:rue)?|[fF](?:alse)?)'
_LINE_FIELD_END = re.compile(_LINE_VALUE + rb"(?:,|\Z)")

Getter = Callable[[Any], Any]


class Splitter(NamedTuple):
    plan: Plan  # of the record that it was made from
    decode: Callable[[bytes], Any]  # gives a row, or raises one of MISFIT
    identity: Getter  # all of a row that decides how it is read
    time: Getter
    cells: Callable[[Any, Fields], dict[Path, Any]]  # where a row keeps those of its fields that may be numbers
    picker: Callable[[tuple[Any, ...]], Getter]  # for such places
    has_text_time: bool = False
    may_have_text: bool = False  # in its cells
    has_one_cell: bool = False  # which is then picked as it is, and not in a tuple


def only_sample(document: Any, reader: SampleReader) -> tuple[Fields, Plan]:
    """Raises ValueError unless the document is one object, read as it stands, or a number for the one channel."""
    if type(document) in (int, float) and len(reader.channels) == 1:
        return {_BARE: document}, Plan((_BARE,))
    ((fields, plan, _),) = reader.items(document, Origin("", 0))
    sample = document[0] if isinstance(document, list) else unwrap(document)
    if not (plan and fields and isinstance(sample, dict) and fields.keys() == reader.finder.flatten(sample).keys()):
        raise ValueError("not a plain sample")
    if plan.samples or any(isinstance(step, int) for path in fields for step in path):
        raise ValueError("a path leads into an array")
    return fields, plan


def splitter_like(raw: bytes, document: Any, reader: SampleReader) -> Splitter | None:
    try:
        fields, plan = only_sample(document, reader)
        if isinstance(document, dict):
            splitter = _object_splitter(raw, document, fields, plan, decoder_like(raw, reader.settings))
        elif not isinstance(document, list):
            decode = msgspec.json.Decoder(float).decode
            splitter = Splitter(plan, decode, type, type, lambda *_: {_BARE: 0}, lambda _: float, has_one_cell=True)
        elif plan.time in (None, ("timestamp",)):
            splitter = _line_splitter(raw, fields, plan)
        else:
            return None
        splitter.decode(raw)
    except MISFIT:  # also a field's name that msgspec cannot match, such as one with a quote
        return None
    return splitter


@lru_cache(maxsize=1024)
def _picker(getter: Callable[..., Getter], places: Sequence[Any]) -> Getter:
    get = getter(*places)
    return get if len(places) > 1 else lambda row: (get(row),)


def _object_splitter(
    raw: bytes, document: dict[str, Any], fields: Fields, plan: Plan, parse: Getter | None
) -> Splitter:
    """Where a record has only some of the channels, its labels and Telegraf's fields vary, and are taken whole."""
    sample, long = unwrap(document), plan.long
    is_open = long is not None and None in plan.channels and not parse
    sets: list[Path] = [(name,) for name in LABEL_SETS if is_open and isinstance(sample.get(name), dict)]
    has_own_fields = is_open and long is not None and long.is_telegraf
    whole = {*sets, *([("fields",)] if has_own_fields else [])}
    naming = [path for path in plan.deciding if path[:1] not in whole]
    valued = filter(None, [*(long.values if long else ()), *plan.channels])
    cells = [path for path in dict.fromkeys(valued) if path[:1] not in whole and path not in naming]
    if plan.time and (plan.time[:1] in whole or plan.time in (*naming, *cells)):
        raise ValueError("the time has no place of its own")
    has_text_time = plan.time is not None and isinstance(fields[plan.time], str)
    # Text in an envelope may be a decimal, which only its schema can tell.
    may_have_text = sample is document and (is_open or any(isinstance(fields[path], str) for path in cells))
    cell: Any = _SCALAR if may_have_text else float | bool | None
    kinds: dict[Path | None, Any] = {plan.time: str if has_text_time else float}
    kinds |= dict.fromkeys(cells, cell)
    # Never both, since true and 1 are one key of a dict.
    kinds |= {path: str | bool | None if isinstance(fields[path], bool) else str | int | None for path in naming}
    kinds |= {path: msgspec.Raw if path in sets else dict[str, cell] for path in whole}
    places: dict[Path, str] = {}
    struct = _struct(sample, (), "payload." if is_envelope(document) else "", kinds, places)
    if is_envelope(document):
        members = [("schema", msgspec.Raw), ("payload", struct)]
        struct = msgspec.defstruct("Envelope", members, forbid_unknown_fields=True)
    decode: Getter = msgspec.json.Decoder(struct).decode
    if parse:
        decode = _composed(parse, partial(msgspec.convert, type=struct))
    elif frame_length(raw):
        decode = _composed(lambda raw: raw[frame_length(raw) :], decode)

    def getter(*paths: Path | None) -> Getter:
        return attrgetter(*(places[path] for path in paths if path)) if any(paths) else type

    if len(sets) > 1:
        raise ValueError("no simple identity")
    names, labels, own = getter(*naming), getter(*sets), getter(("fields",) if has_own_fields else None)
    identity: Getter = (lambda row: (names(row), bytes(labels(row)))) if sets else names
    fixed = {path: places[path] for path in cells}
    splitter = Splitter(
        plan,
        decode,
        identity,
        getter(plan.time),
        lambda *_: fixed,
        partial(_picker, attrgetter),
        has_text_time,
        may_have_text,
    )
    if not has_own_fields:
        only = getter(*cells)
        return splitter._replace(picker=lambda _: only, has_one_cell=True) if len(cells) == 1 else splitter
    return splitter._replace(
        identity=lambda row: (identity(row), *own(row)),
        cells=lambda row, _: {("fields", name): name for name in own(row)},
        picker=lambda keys: _composed(own, _picker(itemgetter, keys)),
    )


def _composed(first: Getter, second: Getter) -> Getter:
    return lambda given: second(first(given))


def _struct(
    sample: dict[str, Any], parent: Path, prefix: str, kinds: dict[Path | None, Any], places: dict[Path, str]
) -> type:
    """For objects with exactly these fields. `places` gets the attribute at which each ends up."""
    members: list[tuple[str, Any]] = []
    for number, (name, value) in enumerate(sample.items()):
        path, attribute = (*parent, name), f"f{number}"
        kind: Any
        if isinstance(value, dict) and path not in kinds:
            kind = _struct(value, path, f"{prefix}{attribute}.", kinds, places)
        else:
            kind = kinds.get(path, list[_SCALAR] if isinstance(value, list) else _SCALAR)
            places[path] = prefix + attribute
        members.append((attribute, kind))
    names = {attribute: name for (attribute, _), name in zip(members, sample, strict=True)}
    return msgspec.defstruct("Sample", members, rename=names, forbid_unknown_fields=True, gc=False)


def _line_splitter(raw: bytes, fields: Fields, plan: Plan) -> Splitter:
    """Where a line has all the channels, the others will have its fields, and one pattern for those is quicker."""
    picker, paths = partial(_picker, itemgetter), list(_line_cells(example := _split_line(raw), fields))
    splitter = Splitter(plan, _split_line, itemgetter(0), itemgetter(-1), _line_cells, picker, may_have_text=True)
    if None in plan.channels or len(paths) > _MOST_IN_A_PATTERN:
        return splitter
    body = b",".join(re.escape(name) + _LINE_VALUE for name in example[0][1:-1])
    pattern = re.compile(rb"([A-Za-z][^ \\]*+) " + body + rb"(?: (\d{1,19}))?\n?")
    places = {path: number for number, path in enumerate(paths, 1)}

    def decode(raw: bytes) -> tuple[Any, ...]:
        if line := pattern.fullmatch(raw):
            return line.groups()
        raise ValueError("other fields")

    return splitter._replace(decode=decode, cells=lambda *_: places)


def _split_line(raw: bytes) -> list[Any]:
    """The identity, then each field's number with the next one's name, and the time."""
    head, _, body = raw.removesuffix(b"\n").partition(b" ")
    before, _, stamp = body.rpartition(b" ")
    has_time = stamp.isdigit() and len(stamp) < 20
    row: list[Any] = _LINE_FIELD_END.split(body := before if has_time else body)
    if row[-1] or body[-1:] == b"," or not head[:1].isalpha():
        raise ValueError("not a plain line")
    row[0], row[-1] = (head, *row[::2]), stamp if has_time else None
    return row


def _line_cells(row: list[Any], fields: Fields) -> dict[Path, Any]:
    paths = [path for path in fields if path[0] == "fields"]
    if not paths or [("fields", name.decode()) for name in row[0][1:-1]] != paths:
        raise ValueError("the line has escapes, or other text")
    return {path: 2 * number + 1 for number, path in enumerate(paths)}
