"""Turns samples into the rows that a model takes. Training and scoring share it."""
