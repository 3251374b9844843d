"""Where a field stands in a sample."""

import re
from collections.abc import Iterable
from typing import Any

Path = tuple[str | int, ...]
Fields = dict[Path, Any]


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


def column_name(path: Path) -> str:
    """What a field is called in a file, such that a model trained on that file finds it in records again."""
    return dotted(path[1:] if len(path) > 1 and path[0] in ("fields", "tags") else path)


def tag_paths(paths: Iterable[Path]) -> list[Path]:
    """A Telegraf metric's tags. After its name, they name the stream of a record that has no key."""
    return sorted((path for path in paths if path[0] == "tags" and len(path) == 2), key=dotted)


def configured_path(setting: str) -> str:
    """A path from the configuration in dotted form.

    >>> configured_path("$.readings[0]")
    'readings.0'
    """
    return re.sub(r"\[(\d+)\]", r".\1", setting.strip().removeprefix("$."))
