"""Slack, Teams, mail, PagerDuty, webhooks and Apprise's other services."""

import logging
import re
from urllib.parse import quote, urlencode

from apprise import Apprise, AppriseAsset, NotifyFormat, NotifyType

from lkis_stream.errors import ConfigError
from lkis_stream.names import tidy
from lkis_stream.notify.messages import Message, Outcome
from lkis_stream.notify.receiver import Receiver, Undelivered

_TYPES: dict[Outcome, NotifyType] = {
    "firing": NotifyType.FAILURE,
    "recovered": NotifyType.SUCCESS,
    "handled": NotifyType.INFO,
    "unresolved": NotifyType.WARNING,
}
_WEBHOOKS = ("json", "jsons", "form", "forms")
_WITHOUT_MARKUP = (*_WEBHOOKS, "xml", "xmls", "mailto", "mailtos", "pagerduty")
_WEBHOOK_HINT = "write a webhook as json://HOST/PATH, or as jsons://HOST/PATH for TLS"
_LONGEST_TITLE = 150
_MOST_IDS = 1000
_TIMEOUT = 60.0

_REORDERING = re.compile("[\u202a-\u202e\u2066-\u2069]")
_MARKUP = re.compile(r"[<>*`~\[\]@|]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|^#|&(?=#?\w+;)|\\(?=\W)")


def _inert(text: str) -> str:
    """Apprise escapes neither every title nor every chat's markup, so such signs become their wide forms.

    >>> _inert("<!channel> *@all* _a_ disk_io")
    '＜!channel＞ ＊＠all＊ ＿a＿ disk_io'
    """
    return _MARKUP.sub(lambda sign: chr(ord(sign[0]) + 0xFEE0), text)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: max(most - 1, 0)] + "…"


def _load(url: str) -> Apprise:
    """Empty if the URL is of no use. `add` alone would take a comma in it for the start of another."""
    # With Apprise's own masks, messages would show pictures from its site.
    asset = AppriseAsset(app_id="lkis-stream", app_desc="lkis-stream", image_url_mask="", image_url_logo="")
    return Apprise(Apprise.instantiate(url, asset), asset)


class AppriseReceiver(Receiver):
    def __init__(self, url: str, place: str, number: int) -> None:
        """`place` says where the URL was configured."""
        for library in map(logging.getLogger, ("apprise", "urllib3", "requests_oauthlib")):  # they log URLs
            library.propagate = False
            library.handlers = library.handlers or [logging.NullHandler()]
        logging.getLogger("apprise").setLevel(logging.DEBUG)  # for the result of a call, to learn why it failed
        self._apprise = _load(url)
        if not (service := next(iter(self._apprise), None)):
            hint = _WEBHOOK_HINT if url.startswith("http") else "see https://appriseit.com/services"
            raise ConfigError(f"{place} is not a URL that Apprise can use; {hint}")
        self._scheme, self._room = url.partition("://")[0].lower(), service.body_maxlen
        # Apprise would escape the link along with all other text, for Teams and others that take only Markdown.
        self._is_markdown = service.notify_format == NotifyFormat.MARKDOWN and self._scheme not in _WITHOUT_MARKUP
        super().__init__(f"{service.service_name} (URL {number})", url)

    def send(self, message: Message, is_reminder: bool = False) -> None:
        title = _cut(self._text(message.title), _LONGEST_TITLE)
        form, newline = ("markdown", "\n\n") if self._is_markdown else ("text", "\n")
        link = f"[Open the console]({message.link})" if self._is_markdown else message.link
        ending = f"{newline}{link}{newline}id: {message.id}"
        # Some services get the title as a part of the body, and escaping makes both longer.
        room = int(0.9 * self._room) - len(title) - len(ending)
        body = _cut(newline.join(map(self._text, message.lines)), room) + ending
        result = self._sender(message).notify(
            body, title, _TYPES[message.outcome], body_format=form, timeout=_TIMEOUT, log_level=logging.DEBUG
        )
        if not result:
            said = (entry.message for entry in result.logs() if message.id not in entry.message)  # not our own text
            raise Undelivered.after("\n".join(said))

    def _text(self, text: str) -> str:
        text = _REORDERING.sub("", tidy(text))
        return text if self._scheme in _WITHOUT_MARKUP else _inert(text)

    def _sender(self, message: Message) -> Apprise:
        """Apprise takes what differs from message to message as part of the URL."""
        if self._scheme == "pagerduty":
            # What is unresolved is added to the alert, which stays open until a person has looked.
            action = "resolve" if message.outcome in ("recovered", "handled") else "trigger"
            extras = {"action": action, "dedup": message.id, "click": message.link}
        elif self._scheme in _WEBHOOKS:
            extras = {
                ":id": message.id,
                ":status": "firing" if message.outcome == "firing" else "resolved",
                ":resolution": ",".join(message.resolutions),
                ":incidents": ",".join(each.firing.id for each in message.incidents[:_MOST_IDS]),
                ":link": message.link,
            }
        else:
            return self._apprise  # which remembers how fast its service may be called
        query = urlencode({name: value for name, value in extras.items() if value}, safe=":", quote_via=quote)
        return _load(f"{self._address}{'&' if '?' in self._address else '?'}{query}")
