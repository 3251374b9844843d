"""lkis-stream record"""

import math
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lkis_stream.cli.support.console import check_output, say, say_section, warn
from lkis_stream.cli.support.flags import BootstrapServers, Columns, ServeConfigFile
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.names import default_names, listing, plural

if TYPE_CHECKING:
    from lkis_stream.kafka.recording import RecordingCounts


def record(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help=".csv, .csv.gz or .parquet; - is stdout.")],
    topic: Annotated[str | None, Option(metavar="NAME", help="Default: the input topic of `serve`.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="A date, an epoch time, or an age such as 7d.")
    ] = None,
    stop: Annotated[str | None, Option("--to", metavar="TIME", help="The first time to leave out.")] = None,
    key: Annotated[str | None, Option("--key", metavar="KEY", help="Save only this stream.")] = None,
    columns: Columns = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
) -> None:
    """Save what a Kafka topic holds to a file for training. No consumer group is touched."""
    from lkis_stream.formats.csv_output import open_output
    from lkis_stream.formats.history.writer import HistoryWriter, check_suffix
    from lkis_stream.formats.records import Decoder
    from lkis_stream.formats.records.survey import Survey
    from lkis_stream.kafka import connect
    from lkis_stream.kafka.recording import Recording
    from lkis_stream.service.config import load_client_config

    first, last = _moment(start, "--from", -math.inf), _moment(stop, "--to", math.inf)
    if last <= first:
        raise ConfigError("--to must be later than --from")
    check_suffix(output)
    check_output(output, [config] if config else [])
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic})
    topic, client = settings.topics.input, connect(settings.kafka)
    with closing(client.admin()) as admin:
        partitions = admin.partition_counts([topic]).get(topic)
    if partitions is None:
        raise ConfigError(f"there is no topic {topic!r}")

    with closing(client.reader(topic)) as reader:
        recording = Recording(reader, partitions, first, last)
        channels = list(dict.fromkeys(name.strip() for names in columns or () for name in names.split(",")))
        if not channels:
            survey = Survey(settings.input)
            for batch in recording.batches():
                survey.add(batch.values)
            channels = survey.channels()
            if channels and not survey.has_times:
                warn(["the records hold no time, so Kafka's is saved; if it is uneven, train with --time-column none"])
        decoder = Decoder(channels or default_names(1), settings.input)
        writer = HistoryWriter(decoder.channels, recording.samples(decoder, key))
    with closing(writer):
        tally = recording.tally
        warn(_warnings(tally))
        if not tally.samples:
            outside = f"; {plural(tally.outside, 'sample')} lie outside the range" if tally.outside else ""
            raise DataError(f"topic {topic!r} has no samples to save{f' for the key {key!r}' if key else ''}{outside}")
        with open_output(output) as file:
            writer.write(file, output.suffix, by_time=bool(tally.spread))
    streams = plural(len(tally.partitions), "stream")
    say_section(
        f"Saved {plural(tally.samples, 'sample')} of {streams} to {output}.", [f"channels: {listing(channels)}"]
    )
    if tally.tombstones:
        say(f"  tombstones skipped: {tally.tombstones:,}")


def _moment(text: str | None, flag: str, default: float) -> float:
    from lkis_stream.times import parse_moment

    try:
        return default if text is None else parse_moment(text)
    except ValueError:
        raise ConfigError(f"{flag}: {text!r} is not a time; write it like 2024-03-01T08:00, 1709280000 or 7d") from None


def _warnings(tally: "RecordingCounts") -> list[str]:
    lines = [
        f"{plural(count, 'record')} skipped as {reason} (first: {tally.examples[reason]})"
        for reason, count in tally.rejects.most_common()
    ]
    if tally.spread:
        lines.append(
            f"these streams arrive on several partitions: {listing(sorted(tally.spread))}. The file is sorted by time, "
            "but `serve` cannot keep their order: give each stream's records one key"
        )
    return lines
