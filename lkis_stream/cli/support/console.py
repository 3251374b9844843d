"""Talks to the user on standard error, which leaves standard output to data."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lkis_stream.errors import ConfigError


def say(line: str, file: TextIO | None = None) -> None:
    """Names come from users' files, so control characters are shown and not obeyed."""
    file = file or sys.stderr
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
    encoding = file.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=file)


def say_section(title: str, lines: Iterable[str]) -> None:
    say(title)
    for line in lines:
        say(f"  {line}")


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"warning: {line}")


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal; in a log, one line for each stage."""
    if not sys.stderr.isatty():
        stages = set()

        def announce(stage: str, _: float) -> None:
            if stage not in stages:
                stages.add(stage)
                say(f"{title}: {stage}")

        yield announce
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1)
        yield lambda stage, fraction: bar.update(task, description=f"{title}: {stage}", completed=fraction)


def check_output(path: Path | None, inputs: Iterable[str | Path], *, folder: bool = False) -> None:
    """Refuse before the work, not after it."""
    if path is None or str(path) == "-":
        return
    if any(path.resolve() == Path(other).resolve() for other in inputs):
        raise ConfigError(f"{path} is named twice, and writing it would destroy the other; choose another name")
    if path.exists() and path.is_dir() != folder:
        raise ConfigError(f"{path} is a file, not a folder" if folder else f"{path} is a folder; name a file in it")
    home = path if path.is_dir() else path.parent
    if not home.is_dir():
        raise ConfigError(f"cannot write {path}: there is no folder {home}")
    if not os.access(home if path.is_file() or not path.exists() else path, os.W_OK):
        raise ConfigError(f"cannot write {path}: no permission")
