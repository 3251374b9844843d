"""Everything that the daemon keeps for a stream beside its engine's state. The module that declares a block owns it."""

from lkis_stream.service.ingest import input_warnings, thinning
from lkis_stream.service.monitoring import backlog, gauges
from lkis_stream.service.recent import layout
from lkis_stream.service.streams import anomalies, new_normal, progress, silence

# Written to the state topic. A block that a record lacks starts at its initial value.
SAVED = (
    progress.BLOCK,
    anomalies.BLOCK,
    silence.BLOCK,
    silence.MUTED,
    thinning.BLOCK,
    new_normal.BLOCK,
    new_normal.ORDERED,
    new_normal.SETTLED,
    layout.ROWS,
    layout.RING,
)
# Start afresh after a restore.
TRANSIENT = (
    gauges.BLOCK,
    gauges.BLAME,
    backlog.BLOCK,
)
# Start afresh after a restore, and under another model.
PER_MODEL = (
    input_warnings.BLOCK,
    gauges.HAS_VALUES,
)
