"""Fills in the page. Every name and summary that comes from the user's data passes through `escape`."""

import json
from collections.abc import Mapping
from html import escape
from importlib.resources import files
from string import Template
from typing import TYPE_CHECKING

import numpy as np

from lkis_stream import __version__
from lkis_stream.detection.outcomes import Blame
from lkis_stream.report.payload import chart_data
from lkis_stream.report.spectrum import draw_spectrum
from lkis_stream.report.stream import Incident, StreamSummary, worst
from lkis_stream.report.wording import counted, duration, moment, score, telling_apart

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

MAX_CHARTED_STREAMS = 500
_MINOR_SHARE = 0.05
_NO_KIND = "unusual"
_ENDINGS = {"recovered": "recovered", "new_normal": "new normal", "superseded": "superseded"}


def render_page(title: str, model: "Model", streams: list[StreamSummary], aucs: Mapping[str, float | None]) -> str:
    """`aucs` is empty where the data had no labels."""
    ranked = sorted(streams, key=lambda stream: -stream.peak_score)
    charted = [stream for stream in ranked if stream.trace.size][:MAX_CHARTED_STREAMS]
    pace = f", one row every {duration(model.period)}" if model.period else ""
    return Template(_asset("page.html")).substitute(
        title=escape(title),
        headline=_headline(streams, model.warmup),
        tiles=_tiles(streams, aucs),
        stream_picker=_stream_picker(charted, len(streams)),
        ending_keys=_ending_keys(charted),
        label_key='<span class="key label">labelled anomaly</span>' if aucs else "",
        incidents=_incident_table(streams, charted, model.channels, has_labels=bool(aucs)),
        model=f"<code>{escape(model.id)}</code>: {counted(len(model.channels), 'channel')}{pace}",
        verdict="".join(f"<li>{escape(sentence)}</li>" for sentence in model.verdict()),
        spectrum=draw_spectrum(model.eigenvalues, model.period),
        version=__version__,
        data=chart_data(model, charted),
        styles="".join(map(_asset, ("uplot/uPlot.min.css", "charts.css", "report.css"))),
        uplot_licence=_asset("uplot/LICENSE"),
        scripts="\n".join(map(_asset, ("uplot/uPlot.iife.min.js", "series.js", "charts.js", "report.js"))),
    )


def _asset(name: str) -> str:
    return files("lkis_stream.report").joinpath(f"assets/{name}").read_text(encoding="utf-8")


def _headline(streams: list[StreamSummary], warmup: int) -> str:
    if not any(stream.scored_rows for stream in streams):
        return f"Nothing was scored: the model needs more than {counted(warmup, 'row')} without a long gap."
    incidents = [incident for stream in streams for incident in stream.incidents]
    cold = ""
    if not any(stream.warm_rows for stream in streams):
        cold = (
            f" The model never warmed up: φ and forecasts need more than {counted(warmup, 'row')} without a long gap."
        )
    if not incidents:
        return f"No incidents. The score stayed below the alarm threshold.{cold}"
    top = worst(incidents, 1)[0]
    where = f" on <b>{escape(top.stream)}</b>" if len(streams) > 1 else ""
    why = f", when {_blame(top.channels[0])}." if top.channels else "."
    if top.summary and any(blame.kind != _NO_KIND for blame in top.channels):  # else the values say more
        why = f": <bdi>{escape(top.summary)}</bdi>"
    still_open = sum(incident.is_open for incident in incidents)
    ending = f" {counted(still_open, 'incident')} had not ended when the data did." if still_open else ""
    return f"The worst incident began{where} at {moment(top.started_at, top.first_row)}{why}{ending}{cold}"


def _ending_keys(charted: list[StreamSummary]) -> str:
    seen = {incident.resolution for stream in charted for incident in stream.incidents}
    marked = [ending for ending in ("new_normal", "superseded") if ending in seen]
    return "".join(f'<span class="key {ending}">{_ENDINGS[ending]}</span>' for ending in marked)


def _tiles(streams: list[StreamSummary], aucs: Mapping[str, float | None]) -> str:
    def total(field: str) -> int:
        return sum(getattr(stream, field) for stream in streams)

    incidents, rows = total("incident_count"), total("rows")
    tiles = [
        (f"{incidents:,}", "incident" if incidents == 1 else "incidents"),
        (f"{total('alarm_rows') / max(rows, 1):.1%}", f"of {counted(rows, 'row')} in alarm"),
        (score(max((stream.peak_score for stream in streams), default=0)), "peak score"),
    ]
    if len(streams) > 1:
        affected = sum(stream.incident_count > 0 for stream in streams)
        tiles.append((f"{affected:,} of {len(streams):,}", "streams affected"))
    if aucs:
        tiles.append((f"{total('caught_events'):,} of {total('events'):,}", "labelled anomalies caught"))
        tiles.append((f"{incidents - total('labelled_incidents'):,}", "incidents outside labels"))
    for signal, caption in (("score", "AUC of the score"), ("phi", "AUC of |φ|")):
        if (auc := aucs.get(signal)) is not None:
            tiles.append((f"{auc:.3f}", caption))
    return "".join(f"<li><b>{value}</b> {caption}</li>" for value, caption in tiles)


def _stream_picker(charted: list[StreamSummary], total: int) -> str:
    options = "".join(
        f"<option>{escape(stream.name)} ({counted(stream.incident_count, 'incident')})</option>" for stream in charted
    )
    caption = "Stream" if len(charted) == total else f"The {len(charted):,} highest-scoring streams"
    return f'<label{" hidden" if total < 2 else ""}>{caption} <select id="stream">{options}</select></label>'


def _incident_table(
    streams: list[StreamSummary], charted: list[StreamSummary], channels: tuple[str, ...], has_labels: bool
) -> str:
    listed = worst(incident for stream in charted for incident in stream.incidents)
    if not listed:
        return '<p class="hint">None.</p>'
    listed.sort(key=lambda incident: (np.nan_to_num(incident.started_at), incident.first_row, incident.stream))
    places = {stream.name: place for place, stream in enumerate(charted)}
    rows = "".join(
        _incident_row(incident, order, places[incident.stream], channels, len(streams) > 1, has_labels)
        for order, incident in enumerate(listed)
    )
    total = sum(stream.incident_count for stream in streams)
    cut = f"These are the worst {len(listed):,} of {total:,}. " if total > len(listed) else ""
    return (
        f'<p class="hint">{cut}Choose one to zoom in on it.</p><div class="scroll"><table id="incidents"><thead><tr>'
        '<th><button data-sort="order">Start</button></th><th><button data-sort="length">Length</button></th>'
        '<th><button data-sort="peak">Peak</button></th><th>What was wrong</th>'
        f"</tr></thead><tbody>{rows}</tbody></table></div>"
    )


def _incident_row(
    incident: Incident, order: int, place: int, channels: tuple[str, ...], name_stream: bool, has_labels: bool
) -> str:
    blamed = [*incident.channels[:1], *(blame for blame in incident.channels[1:] if blame.share >= _MINOR_SHARE)]
    rows, seconds = incident.last_row - incident.first_row + 1, incident.ended_at - incident.started_at
    facts = {
        "stream": place,
        "rows": [incident.first_row, incident.last_row],
        "channels": [channels.index(blame.name) for blame in blamed],
        "rank": {"order": order, "length": -rows, "peak": -min(incident.peak_score, 1e300)},
    }
    start = moment(incident.started_at, incident.first_row)
    if name_stream:
        start = f"<b>{escape(incident.stream)}</b>{start}"
    if has_labels and not incident.labelled:
        start += "<em>outside labels</em>"
    length = duration(seconds) if seconds > 0 else counted(rows, "row")
    if incident.is_open:
        length += "<em>still open</em>"
    elif incident.resolution:
        length += f'<em class="{incident.resolution}">{_ENDINGS[incident.resolution]}</em>'
    story = f'<p class="summary">{escape(incident.summary)}</p>' if incident.summary else ""
    story += "".join(_responsible(blame, with_share=len(channels) > 1) for blame in blamed)
    if incident.later_summary:
        story += f'<p class="summary">By its end: {escape(incident.later_summary)}</p>'
    return (
        f'<tr tabindex="0" data-incident="{escape(json.dumps(facts))}"><td>{start}</td>'
        f"<td>{length}</td><td>{score(incident.peak_score)}</td><td>{story}</td></tr>"
    )


def _responsible(blame: Blame, with_share: bool) -> str:
    kind = "" if blame.kind == _NO_KIND else f' <span class="kind">{escape(blame.kind)}</span>'
    share = f" <small>{blame.share:.0%}</small>" if with_share else ""
    return f"<div>{_blame(blame)}{kind}{share}</div>"


def _blame(blame: Blame) -> str:
    observed, expected = telling_apart(blame.observed, blame.expected)
    return f"<b>{escape(blame.name)}</b> was {observed}, expected {expected}"
