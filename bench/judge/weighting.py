"""What each example counts for in the fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from bench.judge.corpus import ASSORTED, SITUATIONS
from bench.judge.examples import OPENS, Examples
from lkis_stream.detection.channel import SIGNAL_COUNT
from lkis_stream.detection.engine.adaptive.evidence import OVER_SEEN, SIZES
from lkis_stream.detection.engine.adaptive.signals import SIGNALS

# The cost of each mistake: [[a false incident, a missed fault], [one held for too long, one ended too soon]].
COSTS = {
    SITUATIONS: [[4, 12], [1, 5]],  # each kind has few examples, and their labels are certain
    ASSORTED: [[0.5, 0.6], [0.15, 0.7]],
    "nab": [[1.2, 12], [0.6, 0]],  # whose own score prices a missed fault at 18 false incidents
}
REAL_COSTS = [[2.5, 4], [1.5, 0.5]]  # real labels leave many true faults out, and say little about when one is over
BALANCE = 0.5  # 1 would weigh each real source alike, and 0 each real fault
BEYOND_DOUBT = 3.0  # the rarity over `seen` at which one family of signals must be enough


def weighted(sources: Mapping[str, Sequence[Examples]], rounds: int, seed: int) -> tuple[Examples, np.ndarray]:
    """All examples, and which of them are generated. `sources` hold each series once for each of the `rounds`."""
    parts, generated = [], []
    for source, own in sources.items():
        evidence, output, is_fault, weight = _joined(own)
        weight = weight * np.array(COSTS.get(source, REAL_COSTS))[output, is_fault.astype(int)] / rounds
        part = Examples(evidence, output, is_fault, weight)
        if is_generated := source in (SITUATIONS, ASSORTED):
            part = _joined([part, _with_fewer_signals(part, np.random.default_rng(seed))])
        else:
            part.weight[:] *= (100 / max(np.sum(is_fault & (output == OPENS)) / rounds, 100)) ** BALANCE
        parts.append(part)
        generated.append(np.full(len(part.weight), is_generated))
    return _joined(parts), np.concatenate(generated)


def _joined(parts: Sequence[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _with_fewer_signals(examples: Examples, rng: np.random.Generator) -> Examples:
    """Copies of plain faults in which only some families of signals show anything, one of them beyond doubt.

    Without these, the judge comes to need all the signals that happen to rise together in the faults that it knows.
    """
    families = np.unique([signal.family for signal in SIGNALS], return_inverse=True)[1]
    is_plain = examples.evidence[:, 0, OVER_SEEN : OVER_SEEN + SIGNAL_COUNT] > BEYOND_DOUBT
    chosen = np.flatnonzero(examples.is_fault & is_plain.any(axis=1))
    witness = (is_plain[chosen] * rng.random((len(chosen), SIGNAL_COUNT))).argmax(axis=1)
    is_kept = rng.random((len(chosen), families.max() + 1)) < 0.5
    is_kept[np.arange(len(chosen)), families[witness]] = True
    quiet = np.median(examples.evidence[~examples.is_fault, -1, :SIZES].astype(np.float32), axis=0)
    evidence = examples.evidence[chosen]
    rarities, is_kept = evidence[:, :, :SIZES], np.tile(is_kept[:, families], SIZES // SIGNAL_COUNT)[:, None]
    rarities[:] = np.where(is_kept, rarities, np.minimum(rarities, quiet))
    return Examples(evidence, examples.output[chosen], examples.is_fault[chosen], examples.weight[chosen] / 2)
