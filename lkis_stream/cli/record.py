"""lkis-stream record"""

import math
import time
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lkis_stream.cli.support.console import check_output, progress_bar, say, say_section, warn
from lkis_stream.cli.support.flags import BootstrapServers, Columns, ServeConfigFile, moment
from lkis_stream.errors import ConfigError, DataError
from lkis_stream.names import default_names, listing, plural

if TYPE_CHECKING:
    from lkis_stream.kafka.recording import RecordingCounts
    from lkis_stream.service.config import ServeConfig


def record(
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help=".csv, .csv.gz or .parquet; - is stdout.")],
    topic: Annotated[str | None, Option(metavar="NAME", help="Default: the input topic of `serve`.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="A date, an epoch time, or an age such as 7d.")
    ] = None,
    stop: Annotated[str | None, Option("--to", metavar="TIME", help="The first time to leave out.")] = None,
    key: Annotated[str | None, Option("--key", metavar="KEY", help="Save only this stream.")] = None,
    columns: Columns = None,
    prometheus: Annotated[str | None, Option(metavar="URL", help="Read this server instead of a topic.")] = None,
    query: Annotated[
        list[str] | None, Option(metavar="EXPR", help="What to ask it, as EXPR or NAME=EXPR. Repeatable.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="DURATION", help="Between its points. Default: as they were scraped.")
    ] = None,
    bootstrap_servers: BootstrapServers = None,
    config: ServeConfigFile = None,
    token_file: Annotated[Path | None, Option(metavar="FILE", help="Holds a bearer token for Prometheus.")] = None,
    tenant: Annotated[str | None, Option(metavar="NAME", help="For Mimir or Cortex, as X-Scope-OrgID.")] = None,
) -> None:
    """Save what a Kafka topic or Prometheus holds to a file for training. No consumer group is touched."""
    from lkis_stream.formats.history.writer import check_suffix
    from lkis_stream.formats.series import split_names
    from lkis_stream.formats.web import access_headers
    from lkis_stream.service.config import load_client_config

    first = -math.inf if start is None else moment(start, "--from")
    last = math.inf if stop is None else moment(stop, "--to")
    if last <= first:
        raise ConfigError("--to must be later than --from")
    check_suffix(output)
    check_output(output, [config] if config else [])
    settings = load_client_config(config, {"kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic})
    channels = list(dict.fromkeys(name for names in columns or () for name in split_names(names)))
    if prometheus is None and (query or step):
        raise ConfigError("--query and --step are for --prometheus URL")
    if prometheus is None and (token_file or tenant):
        raise ConfigError("--token-file and --tenant are for --prometheus URL")
    if prometheus is None:
        _from_topic(output, settings, (first, last), key, channels)
    elif topic or bootstrap_servers:
        raise ConfigError("--prometheus is read instead of a topic; leave out --topic and --bootstrap-servers")
    elif not (query and start):
        raise ConfigError("--prometheus needs --query and --from, as in --query node_load1 --from 28d")
    else:
        span, headers = (first, min(last, time.time())), access_headers(token_file, tenant)
        _from_prometheus(output, settings, span, key, channels, prometheus, query, step, headers)


def _from_topic(
    output: Path, settings: "ServeConfig", span: tuple[float, float], key: str | None, channels: list[str]
) -> None:
    from lkis_stream.formats.csv_output import open_output
    from lkis_stream.formats.history.writer import HistoryWriter
    from lkis_stream.formats.records import Decoder
    from lkis_stream.formats.records.survey import Survey
    from lkis_stream.kafka import connect
    from lkis_stream.kafka.recording import Recording

    topic, client = settings.topics.input, connect(settings.kafka)
    with closing(client.admin()) as admin:
        partitions = admin.partition_counts([topic]).get(topic)
    if partitions is None:
        raise ConfigError(f"there is no topic {topic!r}")

    with closing(client.reader(topic)) as reader:
        recording, survey = Recording(reader, partitions, *span, settings.input), Survey(settings.input)
        # Given the channels, a first look is enough to tell which of them hold words.
        for batch in islice(recording.batches(), 1 if channels else None):
            survey.add(batch.values, batch.keys)
        if not channels:
            channels = survey.channels()
            warn(survey.warnings())
            if channels and not survey.has_times:
                warn(["the records hold no time, so Kafka's is saved; if it is uneven, train with --time-column none"])
        decoder = Decoder(channels or default_names(1), settings.input, survey.statuses(channels))
        writer = HistoryWriter(
            decoder.channels, recording.samples(decoder, key), decoder.status_columns, recording.words
        )
    with closing(writer):
        tally = recording.tally
        warn(_warnings(tally))
        if not tally.samples:
            why = f"; {plural(tally.outside, 'sample')} lie outside the range" if tally.outside else ""
            why += (
                f"; {plural(tally.skipped, 'record')} have none of the channels or fail input.where"
                if tally.skipped
                else ""
            )
            raise DataError(f"topic {topic!r} has no samples to save{f' for the key {key!r}' if key else ''}{why}")
        with open_output(output) as file:
            writer.write(file, output.suffix, by_time=bool(tally.spread))
    _say_saved(output, tally.samples, len(tally.partitions), channels)
    if tally.tombstones:
        say(f"  tombstones skipped: {tally.tombstones:,}")
    if tally.skipped:
        say(f"  records skipped, with none of the channels or filtered out: {tally.skipped:,}")


def _from_prometheus(
    output: Path,
    settings: "ServeConfig",
    span: tuple[float, float],
    key: str | None,
    channels: list[str],
    url: str,
    queries: list[str],
    step: str | None,
    headers: dict[str, str],
) -> None:
    from lkis_stream.formats.csv_output import open_output
    from lkis_stream.formats.history.prometheus import fetch_history
    from lkis_stream.formats.history.writer import HistoryWriter
    from lkis_stream.times import parse_duration

    seconds = parse_duration(step or "")
    if step and not (seconds and seconds >= 0.001):
        raise ConfigError(f"--step: {step!r} is not a duration; write it like 15s or 1min")
    with progress_bar("asking Prometheus") as progress:
        history = fetch_history(
            url, queries, span, seconds, settings.input, channels, progress, headers, lambda line: warn([line])
        )
    rows = history.read_all()
    if key is not None:
        if key not in history.streams:
            raise DataError(f"there is no stream {key!r}; there are {listing(history.streams)}")
        rows = rows[rows.streams == history.streams.index(key)]
    warn(history.oddities())
    block = [history.streams[stream] for stream in rows.streams.tolist()], rows.times, rows.values
    with closing(HistoryWriter(history.channels, [block])) as writer, open_output(output) as file:
        writer.write(file, output.suffix, by_time=False)
    _say_saved(output, len(rows), 1 if key else len(history.streams), list(history.channels))


def _say_saved(output: Path, samples: int, streams: int, channels: list[str]) -> None:
    title = f"Saved {plural(samples, 'sample')} of {plural(streams, 'stream')} to {output}."
    say_section(title, [f"channels: {listing(channels)}"])


def _warnings(tally: "RecordingCounts") -> list[str]:
    from lkis_stream.preparation.open_row import LATE, OTHER_SERIES

    lines = [
        f"{plural(count, 'record')} skipped as {reason} (first: {tally.examples[reason]})"
        for reason, count in tally.rejects.most_common()
    ]
    if late := tally.fates[LATE]:
        lines.append(f"{plural(late, 'sample')} came after their stream had moved on, and are left out as in `serve`")
    if shared := tally.fates[OTHER_SERIES]:
        lines.append(f"{plural(shared, 'sample')} are left out, as another series feeds their channel; see --columns")
    if tally.spread:
        lines.append(
            f"these streams arrive on several partitions: {listing(sorted(tally.spread))}. The file is sorted by time, "
            "but `serve` cannot keep their order: give each stream's records one key"
        )
    return lines
