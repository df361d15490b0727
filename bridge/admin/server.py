"""Serves the admin port. All of it is read-only."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from bridge import metrics
from bridge.admin.status import Status

_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@asynccontextmanager
async def serve(listening: socket.socket, status: Status) -> AsyncIterator[None]:
    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(request: web.Request) -> web.Response:
        reason = status.unready
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    async def report(request: web.Request) -> web.Response:
        return web.json_response(status.report(), headers=_HEADERS)

    async def measurements(request: web.Request) -> web.Response:
        status.refresh_gauges()
        return web.Response(
            body=generate_latest(metrics.REGISTRY), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    application = web.Application()
    handlers: dict[str, Handler] = {
        "/healthz": healthz,
        "/readyz": readyz,
        "/status": report,
        "/metrics": measurements,
    }
    handlers |= {path: _asset(*asset) for path, asset in _ASSETS.items()}
    application.add_routes([web.get(path, handler) for path, handler in handlers.items()])
    async with running(application, listening):
        yield


@asynccontextmanager
async def running(application: web.Application, listening: socket.socket) -> AsyncIterator[None]:
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.2, keepalive_timeout=75)
    await runner.setup()
    await web.SockSite(runner, listening).start()
    try:
        yield
    finally:
        await runner.cleanup()


def _asset(name: str, media_type: str) -> Handler:
    text = (files("bridge.admin") / "page" / name).read_text("utf-8")

    async def handle(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=media_type, headers=_HEADERS)

    return handle
