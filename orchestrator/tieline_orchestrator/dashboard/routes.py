"""The dashboard's HTTP routes. All are read-only, and a browser pulls at its own pace, so nothing queues for it."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256

from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from tieline_orchestrator.dashboard.atlas import Json
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.metrics import exposition
from tieline_orchestrator.dashboard.page import LIVE_SCRIPTS, compact_json, live_page, page_script

_SHARED_SECONDS = 0.1
_NO_STORE = {"Cache-Control": "no-store"}


def _json(text: str) -> Response:
    return Response(text, media_type="application/json", headers=_NO_STORE)


class _Shared:
    """Browsers that ask at about the same time share the work."""

    def __init__(self, make: Callable[[], Json]) -> None:
        self._make, self._lock, self._text, self._made_at = make, threading.Lock(), "", -_SHARED_SECONDS

    def response(self) -> Response:
        with self._lock:
            if time.monotonic() - self._made_at >= _SHARED_SECONDS:
                self._text = compact_json(self._make())
                self._made_at = time.monotonic()
            return _json(self._text)


class _Routes:
    def __init__(self, board: Board, drawing: Json, title: str) -> None:
        self._board, self._page = board, live_page(title)
        self._grid_id = sha256(json.dumps(drawing).encode()).hexdigest()[:16]
        self._grid = compact_json(drawing | {"grid_id": self._grid_id})
        self._position = {label: bus for bus, label in enumerate(board.atlas.labels)}
        self._state, self._tables = _Shared(lambda: board.state() | {"grid_id": self._grid_id}), _Shared(board.tables)
        self._script = cache(lambda name: page_script(name).encode())

    async def page(self, _: Request) -> Response:
        return HTMLResponse(self._page, headers=_NO_STORE)

    async def health(self, _: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def grid(self, _: Request) -> Response:
        return _json(self._grid)

    def script(self, request: Request) -> Response:
        if (name := request.path_params["name"]) not in LIVE_SCRIPTS:
            return PlainTextResponse("Not Found", 404)
        return Response(self._script(name), media_type="text/javascript")

    def state(self, _: Request) -> Response:
        return self._state.response()

    def tables(self, _: Request) -> Response:
        return self._tables.response()

    def metrics(self, _: Request) -> Response:
        return PlainTextResponse(exposition(self._board.state()), media_type="text/plain; version=0.0.4")

    def history(self, request: Request) -> Response:
        if (label := request.query_params.get("bus", "")) not in self._position:
            return PlainTextResponse(f"The grid has no bus {label!r}. Ask for /api/history?bus=LABEL.\n", 404)
        return _json(compact_json(self._board.history(self._position[label])))


def application(board: Board, drawing: Json, title: str, hosts: Sequence[str]) -> Starlette:
    """The page and its data, for requests that are addressed to one of `hosts`."""
    routes = _Routes(board, drawing, title)
    return Starlette(
        routes=[
            Route("/", routes.page),
            Route("/static/{name}", routes.script),
            Route("/healthz", routes.health),
            Route("/metrics", routes.metrics),
            Route("/api/grid", routes.grid),
            Route("/api/state", routes.state),
            Route("/api/tables", routes.tables),
            Route("/api/history", routes.history),
        ],
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=hosts, www_redirect=False)],
    )
