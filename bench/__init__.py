"""Benchmarks: the paper's experiments, detection quality and speed."""
