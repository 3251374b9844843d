"""The lkis-stream command."""

import re
import sys
from importlib import import_module

import typer

from lkis_stream import __version__
from lkis_stream.errors import LkisError

# Each names a module of this package that holds a function of the same name.
COMMANDS = (
    *("demo", "train", "inspect", "detect", "serve", "learn", "console", "status"),
    *("dismiss", "confirm", "missed", "mute", "accept", "undo"),
    *("replay", "record"),
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lkis-stream {__version__}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version and exit."),
) -> None:
    """Learn what normal looks like from history, then raise alarms on files or Kafka streams."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"lkis_stream.cli.{name}"), name))
    app.command("notify-test")(import_module("lkis_stream.cli.notify_test").notify_test)
    app.add_typer(import_module("lkis_stream.cli.models").app, name="models")
    return app


def main() -> None:
    try:
        build_app()(prog_name="lkis-stream")
    except (LkisError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
    except (MemoryError, RuntimeError) as error:
        # torch reports it as a RuntimeError, and so does Python when there is no room for a thread's stack.
        if isinstance(error, RuntimeError) and not re.search(
            "allocate memory|out of memory|start new thread", str(error)
        ):
            raise
        print("error: out of memory; use a shorter history or fewer --columns, or allow more", file=sys.stderr)
        sys.exit(1)
