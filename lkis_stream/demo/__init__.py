"""The demo: the whole path from history to alarms, on a real series."""
