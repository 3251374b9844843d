"""The receivers that a configuration names."""

from lkis_stream.errors import ConfigError
from lkis_stream.formats.web import read_secret
from lkis_stream.notify.alertmanager import AlertmanagerReceiver
from lkis_stream.notify.by_apprise import AppriseReceiver
from lkis_stream.notify.receiver import Receiver
from lkis_stream.service.notify_settings import NotifySettings


def receivers_of(settings: NotifySettings) -> list[Receiver]:
    """Nothing is sent. An error names the place of a bad address, and never the address."""
    places = {url.get_secret_value().strip(): f"entry {n} of notify.urls" for n, url in enumerate(settings.urls, 1)}
    if settings.urls_file:
        lines = read_secret(settings.urls_file, "notify.urls_file").removeprefix("\ufeff").splitlines()
        for number, line in enumerate(map(str.strip, lines), 1):
            if line and not line.startswith("#"):
                places.setdefault(line, f"line {number} of {settings.urls_file}")
    members = dict.fromkeys(url.get_secret_value() for url in settings.alertmanager)
    receivers: list[Receiver] = [AppriseReceiver(url, places[url], n) for n, url in enumerate(places, 1)]
    receivers += [AlertmanagerReceiver(url, number) for number, url in enumerate(members, 1)]
    if not receivers:
        raise ConfigError(
            "there is nobody to notify: give a URL in notify.urls, notify.urls_file or notify.alertmanager"
        )
    return receivers
