"""Compare our VUS-PR with TSB-AD's own on real series. Needs `pip install --no-deps TSB-AD`."""

import argparse
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bench import datasets, metrics
from bench.baselines import autoregression

TOLERANCE = 1e-12


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m bench.quality.check_vus", description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="TSB-AD series; theirs takes minutes on a long one")
    files = parser.parse_args(arguments).files
    package = find_spec("TSB_AD")
    if package is None or not package.submodule_search_locations:
        parser.error("TSB-AD is not installed: pip install --no-deps TSB-AD")
    # This one module needs only NumPy and scikit-learn.
    theirs = runpy.run_path(str(Path(package.submodule_search_locations[0], "evaluation", "basic_metrics.py")))
    worst = 0.0
    for path in files:
        series = datasets.tsb_ad(path)
        scores = autoregression.fit(series.training)(series.values)
        filled = np.nan_to_num(scores, nan=np.nanmin(scores))
        expected = theirs["generate_curve"](series.labels.astype(int), filled, series.window)[-1]
        difference = abs(metrics.vus_pr(series.labels, scores, series.window) - expected)
        print(f"{path.name}: {expected:.6f}, ours differs by {difference:.1e}")
        worst = np.maximum(worst, difference)
    return 0 if worst <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
