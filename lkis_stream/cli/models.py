"""lkis-stream models"""

import sys
import time
from collections import Counter
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option, Typer

from lkis_stream.cli.support.console import check_output, say
from lkis_stream.cli.support.flags import BootstrapServers, ServeConfigFile
from lkis_stream.errors import ConfigError
from lkis_stream.names import listing, plural, quote

if TYPE_CHECKING:
    from lkis_stream.catalogue.catalogue import Catalogue
    from lkis_stream.catalogue.entries import Candidate

app = Typer(invoke_without_command=True, rich_markup_mode=None)

Topic = Annotated[str | None, Option(metavar="NAME", help="The input topic, if several have models.")]
Which = Annotated[
    str | None, Argument(help="A model's id, a family, or a stream. Not needed where there is only one family.")
]
_SHOWN_WAITING = 10


@app.callback()
def models(
    context: Context, topic: Topic = None, bootstrap_servers: BootstrapServers = None, config: ServeConfigFile = None
) -> None:
    """List the learner's models with their verdicts, or export, pin or roll back one."""
    context.obj = config, bootstrap_servers, topic
    if context.invoked_subcommand is None:
        show(context)


@app.command("list")
def show(
    context: Context, topic: Topic = None, bootstrap_servers: BootstrapServers = None, config: ServeConfigFile = None
) -> None:
    """Each family's models, newest first, and the streams that are still learning."""
    with _open(context, config, bootstrap_servers, topic) as catalogue:
        for line in [*_family_lines(catalogue), *_learner_lines(catalogue)]:
            say(line, sys.stdout)


@app.command()
def export(
    context: Context,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The model file to write.")],
    which: Which = None,
    topic: Topic = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Save a model as a file, for `inspect`, `detect` or `serve --model`."""
    check_output(output, [config] if config else [])
    with _open(context, config, bootstrap_servers, topic) as catalogue:
        candidate = _find(catalogue, which)
        catalogue.load(candidate).save(output)
    say(f"Saved model {candidate.model} to {output}.", sys.stdout)


@app.command()
def pin(
    context: Context,
    which: Which = None,
    topic: Topic = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Put a model in service, whatever its verdict, and train no other for its family until `unpin`."""
    with _open(context, config, bootstrap_servers, topic) as catalogue:
        candidate = _find(catalogue, which)
        catalogue.load(candidate)
        family = catalogue.families.get(candidate.family)
        listed = [("stream", family.stream, family.name)] if family and family.stream is not None else []
        catalogue.write([*listed, ("pin", candidate.family, candidate.model)])
    say(f"Model {candidate.model} serves {candidate.family} until it is unpinned.", sys.stdout)


@app.command()
def unpin(
    context: Context,
    which: Which = None,
    topic: Topic = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Go back to the family's latest accepted model, and let the learner replace it again."""
    with _open(context, config, bootstrap_servers, topic) as catalogue:
        family = _find(catalogue, which).family
        if family not in catalogue.pins:
            raise ConfigError(f"{family} is not pinned")
        catalogue.write([("pin", family, None)])
        say(_successor(catalogue, family), sys.stdout)


@app.command()
def rollback(
    context: Context,
    which: Which = None,
    topic: Topic = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Withdraw the model in service, so that the one before it serves. The learner goes on."""
    with _open(context, config, bootstrap_servers, topic) as catalogue:
        candidate = _find(catalogue, which)
        name, family = candidate.family, catalogue.families.get(candidate.family)
        choices = catalogue.choices(name)
        if name in catalogue.pins:
            raise ConfigError(f"{name} is pinned; pin another model, or unpin it first")
        if not choices or choices[0].model != candidate.model:
            raise ConfigError(f"model {candidate.model} is not in service; to go back to it, pin it")
        if len(choices) == 1 and not (family and catalogue.choices(family.kind or "")):
            raise ConfigError(f"{name} has no earlier model to go back to")
        catalogue.write([("withdrawn", str(candidate.model), time.time())])
        say(f"Model {candidate.model} is withdrawn. {_successor(catalogue, name)}", sys.stdout)


def _open(context: Context, *own: Path | str | None) -> "AbstractContextManager[Catalogue]":
    """The flags may stand before the subcommand or after it."""
    from lkis_stream.cli.support.topics import open_catalogue

    return open_catalogue(*(after or before for after, before in zip(own, context.obj, strict=True)))  # type: ignore[arg-type]


def _find(catalogue: "Catalogue", which: str | None) -> "Candidate":
    """A family or a stream stands for its model in service."""
    served = {name: choices[0] for name in catalogue.candidates if (choices := catalogue.choices(name))}
    if which is None:
        if len(served) != 1:
            raise ConfigError(
                f"name a model, a stream or one of {listing(sorted(served))}" if served else "there is no model yet"
            )
        return next(iter(served.values()))
    if family := catalogue.families.get(catalogue.members.get(which, which)):
        if found := served.get(family.name) or served.get(family.kind or ""):
            return found
        raise ConfigError(f"{quote(which)} has no model yet")
    candidates = (each for own in catalogue.candidates.values() for each in own)
    matching = {
        (each.family, each.model): each for each in candidates if which and (each.model or "").startswith(which)
    }
    if len(matching) != 1:
        problem = "several models begin with" if matching else "there is no model, family or stream"
        raise ConfigError(f"{problem} {quote(which)}; `lkis-stream models` lists them")
    return next(iter(matching.values()))


def _successor(catalogue: "Catalogue", family: str) -> str:
    choices = catalogue.choices(family)
    return f"Model {choices[0].model} serves {family}." if choices else f"{family} has no model of its own now."


def _family_lines(catalogue: "Catalogue") -> list[str]:
    from lkis_stream.times import format_time

    lines, sizes = [], Counter(catalogue.members.values())
    for name, family in sorted(catalogue.families.items()):
        serves = plural(sizes[name], "stream") if family.stream is None else f"{family.stream!r}, of {family.kind}"
        lines.append(f"{name}: {serves}; {family.description}")
        serving = catalogue.choices(name)[:1]
        for each in catalogue.candidates.get(name, [])[::-1]:
            state = "rolled back" if each.model in catalogue.withdrawn else "replaced" if each.accepted else "rejected"
            if each in serving:
                state = "pinned" if name in catalogue.pins else "in service"
            when = format_time(round(each.created))
            lines += [
                f"  {each.model or '-':12}  {state:11}  {when}  {each.reason}, {plural(each.rows, 'row')}",
                f"      {each.verdict}",
            ]
    return lines or ["There are no models yet."]


def _learner_lines(catalogue: "Catalogue") -> list[str]:
    from lkis_stream.times import format_duration

    if (status := catalogue.status) is None:
        return ["No learner has reported yet."]
    lines = [f"A learner reported {format_duration(max(round(time.time() - status.time), 1))} ago."]
    if count := sum(status.learning.values()):
        lines.append(f"Still learning: {plural(count, 'stream')}.")
    lines += [f"No model for {cause.whose}: {cause.advice}." for cause in status.causes]
    for each in [each for each in status.waiting if each.seconds_left is not None][:_SHOWN_WAITING]:
        when = f"about {format_duration(each.seconds_left)}" if each.seconds_left else "none; it is being trained"
        lines.append(f"  {each.stream!r}: time left: {when}")
    return lines
