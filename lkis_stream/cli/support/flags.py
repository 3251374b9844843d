"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lkis_stream.errors import ConfigError
from lkis_stream.names import quote

if TYPE_CHECKING:
    from lkis_stream.detection.model import Model

BootstrapServers = Annotated[str | None, Option(metavar="HOST:PORT", help="Kafka brokers. Default: localhost:9092.")]
InputTopic = Annotated[str | None, Option(metavar="NAME", help="The input topic.")]
ServeConfigFile = Annotated[
    Path | None, Option("--config", metavar="FILE", help="The config of `serve`, for brokers, TLS, SASL and `input`.")
]
IncidentIds = Annotated[list[str], Argument(metavar="ID...", help="As alarms give them. The start of one is enough.")]
SeedFiles = Annotated[
    list[Path] | None, Option("--history", metavar="FILE", help="Older history for the learner to start from.")
]
Columns = Annotated[list[str] | None, Option(metavar="A,B", help="The channels. Default: all that hold numbers.")]


def _text(metavar: str, help: str) -> Any:
    return Annotated[str | None, Option(metavar=metavar, help=help)]


def _several(metavar: str, help: str) -> Any:
    return Annotated[list[str] | None, Option(metavar=metavar, help=help)]


_READING = {
    "columns": Columns,
    "ignore": _several("A,B", "Columns to leave out, by name or number."),
    "time_column": _text("NAME", "The time, or `none` for evenly spaced rows. Default: found."),
    "key_column": _several("A,B", "Splits a fleet's file into streams."),
    "name_column": _several("A,B", "In a file with one value a row: names its channel. Default: found."),
    "value_column": _text("NAME", "In such a file: holds the value."),
    "missing": _several("CODE", "Numbers that mean no value, such as -9999, or `none`. Default: found by train."),
    "label_column": _text("NAME", "Marks the rows of known incidents."),
    "time_unit": _text("UNIT", "Of numeric times: s, ms, us, ns, min, h, d or excel."),
    "date_order": _text("ORDER", "For dates such as 03/04/2024: dmy, mdy or ymd."),
    "decimal": _text("MARK", "The decimal mark: . or ,"),
    "separator": _text("CHAR", "Between fields: one character, tab or space."),
    "encoding": _text("NAME", "Such as cp1250 or shift_jis."),
    "header": Annotated[bool | None, Option("--header/--no-header", help="Whether the columns have names.")],
    "sheet": _text("NAME", "The sheet of a workbook."),
}


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's `reading` parameter by the flags for history files. It receives those that were given."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        command(reading=given(**{name: arguments.pop(name) for name in _READING}), **arguments)

    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _READING.items()
    ]
    wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return wrapper


def earlier_reading(model: "Model", key: str | None) -> dict[str, Any]:
    """How the model's history was read. With --key, the file is one stream whatever its columns are."""
    return {option: value for option, value in (model.reading or {}).items() if not (key and option == "key_column")}


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None and value != []}


def moment(text: str, flag: str, example: str = "2024-03-01T08:00, 1709280000 or 7d") -> float:
    from lkis_stream.times import parse_moment

    try:
        return parse_moment(text)
    except ValueError:
        raise ConfigError(f"{flag}: {quote(text)} is not a time; write it like {example}") from None
