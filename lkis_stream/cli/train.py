"""lkis-stream train"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lkis_stream.cli.support.console import check_output, plural, say, warn
from lkis_stream.cli.support.flags import given, with_reading_flags
from lkis_stream.errors import ConfigError, DataError

if TYPE_CHECKING:
    from lkis_stream.cli.support.corpus import Corpus
    from lkis_stream.detection.model import Model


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
        list[str] | None, Option(metavar="CHANNEL=AMOUNT", help="The smallest deviation that matters. Repeatable.")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="FROM..TO", help="A known incident, by time or else by row. Repeatable.")
    ] = None,
    no_screen: Annotated[
        bool, Option("--no-screen", help="Learn all of the history as normal, even what looks anomalous.")
    ] = False,
    per_key: Annotated[bool, Option("--per-key", help="Write a folder with a model for each key.")] = False,
    device: Annotated[str | None, Option(metavar="NAME", help="Where torch trains: cpu (default), cuda, mps.")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Learn what normal looks like from history files, and write a model."""
    from importlib.util import find_spec

    from lkis_stream.cli.support.corpus import read_corpus
    from lkis_stream.cli.support.train_config import load_train_config

    flags = given(seed=seed, preset=preset, signal=signal, false_alarms=false_alarms, exclude=exclude, device=device)
    flags |= given(per_key=per_key or None, screen=False if no_screen else None)
    settings = load_train_config(config, reading | flags, min_deviation or [])
    if str(output) == "-":
        raise ConfigError("a model cannot be written to standard output; give -o a file's name")
    check_output(output, [*data, *([config] if config else [])], folder=settings.per_key)
    if find_spec("torch") is None:
        raise ConfigError("training needs torch, which is not installed: pip install 'lkis-stream[train]'")

    corpus = read_corpus(data, settings)
    options = settings.training_options(corpus.channels)
    if not settings.per_key:
        _save(corpus.train("training", options), output)
    elif corpus.has_keys:
        _train_folder(corpus, options, output)
    else:
        raise ConfigError("--per-key needs --key-column, to tell the machines apart")


def _save(model: "Model", path: Path) -> None:
    model.save(path)
    say(f"Wrote {path} (model {model.id}).", sys.stdout)
    for sentence in model.verdict():
        say(sentence, sys.stdout)


def _train_folder(corpus: "Corpus", options: dict[str, Any], folder: Path) -> None:
    """A key with too little history does not stop the others: the fallback, trained on all keys, serves it."""
    from lkis_stream.formats.model_folder import FALLBACK, file_name, model_files
    from lkis_stream.names import listing, quote

    jobs = {file_name(key): (quote(key), own) for key, own in corpus.by_key().items()}
    jobs[FALLBACK] = ("all keys together", corpus)
    written = []
    for name, (title, own) in jobs.items():
        try:
            model = own.train(f"training on {title}", options)
        except DataError as error:
            warn([f"no model for {title}: {error}"])
            continue
        folder.mkdir(exist_ok=True)
        _save(model, folder / name)
        written.append(name)
    if not written:
        raise DataError("no model could be trained; see the warnings above")
    if older := [name for name in model_files(folder) if name not in written]:
        warn([f"{folder} also holds {plural(len(older), 'older model')}, still in force: {listing(older)}"])
