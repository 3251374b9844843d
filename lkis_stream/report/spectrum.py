"""The model's eigenvalues on the unit circle, as SVG."""

import cmath
import math

import numpy as np

from lkis_stream.report.wording import duration, number

_RADIUS = 100


def draw_spectrum(eigenvalues: np.ndarray, period: float | None) -> str:
    """`eigenvalues` ascend in magnitude. The first is marked, since φ follows its mode."""
    edge = _RADIUS * max(1.0, float(np.abs(eigenvalues).max())) + 18
    dots = [
        f'<circle class="{"mode" if index else "mode fastest"}" cx="{value.real * _RADIUS:.1f}" '
        f'cy="{-value.imag * _RADIUS:.1f}" r="{3 if index else 4.5}"><title>{_describe(value, period)}</title></circle>'
        for index, value in enumerate(map(complex, eigenvalues))
    ]
    return (
        f'<svg id="spectrum" viewBox="{-edge:.0f} {-edge:.0f} {2 * edge:.0f} {2 * edge:.0f}" role="img" '
        'aria-label="Eigenvalues on the unit circle">'
        f'<path class="guide" d="M-{_RADIUS} 0H{_RADIUS}M0 -{_RADIUS}V{_RADIUS}"/><circle class="guide" r="{_RADIUS}"/>'
        f'<text x="{_RADIUS + 7}" y="4">1</text><text x="-2" y="-{_RADIUS + 6}">i</text>'
        f"{''.join(reversed(dots))}</svg>"
    )


def _describe(eigenvalue: complex, period: float | None) -> str:
    def span(rows: float) -> str:
        return duration(rows * period) if period else f"{number(rows, 3)} rows"

    size, angle = cmath.polar(eigenvalue)
    facts = [f"λ = {eigenvalue.real:.3f}{eigenvalue.imag:+.3f}i"]
    if abs(angle) > 1e-6:
        facts.append(f"repeats every {span(2 * math.pi / abs(angle))}")
    if 0 < size < 1:
        facts.append(f"halves in {span(math.log(0.5) / math.log(size))}")
    return ", ".join(facts)
