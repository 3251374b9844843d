"""The charts' data, packed for assets/series.js."""

import base64
import json
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from lkis_stream.arrays import Floats
from lkis_stream.report.stream import StreamSummary
from lkis_stream.report.wording import is_date

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model


def chart_data(model: "Model", streams: list[StreamSummary]) -> str:
    """JSON that is safe inside a script element."""
    data = {
        "channels": model.channels,
        "period": model.period,
        "streams": [_pack_stream(stream, model.channels) for stream in streams],
    }
    return json.dumps(data, allow_nan=False).replace("<", "\\u003c")


def _pack_stream(stream: StreamSummary, channels: tuple[str, ...]) -> dict[str, Any]:
    bins = stream.trace.bins()
    merged = stream.trace.stride > 1
    arrays = [bins.rows.astype("<f8"), bins.times.astype("<f8"), bins.high.T.astype("<f4")]
    if merged:
        arrays.append(bins.low.T.astype("<f4"))
    blame = dict.fromkeys(channels, 0.0)
    for incident in stream.incidents:
        for channel in incident.channels:
            blame[channel.name] = max(blame[channel.name], channel.share * incident.peak_score)
    return {
        "name": stream.name,
        "size": len(bins.rows),
        "merged": merged,
        "dated": is_date(float(bins.times[len(bins.times) // 2])),
        "timeAxis": _suits_an_axis(bins.times),
        "origin": np.nan_to_num(stream.origin).tolist(),
        "blamed": sorted(range(len(channels)), key=lambda index: -blame[channels[index]]),
        "packed": base64.b64encode(zlib.compress(b"".join(array.tobytes() for array in arrays), 1)).decode(),
    }


def _suits_an_axis(times: Floats) -> bool:
    """A clock that stands still, steps back or leaps would fold or squash the chart. Row numbers never do."""
    if len(times) < 2 or not np.isfinite(times).all():
        return False
    steps = np.diff(times)
    return bool(steps.min() > 0 and steps.max() < steps.sum() / 2)
