"""Recognises samples whose fields say which series they belong to: Telegraf's, and a name beside a value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lkis_stream.formats.input_settings import NO_QUALITY, InputSettings
from lkis_stream.formats.long_layouts import LABEL_SETS, Layout, likeliest
from lkis_stream.formats.paths import Fields, Path, dotted, tag_paths
from lkis_stream.formats.records.points import Point
from lkis_stream.formats.series import Labels, Series, names_a_source


@dataclass(frozen=True)
class LongForm:
    names: tuple[Path, ...]
    values: tuple[Path, ...]  # one, or all of a Telegraf metric's fields
    labels: tuple[Path, ...]
    quality: Path | None = None
    is_telegraf: bool = False
    needs_name: bool = False  # as in Prometheus and OTLP, where even a lone series is known by it

    @property
    def identity(self) -> tuple[Path, ...]:
        return *self.names, *self.labels

    def source(self, fields: Fields) -> tuple[str, Labels]:
        """The name, which is empty if the sample gives none, and the labels."""
        name = ".".join(str(part) for path in self.names if _is_name(part := fields[path]))
        return name, tuple((str(path[-1]), str(fields[path])) for path in self.labels if fields[path] is not None)

    def series(self, name: str, labels: Labels, value: Path, point: Point | None = None) -> Series:
        if self.is_telegraf:
            return Series(f"{name}.{dotted(value[1:])}", labels, dotted(value[1:]))
        return Series(name, labels, "" if self.needs_name else dotted(value), point.marks if point else ())


def _is_name(part: object) -> bool:
    return isinstance(part, str | int) and not isinstance(part, bool) and part != ""


def find_long_form(
    paths: Sequence[Path],
    layout: Layout,
    settings: InputSettings,
    configured: Callable[[str], Path | None],
    is_telegraf: bool,
) -> LongForm | None:
    if is_telegraf and not (settings.name or settings.value):
        fields = tuple(path for path in paths if path[0] == "fields" and len(path) > 1)
        return LongForm((("name",),), fields, tuple(tag_paths(paths)), is_telegraf=True)
    value = configured(settings.value) if settings.value else likeliest(paths, layout.values)
    if value is None:
        return None
    beside = [path for path in paths if path != value and value[: len(path) - 1] == path[:-1]]
    names = [configured(name) for name in settings.names] or [likeliest(beside, layout.names)]
    if None in names:
        return None
    quality = likeliest(beside, layout.qualities)
    if settings.quality:
        quality = None if settings.quality == NO_QUALITY else configured(settings.quality)
    labels: list[Path] = [path for path in paths if len(path) == 2 and path[0] in LABEL_SETS and path[1] != "__name__"]
    labels += [path for path in beside if path not in labels and names_a_source(str(path[-1]))]
    return LongForm(
        tuple(filter(None, names)),
        (value,),
        tuple(sorted((path for path in labels if path not in (*names, value, quality)), key=dotted)),
        quality,
        needs_name=bool(settings.name) or any(path[0] == "labels" for path in paths) or ("timestamp_ns",) in paths,
    )
