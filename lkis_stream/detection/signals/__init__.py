"""The kinds of evidence that raise alarms, one module for each."""

from importlib import import_module

from lkis_stream.detection.signals.signal import Signal

_MODULES = (
    "forecast_error",
    "koopman",
    "calendar",
    "level",
    "relation",
    "stuck",
    "missed_peak",
    "wear",
)
SIGNALS: tuple[Signal, ...] = tuple(import_module(f"{__name__}.{module}").SIGNAL for module in _MODULES)
