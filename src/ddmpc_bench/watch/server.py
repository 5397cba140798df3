"""Serves the page and its data. It changes nothing, and answers no other site's page."""

import ipaddress
import json
import socket
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import urlsplit

__all__ = ["PageServer"]


class PageServer(ThreadingHTTPServer):
    """Serves on a socket that listens already, at the address `host`."""

    def __init__(
        self, listener: socket.socket, host: str, page: str, data: Callable[[], dict[str, Any]]
    ) -> None:
        super().__init__(listener.getsockname()[:2], _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.page, self.data = listener, page.encode(), data
        own = socket.gethostname().casefold()
        self._names = {"localhost", host.casefold(), own, f"{own}.local"}

    def is_own(self, host: str) -> bool:
        """Return whether a header `Host` names this machine.

        A site can point a name of its own at 127.0.0.1, and its page is then of the same origin.
        """
        with suppress(ValueError):
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        return False


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10  # seconds, so that a silent client keeps no thread

    def do_GET(self) -> None:
        host, path = self.headers.get("Host", ""), self.path.partition("?")[0]
        is_foreign = self.headers.get("Origin", f"http://{host}") != f"http://{host}"
        is_foreign |= self.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        if is_foreign or not self.server.is_own(host):
            self.send_error(HTTPStatus.FORBIDDEN, "Type the address that ddmpc printed")
        elif path == "/":
            self._answer("text/html", self.server.page)
        elif path == "/data":
            self._answer("application/json", json.dumps(self.server.data()).encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _answer(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Cache-Control": "no-store",
            "Content-Security-Policy": "frame-ancestors 'none'",
            "X-Content-Type-Options": "nosniff",
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(ConnectionError):  # the tab was closed
            super().handle()

    def log_message(self, *_: Any) -> None:
        """Print nothing."""
