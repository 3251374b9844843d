"""What the daemon tells Prometheus. docs/monitoring.md is the reference."""

from lkis_stream.service.metrics.registry import Metrics
from lkis_stream.service.metrics.streams import StreamTable

__all__ = ["Metrics", "StreamTable"]
