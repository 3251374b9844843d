"""Series, and the channels that they feed. One set of rules serves records, files and Prometheus.

A series is a metric with labels. A channel is named as a Prometheus selector is, `disk.used{path="/"}`, and takes the
series that have its metric and at least its labels.
"""

import json
import math
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from lkis_stream.names import loose, squeezed, words

Labels = tuple[tuple[str, str], ...]
_Pairs = frozenset[tuple[str, str]]

MAX_SERIES = 200_000  # in a file, or in a topic that is recorded

_SOURCES = frozenset({"host", "hostname", "instance", "machine", "device", "asset", "station", "equipment"})

# Labels that say which part of a machine is measured, the most lasting first.
_PARTS = ("path", "mountpoint", "interface", "cpu", "mode", "state", "direction", "device")
_ALWAYS_NAMED = _PARTS[:4]
_OPC_BAD = range(0, 36, 4)
_BAD_WORDS = ("bad", "invalid", "error", "fail", "fault", "stale", "false")
_PAIR = r'\s*([^\s=,{}"]+|"(?:[^"\\]|\\.)*+")\s*=\s*("(?:[^"\\]|\\.)*+")\s*'
_SELECTOR = re.compile(rf"([^{{]+)\{{((?:{_PAIR},?)*+)\}}")


class Series(NamedTuple):
    metric: str
    labels: Labels = ()
    plain: str = ""  # its channel's name where a stream has no other source: a Telegraf field without its measurement
    marks: tuple[str, ...] = ()  # the labels that its channel's name has even if they tell nothing apart

    @property
    def source(self) -> tuple[str, Labels]:
        """What sends it, together with its sibling fields."""
        return self.metric.removesuffix(f".{self.plain}"), self.labels


class Span(NamedTuple):
    first: float
    last: float

    def widened(self, time: float) -> "Span":
        return Span(min(self.first, time), max(self.last, time))


NO_SPAN = Span(math.inf, -math.inf)


def source_number(name: str, labels: Labels) -> int:
    """Above 0, and the same in every process."""
    return zlib.crc32(repr((name, labels)).encode(errors="replace")) + 1


def names_a_source(name: str) -> bool:
    """Whether a field or column such as `host` or `unit_id` says whose values these are."""
    parts = words(name)
    if len(parts) > 1 and parts[-1] in ("id", "name"):
        return parts[-2] in _SOURCES or parts[-2:] == ["unit", "id"]
    return len(parts) == 1 and parts[0] in _SOURCES


def is_bad(quality: object, field: str) -> bool:
    """Whether a reading's quality rules it out: in words, as an OPC DA or OPC UA code, or as WinCC's validity.

    >>> [is_bad(code, "Quality") for code in ("Good", "BadCommFailure", 192, 0, "24")], is_bad(0, "StatusCode")
    ([False, True, False, True, True], False)
    """
    text = str(quality).strip().lower()
    if not re.fullmatch(r"-?\d{1,12}(?:\.0)?|0x[\da-f]{1,8}", text):
        return text.startswith(_BAD_WORDS)
    code, kind = int(text, 16) if "x" in text else int(float(text)), squeezed(field)
    if kind == "validity":
        return code != 1
    return code < 0 or code >= 1 << 31 or (kind != "statuscode" and code in _OPC_BAD)


def channel_name(metric: str, labels: Iterable[tuple[str, str]]) -> str:
    def spelt(label: str) -> str:
        return label if re.fullmatch(r'[^\s=,{}"]+', label) else json.dumps(label, ensure_ascii=False)

    inside = ",".join(f"{spelt(label)}={json.dumps(value, ensure_ascii=False)}" for label, value in labels)
    return f"{metric}{{{inside}}}" if inside else metric


def split_names(text: str) -> list[str]:
    """A list with commas between its names, but not those inside a channel's labels.

    >>> split_names('temp, cpu{id="0",mode="a,b"}')
    ['temp', 'cpu{id="0",mode="a,b"}']
    """
    return [name.strip() for name in re.findall(r'(?:\{(?:"(?:[^"\\]|\\.)*+"|[^"}])*+\}|[^,])+', text) if name.strip()]


def _parse_channel(name: str) -> tuple[str, _Pairs]:
    if selector := _SELECTOR.fullmatch(name):
        try:
            pairs = re.findall(_PAIR, selector[2])
            return selector[1], frozenset((json.loads(a) if a[0] == '"' else a, json.loads(b)) for a, b in pairs)
        except ValueError:
            pass
    return name, frozenset()


class Selectors:
    """Finds the channels that a series feeds, in a time that does not grow with their number."""

    def __init__(self, channels: Sequence[str]) -> None:
        self.labels: list[_Pairs] = []  # of each channel
        self._channels: dict[tuple[str, _Pairs], list[tuple[int, str, _Pairs]]] = defaultdict(list)
        self._label_names: dict[str, set[frozenset[str]]] = defaultdict(set)  # by metric
        for column, name in enumerate(channels):
            parsed = _parse_channel(name)
            self.labels.append(parsed[1])
            for metric, pairs in {parsed, (name, frozenset())}:  # a tag may have such a name of its own
                self._channels[loose(metric), pairs].append((column, metric, pairs))
                self._label_names[loose(metric)].add(frozenset(label for label, _ in pairs))

    def columns(self, metric: str, labels: Labels) -> list[int]:
        key = loose(metric)
        subsets = {frozenset(pair for pair in labels if pair[0] in names) for names in self._label_names.get(key, ())}
        fitting = sorted(each for pairs in subsets for each in self._channels.get((key, pairs), ()))
        fitting = [each for each in fitting if each[1] == metric] or fitting
        # A channel without a label is for the series that the others leave over.
        return [column for column, _, own in fitting if not any(own < other for _, _, other in fitting)]


def name_channels(
    spans: Mapping[tuple[str, Series], Span], may_be_renamed: bool = False
) -> dict[tuple[str, Series], str]:
    """By stream and series: the shortest names that keep apart what a stream sends side by side.

    With `may_be_renamed`, names that follow one another in time are taken for one source.
    """
    sources: dict[tuple[str, tuple[str, Labels]], Span] = {}
    by_metric: dict[str, list[tuple[str, Labels, Span]]] = defaultdict(list)
    for (stream, series), span in spans.items():
        sources[stream, series.source] = sources.get((stream, series.source), span).widened(span[0]).widened(span[1])
        by_metric[series.metric].append((stream, series.labels, span))
    kinds = {(stream, name) for stream, (name, _) in sources}
    is_alone = may_be_renamed or len(kinds) == len({stream for stream, _ in kinds})
    is_alone = is_alone and not clashes((stream, span) for (stream, _), span in sources.items())
    if is_alone and all(series.plain for _, series in spans):
        return {key: key[1].plain for key in spans}
    needed = {metric: _needed_labels(members) for metric, members in by_metric.items()}
    return {
        (stream, own): channel_name(
            own.metric, (p for p in own.labels if p[0] in needed[own.metric] or p[0] in own.marks)
        )
        for stream, own in spans
    }


def clashes(members: Iterable[tuple[object, Span]]) -> int:
    """How many of the spans overlap the one before them in their group."""
    groups = defaultdict(list)
    for group, span in members:
        groups[group].append(span)
    return sum(later.first <= earlier.last for spans in groups.values() for earlier, later in pairwise(sorted(spans)))


def _needed_labels(members: list[tuple[str, Labels, Span]]) -> set[str]:
    def left_mixed(kept: set[str]) -> int:
        return clashes(((stream, *(p for p in labels if p[0] in kept)), span) for stream, labels, span in members)

    values = defaultdict(set)
    for _, labels, _ in members:
        for label, value in labels:
            values[label].add(value)
    # With one disk in the history, the name still says which, so that a second one is not taken for it later.
    always = {label for label in _ALWAYS_NAMED if len(values.get(label, ())) == 1}
    if not left_mixed(always):
        return always
    kept = set(values)
    fewest = left_mixed(kept)
    for label in sorted(kept - always, key=lambda name: (_PARTS.index(name) if name in _PARTS else 99, name))[::-1]:
        if left_mixed(kept - {label}) <= fewest:
            kept.remove(label)
    return kept
