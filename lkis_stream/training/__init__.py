"""Fits a model to history. The only package that imports torch."""
