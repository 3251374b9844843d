"""The routes. docs/console.md is the reference. Those that read the index run in threads."""

import sqlite3
from importlib.resources import files
from typing import Any, TypeVar

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp

from lkis_stream.console.answers import Answers, Click
from lkis_stream.console.following.follower import Follower
from lkis_stream.console.following.health import Notice
from lkis_stream.console.index import charts, weeks
from lkis_stream.console.now import now
from lkis_stream.console.views import incidents, streams
from lkis_stream.console.views.history_csv import history_csv
from lkis_stream.console.web import parameters
from lkis_stream.console.web.guard import Access, Guard
from lkis_stream.errors import ConfigError, LkisError
from lkis_stream.kafka.compacted import UNREADABLE
from lkis_stream.kafka.errors import BrokerError
from lkis_stream.names import quote
from lkis_stream.notify.notifier import Notifier
from lkis_stream.times import DAY

T = TypeVar("T")

_LARGEST_BODY = 32_768
_SESSION_SECONDS = int(30 * DAY)
_STREAM_INCIDENTS = 10


class _SignIn(msgspec.Struct):
    token: str


def build_app(follower: Follower, access: Access, notifier: Notifier | None = None) -> ASGIApp:
    api, registry = _Api(follower, access, notifier), CollectorRegistry()
    if notifier:
        registry.register(notifier)
    shell = files("lkis_stream.console").joinpath("assets/page.html").read_text(encoding="utf-8")

    def page(request: Request) -> Response:
        """It holds no data, and asks for the token where that is needed."""
        return HTMLResponse(shell, 200 if access.admits(request) else 401)

    routes = [
        *(Route(path, page) for path in ("/", "/incidents/{id:path}", "/streams", "/history", "/week")),
        Route("/api/now", api.now),
        Route("/api/incidents", api.incidents),
        Route("/api/incidents.csv", api.incidents_csv),
        Route("/api/incidents/{id:path}", api.incident),
        Route("/api/streams", api.streams),
        Route("/api/stream", api.stream),
        Route("/api/week", api.week),
        Route("/api/orders", api.give, methods=["POST"]),
        Route("/api/orders/{ids}", api.undo, methods=["DELETE"]),
        Route("/api/session", api.sign_in, methods=["POST"]),
        Route("/healthz", lambda _: PlainTextResponse("ok\n")),
        Route("/metrics", lambda _: Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)),
        Mount("/assets/report", StaticFiles(packages=[("lkis_stream.report", "assets")])),
        Mount("/assets", StaticFiles(packages=[("lkis_stream.console", "assets")])),
    ]
    handlers = dict.fromkeys((HTTPException, LkisError, sqlite3.Error), _explain)
    return Guard(Starlette(routes=routes, exception_handlers=handlers), access)


class _Api:
    def __init__(self, follower: Follower, access: Access, notifier: Notifier | None) -> None:
        self._follower, self._access, self._notifier = follower, access, notifier
        self._reading, self._answers = follower.index.reading, Answers(follower)

    def now(self, request: Request) -> Response:
        facts = now(self._follower)
        if self._notifier and (health := self._notifier.health()).ok:
            facts["notifications"] = health.sentence
        elif self._notifier:
            facts["notices"].append(Notice("failure", health.sentence)._asdict())
        return _json(facts | {"entries": []} if "brief" in request.query_params else facts)

    def incidents(self, request: Request) -> Response:
        query = request.query_params
        wanted = parameters.incident_filter(query), parameters.cursor(query), parameters.limit(query)
        with self._reading() as database:
            found, last = incidents.page(database, *wanted)
        return _json({"incidents": found, "next": parameters.cursor_text(last)})

    def incidents_csv(self, request: Request) -> Response:
        lines = history_csv(self._follower.index, parameters.incident_filter(request.query_params))
        return StreamingResponse(
            lines, 200, {"Content-Disposition": 'attachment; filename="incidents.csv"'}, "text/csv"
        )

    def incident(self, request: Request) -> Response:
        with self._reading() as database:
            if not (row := incidents.find(database, request.path_params["id"])):
                raise HTTPException(404, f"there is no incident {quote(request.path_params['id'])}")
            stream = streams.find(database, row["stream"])
            recent, group = streams.recent_of(database, stream), incidents.group_of(database, row)
            more = {
                "opening": msgspec.json.decode(row["opening"] or row["channels"]),
                "chart": charts.chart_of(database, row, recent.rows if recent else None),
                "group": group and group | {"orders": self._answers.of_group(database, group["incidents"])},
                "stream_now": streams.as_json(stream) if stream else None,
                "orders": self._answers.of_stream(row["stream"], stream),
            }
        return _json(incidents.as_json(row) | more)

    def streams(self, request: Request) -> Response:
        query = request.query_params
        search, state = query.get("search"), parameters.choice(query, "state", streams.STATES)
        offset, limit = parameters.whole_number(query, "offset", 0, 0, 10**9), parameters.limit(query)
        with self._reading() as database:
            counts, found = streams.counts(database, search), streams.page(database, search, state, offset, limit)
        return _json({"streams": found, "total": counts[state] if state else sum(counts.values()), "counts": counts})

    def stream(self, request: Request) -> Response:
        query = request.query_params
        name, wanted = query.get("name", ""), query.getlist("channel") if "channel" in query else None
        with self._reading() as database:
            if not (row := streams.find(database, name)):
                raise HTTPException(404, f"no daemon holds a stream {quote(name)}")
            latest, _ = incidents.page(database, incidents.Filter(name), None, _STREAM_INCIDENTS)
            details = streams.details(database, row, wanted)
        return _json(details | {"incidents": latest, "orders": self._answers.of_stream(name, row)})

    def week(self, request: Request) -> Response:
        moment = parameters.moment(request.query_params, "of")
        with self._reading() as database:
            week = weeks.latest_week(database, self._follower.clock()) if moment is None else weeks.week_of(moment)
            return _json(weeks.summary(database, week) | {"worst": incidents.worst_of_week(database, week)})

    async def give(self, request: Request) -> Response:
        given = await run_in_threadpool(self._answers.give, await _body(request, Click))
        return _json({"ids": [order.id for order in given]}, 201)

    def undo(self, request: Request) -> Response:
        self._answers.undo(set(request.path_params["ids"].split(",")))
        return _json({})

    async def sign_in(self, request: Request) -> Response:
        if not self._access.is_token((await _body(request, _SignIn)).token.strip()):
            raise HTTPException(401, "that is not this console's token")
        response, is_secure = _json({}), request.headers.get("origin", "").startswith("https:")
        cookie = self._access.cookie, self._access.session, _SESSION_SECONDS
        response.set_cookie(*cookie, secure=is_secure, httponly=True, samesite="lax")
        return response


async def _body(request: Request, kind: type[T]) -> T:
    body = b""
    async for piece in request.stream():
        if len(body := body + piece) > _LARGEST_BODY:
            raise HTTPException(413, f"a request may have {_LARGEST_BODY:,} bytes")
    try:
        return msgspec.json.decode(body, type=kind)
    except UNREADABLE as error:
        raise ConfigError(f"the request cannot be understood: {str(error)[:200]}") from None


def _json(content: Any, status: int = 200) -> Response:
    """NaN is written as null."""
    return Response(msgspec.json.encode(content), status, media_type="application/json")


def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code)
    if isinstance(error, sqlite3.Error):
        return _json({"error": f"the console's index cannot be read just now: {error}"}, 503)
    return _json({"error": str(error)}, 503 if isinstance(error, BrokerError) else 400)
