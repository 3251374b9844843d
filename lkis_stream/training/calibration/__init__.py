"""Learns what is normal for a fitted model, from rows that it never saw."""
