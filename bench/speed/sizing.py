"""Daemons, partitions and memory for a fleet, worked out from the largest measured one."""

import math
from collections.abc import Mapping

from bench.speed.results import Rate
from bench.tables import markdown

_FLEETS = [(1000, 1), (100_000, 10), (100_000, 1), (1_000_000, 10), (1_000_000, 1)]  # streams, seconds between samples
_LOAD = 0.5  # the rest is for catching up after a restart
_MEMORY_MARGIN = 1.5
_MIN_PARTITIONS = 6


def sizing_table(
    rates: Mapping[str, Rate], measured_streams: int, bytes_a_stream: float, cost_of_sharing: float
) -> str:
    """`cost_of_sharing` is the CPU time for a sample among several daemons, over that with one."""
    sharing = max(cost_of_sharing, 1.0)
    rows = []
    for streams, period in _FLEETS:
        cells, most = [], 0
        for rate in rates.values():
            work = streams / period / (_LOAD * rate.per_second)
            daemons = math.ceil(work * sharing) if work > 1 else 1
            memory = (rate.memory or 0) + bytes_a_stream * (streams / daemons - measured_streams)
            cells.append(f"{daemons} × {math.ceil(_MEMORY_MARGIN * memory / 1e8) / 10:.1f} GB")
            most = max(most, daemons)
        basis = "within what was measured" if streams <= measured_streams and most == 1 else "extrapolated"
        rows.append([f"{streams:,}", f"{period} s", *cells, str(max(_MIN_PARTITIONS, 2 * most)), basis])
    caption = (
        f"Daemons and the memory limit of each, from the runs with {measured_streams:,} streams, "
        f"at {_LOAD:.0%} of their rate and {_MEMORY_MARGIN:g} times their memory. "
        f"Where daemons share the work, a sample counts {sharing:.2f} times:"
    )
    return f"{caption}\n\n{markdown(['Streams', 'A sample every', *rates, 'Partitions', 'Basis'], rows)}"
