"""lkis-stream train"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lkis_stream.cli.support.console import check_output, progress_bar, say, say_section, warn
from lkis_stream.cli.support.flags import given, with_reading_flags
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.names import listing, plural, quote

if TYPE_CHECKING:
    from lkis_stream.arrays import Bools
    from lkis_stream.detection.model import Model
    from lkis_stream.formats.history import History, Rows
    from lkis_stream.training.fleet import Corpus


@with_reading_flags
def train(
    data: Annotated[list[str], Argument(metavar="DATA...", help="History files, each an episode; - is stdin.")],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file; a folder with --per-key.")],
    config: Annotated[Path | None, Option(metavar="FILE", help="YAML with these options and more.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Default: 0.")] = None,
    preset: Annotated[str | None, Option(metavar="NAME", help="default, or paper for LKIS-DMD as published.")] = None,
    signal: Annotated[str | None, Option(metavar="NAME", help="What raises alarms: fused, or phi alone.")] = None,
    false_alarms: Annotated[
        str | None, Option(metavar="BUDGET", help="Incidents allowed on normal data: 1/10000 (default), 2/day, 1/hour.")
    ] = None,
    min_deviation: Annotated[
        list[str] | None, Option(metavar="CHANNEL=AMOUNT", help="The smallest that matters: 0.5, 5%. Repeatable.")
    ] = None,
    direction: Annotated[
        list[str] | None, Option(metavar="CHANNEL=up|down", help="Alarm only on its rises, or its drops. Repeatable.")
    ] = None,
    counters: Annotated[
        list[str] | None, Option(metavar="A,B", help="The channels to read as counters, or `none`. Default: found.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Whose clock the streams live by, such as Europe/Berlin. Default: UTC.")
    ] = None,
    accept_after: Annotated[
        str | None,
        Option(metavar="DURATION", help="When a change becomes the new normal: 12h, 500 (rows), never. Default: 1d."),
    ] = None,
    resample: Annotated[
        str | None,
        Option(metavar="DURATION", help="Put samples into buckets, such as 10s, or `off`. Default: if irregular."),
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="FROM..TO", help="A known incident, by time or else by row. Repeatable.")
    ] = None,
    no_screen: Annotated[
        bool, Option("--no-screen", help="Learn all of the history as normal, even what looks anomalous.")
    ] = False,
    per_key: Annotated[bool, Option("--per-key", help="Write a folder with a model for each key.")] = False,
    device: Annotated[str | None, Option(metavar="NAME", help="For --preset paper: cpu (default), cuda, mps.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn what normal looks like from history files, and write a model."""
    from importlib.util import find_spec

    from lkis_stream.cli.support.train_config import load_train_config
    from lkis_stream.training.fleet import read_corpus

    flags = given(seed=seed, preset=preset, signal=signal, false_alarms=false_alarms, exclude=exclude, device=device)
    flags |= given(counters=counters, timezone=timezone, accept_after=accept_after, resample=resample)
    flags |= given(per_key=per_key or None, screen=False if no_screen else None)
    settings = load_train_config(config, reading | flags, min_deviation or [], direction or [])
    if str(output) == "-":
        raise ConfigError("a model cannot be written to standard output; give -o a file's name")
    check_output(output, [*data, *([config] if config else [])], folder=settings.per_key)
    if settings.preset == "paper" and find_spec("torch") is None:
        raise ConfigError("the paper preset needs torch: in your clone of the project, run pip install '.[train]'")

    corpus = read_corpus(data, settings, settings.excluded_ranges(), _FileDescriber())
    warn(f"no row lies in the excluded range {quote(text)}" for text in corpus.unused_ranges)
    warn(corpus.warnings())
    options = settings.training_options(corpus.channels)
    if not settings.per_key:
        with progress_bar("training") as progress:
            model = corpus.train(options, progress)
        model.save(output)
        _describe_model(model, output)
    elif corpus.has_keys:
        _train_folder(corpus, options, output)
    else:
        raise ConfigError("--per-key needs --key-column, to tell the machines apart")


class _FileDescriber:
    """Says how each file was read, unless the one before was read alike."""

    def __init__(self) -> None:
        self._previous: list[str] = []

    def __call__(self, history: "History", rows: "Rows", left_out: "Bools") -> None:
        description = history.description()
        say_section(_headline(history, rows), description if description != self._previous else [])
        self._previous = description
        if left_out.any():
            say(f"  known incidents: {plural(int(left_out.sum()), 'row')} left out")
        elif rows.labels.any() and history.label_column:
            marked, column = plural(int(rows.labels.sum()), "row"), quote(history.label_column)
            say(f"  {marked} marked as incidents are trained on; --label-column {column} omits them")
        warn(history.oddities())


def _headline(history: "History", rows: "Rows") -> str:
    import numpy as np

    from lkis_stream.times import format_time

    text = f"{history.name}: {plural(len(rows), 'row')}"
    if history.has_keys:
        text += f" of {plural(len(history.streams), 'stream')}"
    if np.isfinite(rows.times).any():
        text += f", from {format_time(np.nanmin(rows.times))} to {format_time(np.nanmax(rows.times))}"
    return text


def _describe_model(model: "Model", path: Path) -> None:
    say(f"Wrote {path} (model {model.id}).", sys.stdout)
    for sentence in model.verdict():
        say(sentence, sys.stdout)


def _train_folder(corpus: "Corpus", options: dict[str, Any], folder: Path) -> None:
    from lkis_stream.formats.model_folder import model_files
    from lkis_stream.training.fleet import train_folder

    written = set()
    for title, path, outcome in train_folder(corpus, options, folder, progress_bar):
        if isinstance(outcome, DataError):
            warn([f"no model for {title}: {outcome}"])
        else:
            _describe_model(outcome, path)
            written.add(path.name)
    if not written:
        raise DataError("no model could be trained; see the warnings above")
    if older := [name for name in model_files(folder) if name not in written]:
        warn([f"{folder} also holds {plural(len(older), 'older model')}, still in force: {listing(older)}"])
