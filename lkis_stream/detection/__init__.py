"""Scores, per-stream state, incidents, the model and its file. No network and no clock."""
