"""Serves the editor's page on loopback.

The link has a ticket in its fragment, which browsers send nowhere. The first page to present it gets a session token,
and only requests with that token are acted on. Other sites, other users of the machine, and whoever finds the used link
in a history or a process list can neither read the map nor change it.
"""

import json
import logging
import secrets
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any

from lsq_ros.cli.common import jsonable
from lsq_ros.support.errors import InputError

log = logging.getLogger(__name__)

Action = Callable[[dict[str, Any]], Mapping[str, Any]]

_FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/views.js": ("views.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_MAX_REQUEST_BYTES = 4096


class EditorServer(ThreadingHTTPServer):
    """Runs one action at a time. `on_open` is called when a page has used the link, and `link` is then a new one."""

    def __init__(
        self, actions: Mapping[str, Action], port: int = 0, on_open: Callable[[], None] = lambda: None
    ) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"Cannot serve on port {port}: {error.strerror}. Choose another with --port.") from error
        self.actions = actions
        self.lock = threading.Lock()
        self._on_open = on_open
        self._ticket = secrets.token_urlsafe(24)
        self._session = secrets.token_urlsafe(24)

    @property
    def link(self) -> str:
        """The address that opens the editor, once."""
        return f"http://127.0.0.1:{self.server_port}/#{self._ticket}"

    def answer(self, name: str, token: str, request: dict[str, Any]) -> tuple[HTTPStatus, Mapping[str, Any]]:
        """The status and the reply to one request."""
        with self.lock:
            if not secrets.compare_digest(token.encode(), (self._ticket if name == "open" else self._session).encode()):
                return _refusal(
                    HTTPStatus.FORBIDDEN,
                    "This page may not edit the map. Open the newest link that `lsq edit` printed.",
                )
            if name == "open":
                self._ticket = secrets.token_urlsafe(24)
                self._session = secrets.token_urlsafe(24)
                self._on_open()
                return HTTPStatus.OK, {"session": self._session}
            if name not in self.actions:
                return _refusal(HTTPStatus.NOT_FOUND, "There is no such action.")
            try:
                return HTTPStatus.OK, self.actions[name](request)
            except (InputError, OSError) as error:
                return _refusal(HTTPStatus.BAD_REQUEST, str(error))
            except Exception:  # The edits so far can still be saved.
                log.exception("The action %s failed.", name)
                return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR, "That failed. The terminal has the details.")


class _Handler(BaseHTTPRequestHandler):
    server: EditorServer
    timeout = 30

    def do_GET(self) -> None:
        if not self._is_own() or self.path not in _FILES:
            self._send_json(*_refusal(HTTPStatus.NOT_FOUND, "There is no such page."))
        else:
            name, kind = _FILES[self.path]
            self._send(HTTPStatus.OK, kind, files("lsq_ros.cli.editor").joinpath(name).read_bytes())

    def do_POST(self) -> None:
        request = None
        with suppress(ValueError, RecursionError, OSError):
            if 0 < (length := int(self.headers.get("Content-Length", ""))) <= _MAX_REQUEST_BYTES:
                request = json.loads(self.rfile.read(length))
        if not self._is_own():
            self._send_json(*_refusal(HTTPStatus.FORBIDDEN, "Requests from other sites are refused."))
        elif not isinstance(request, dict):
            self._send_json(*_refusal(HTTPStatus.BAD_REQUEST, "A request must be a short JSON object."))
        else:
            self._send_json(*self.server.answer(self.path[1:], self.headers.get("X-Token", ""), request))

    def log_message(self, *_: Any) -> None:
        pass

    def _is_own(self) -> bool:
        """The host's name stops a site that points its own name at loopback. Any port passes, for an SSH tunnel."""
        host = self.headers.get("Host", "")
        origin = self.headers.get("Origin", f"http://{host}")
        return host.partition(":")[0] in ("127.0.0.1", "localhost") and origin == f"http://{host}"

    def _send_json(self, status: HTTPStatus, reply: Mapping[str, Any]) -> None:
        self._send(status, "application/json", json.dumps(jsonable(reply)).encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in (_HEADERS | {"Content-Type": f"{kind}; charset=utf-8"}).items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)


def _refusal(status: HTTPStatus, reason: str) -> tuple[HTTPStatus, dict[str, str]]:
    return status, {"error": reason}
