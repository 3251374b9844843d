"""lkis-stream learn"""

from pathlib import Path
from typing import Annotated

from typer import Option

from lkis_stream.cli.support.child import ChildFlag, run_beside_daemon
from lkis_stream.cli.support.flags import BootstrapServers, InputTopic, SeedFiles, ServeConfigFile


def learn(
    config: ServeConfigFile = None,
    bootstrap_servers: BootstrapServers = None,
    topic: InputTopic = None,
    history: SeedFiles = None,
    model: Annotated[Path | None, Option(help="The model file or folder in service, for candidates to beat.")] = None,
    child: ChildFlag = False,
) -> None:
    """Learn models from a topic, keep them current, and publish them for daemons that have topics.models set."""
    run_beside_daemon(child)  # whatever it has published is whole, and the rest it reads again

    from lkis_stream.learning.requirements import check_requirements
    from lkis_stream.service.config import load_client_config
    from lkis_stream.service.monitoring.logs import configure_logging

    flags = {"model": model, "kafka.bootstrap_servers": bootstrap_servers, "topics.input": topic}
    settings = load_client_config(config, flags | {"learn.history": history or None})
    configure_logging(settings.log)
    check_requirements(settings)

    from lkis_stream.learning.process import run

    run(settings)
