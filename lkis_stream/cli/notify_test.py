"""lkis-stream notify-test"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from lkis_stream.cli.support.console import say
from lkis_stream.errors import LkisError
from lkis_stream.names import plural


def notify_test(
    config: Annotated[Path | None, Option(help="The config of `serve`, with `notify`.", metavar="FILE")] = None,
) -> None:
    """Send a test message to every receiver of notifications. It needs no broker."""
    from lkis_stream.notify.courier import try_to_send
    from lkis_stream.notify.messages import trial_message
    from lkis_stream.notify.receivers import receivers_of
    from lkis_stream.service.config import load_client_config

    settings = load_client_config(config)
    message, failures = trial_message(settings.console.link), 0
    for receiver in receivers_of(settings.notify):
        problem = try_to_send(receiver, message)
        failures += problem is not None
        say(f"{receiver.name}: {f'not sent, as {problem}' if problem else 'sent'}", sys.stdout)
    if failures:
        raise LkisError(f"{plural(failures, 'receiver')} did not take the message")
