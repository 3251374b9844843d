"""lkis-stream inspect"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lkis_stream.cli.support.console import say
from lkis_stream.names import listing, plural

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

_MODES_SHOWN = 4  # at each end of the spectrum


def inspect(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a folder of models.")],
    as_json: Annotated[bool, Option("--json", help="Print everything as JSON.")] = False,
) -> None:
    """Show what a model watches, what it has learned, and how far to trust it."""
    import json

    from lkis_stream.detection.model import load
    from lkis_stream.formats.model_folder import load_folder

    models = load_folder(model) if model.is_dir() else {model.name: load(model)}
    if as_json:
        facts = {name: _facts(loaded) for name, loaded in models.items()}
        print(json.dumps(facts if model.is_dir() else facts[model.name], indent=2))
        return
    for number, (name, loaded) in enumerate(models.items()):
        for line in [""] * bool(number) + _describe(name, loaded):
            say(line, sys.stdout)


def _facts(model: "Model") -> dict[str, Any]:
    return {**model.summary(), "reading": model.reading or {}, "verdict": model.verdict()}


def _describe(name: str, model: "Model") -> list[str]:
    from lkis_stream.times import format_duration

    period = format_duration(model.period) if model.period else "not known; times are not checked"
    lines = [
        f"{name}: model {model.id}, preset {model.preset}",
        f"  channels       {', '.join(model.channels)}",
        f"  sample period  {period}",
        *([f"  history        {_describe_reading(model.reading)}"] if model.reading else []),
        f"  warm-up        {plural(model.warmup, 'sample')}",
        f"  eigenvalues    {len(model.eigenvalues)}, from the fastest mode to the slowest",
    ]
    modes = [_describe_mode(value, model.period) for value in model.eigenvalues.tolist() if value.imag >= 0]
    if len(modes) > 2 * _MODES_SHOWN + 1:
        modes[_MODES_SHOWN:-_MODES_SHOWN] = ["..."]
    return [*lines, *(f"    {mode}" for mode in modes), "", *model.verdict()]


def _describe_reading(reading: dict[str, Any]) -> str:
    shown = {option: value for option, value in reading.items() if option != "punctuation"}
    return "; ".join(
        f"{option.replace('_', ' ')} {listing(value if isinstance(value, list) else [value])}"
        for option, value in shown.items()
    )


def _describe_mode(value: complex, period: float | None) -> str:
    import cmath
    import math

    from lkis_stream.times import format_duration

    def duration(samples: float) -> str:
        return format_duration(samples * period) if period else f"{samples:.3g} samples"

    size, angle = cmath.polar(value)
    decay = "lasts" if size > 0.99999 else f"halves in {duration(math.log(0.5) / math.log(max(size, 1e-300)))}"
    cycle = f", cycles every {duration(2 * math.pi / abs(angle))}" if abs(angle) > 1e-9 else ""
    number = f"{value.real:+.4f}" + (f" +/- {value.imag:.4f}i" if value.imag else "")
    return f"{number:<20} {decay}{cycle}"
