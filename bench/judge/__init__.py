"""Fits the judge: `python -m bench.judge --data DIR`."""
