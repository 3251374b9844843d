"""What a daemon checks before it starts a console, whose own refusal would only have it started again and again."""

from lkis_stream.console.web.guard import read_token
from lkis_stream.service.config import ServeConfig


def check_console(config: ServeConfig) -> None:
    read_token(config.console)
    if config.notify.enabled:
        # Only now, as the daemon would hold Apprise in its memory for nothing.
        from lkis_stream.notify.notifier import ledger_topic
        from lkis_stream.notify.receivers import receivers_of

        ledger_topic(config)
        receivers_of(config.notify)
