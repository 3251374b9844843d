"""lkis-stream detect"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from lkis_stream.cli.support.console import check_output, say, say_section, warn
from lkis_stream.cli.support.flags import earlier_reading, with_reading_flags


@with_reading_flags
def detect(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a folder of models.")],
    data: Annotated[str, Argument(metavar="DATA", help="A history file; - is stdin.")],
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="The CSV. Default: stdout.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Also write an HTML report.")] = None,
    horizon: Annotated[int, Option(min=0, max=1000, metavar="N", help="Add forecasts for N steps to the CSV.")] = 0,
    key: Annotated[
        str | None, Option("--key", metavar="KEY", help="The stream that a file without keys holds: picks its model.")
    ] = None,
    feedback: Annotated[
        bool, Option("--feedback", help="Let an operator answer from the labels, after each incident or fault.")
    ] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score a file as the daemon would, write the scores as CSV, and list the incidents."""
    from lkis_stream.errors import ConfigError
    from lkis_stream.formats.config_file import validate
    from lkis_stream.formats.csv_output import CsvWriter, open_output
    from lkis_stream.formats.history import ReadOptions, open_history
    from lkis_stream.pipeline.backtest import Backtest
    from lkis_stream.pipeline.routing import load_router

    options = validate(ReadOptions, reading, "command line")
    check_output(output, [model, data])
    check_output(report, [model, data, *([output] if output else [])])
    router = load_router(model, horizon)
    # Models with different channels each pick theirs from all that the file has.
    channels = router.any().model.channels if len(router.channel_sets) == 1 else None
    earlier = earlier_reading(router.any().model, key)
    with open_history(data, options, channels, router.statuses(), earlier) as history:
        say_section(history.name, history.description())
        if router.any().model.period and not history.has_times and options.time_column is None:
            warn(["the model was trained with times and this file has none, so no calendar is used; see --time-column"])
        if model.is_dir() and not (history.has_keys or key):
            raise ConfigError(f"{model} holds a model for each key; pass --key-column, or --key for a single stream")
        if key and history.has_keys:
            raise ConfigError("--key names one stream, but the file has a key column; leave one of them out")
        if feedback and not history.label_column:
            raise ConfigError(f"--feedback needs labels, and {history.name} has none; name them with --label-column")
        backtest = Backtest(router, history, key, with_report=report is not None, with_feedback=feedback)
        with open_output(output) as file:
            backtest.run(CsvWriter(file))
    for line in backtest.findings.summary():
        say(line)
    warn([*history.oddities(), *backtest.findings.warnings()])
    for page in backtest.write_reports(report) if report else ():
        say(f"Wrote the report {page}.")
