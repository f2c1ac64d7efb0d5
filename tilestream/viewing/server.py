"""A web server that listens only on this machine."""

import re
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from tilestream.errors import TilestreamError
from tilestream.storage.paths import WINDOWS

HOST = "127.0.0.1"
# Any port is accepted, since a tunnel may change it. Other host names are refused, against DNS rebinding.
_OWN_NAME = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.I)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Server(ThreadingTCPServer):
    """`get` gives the media type and content for an address, or None."""

    daemon_threads = True
    allow_reuse_address = not WINDOWS  # There it would let two servers share a port.
    request_queue_size = 64

    def __init__(self, get: Callable[[str], tuple[str, bytes] | None], port: int) -> None:
        self.get = get
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            raise TilestreamError(f"Cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
        self.url = f"http://{HOST}:{self.server_address[1]}/"


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # The browser drops the tiles that have left the screen.
            super().handle()

    def do_GET(self) -> None:
        status, (media, content) = self._answer()
        self.send_response(status)
        for key, value in (_HEADERS | {"Content-Type": media, "Content-Length": str(len(content))}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(content)

    def _answer(self) -> tuple[HTTPStatus, tuple[str, bytes]]:
        status, words = HTTPStatus.FORBIDDEN, f"Open {self.server.url}"
        if _OWN_NAME.fullmatch(self.headers.get("Host", "")):
            try:
                if answer := self.server.get(self.path.partition("?")[0]):
                    return HTTPStatus.OK, answer
                status, words = HTTPStatus.NOT_FOUND, "There is nothing at this address."
            except TilestreamError as error:
                status, words = HTTPStatus.INTERNAL_SERVER_ERROR, error.message
        return status, ("text/plain; charset=utf-8", words.encode(errors="replace"))

    def log_message(self, *_: Any) -> None:
        pass
