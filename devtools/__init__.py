"""Tools for developing the project. Tests and benchmarks use them; they are not installed."""
