"""Detection quality of the default preset and the baselines: `python -m bench.quality --help`."""
