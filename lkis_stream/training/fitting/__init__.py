"""Fits the Koopman model."""
