"""Scores with a reference that follows each stream: its calendar, its level and scale, and its thresholds."""
