"""This module is a small HTTP server that records its requests, and answers as the test tells it to."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Seen(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int


class WebServer:
    """`WebServer` answers with the status and body that `answer` returns for a path and its headers.

    A test may set `judge` to a function of the request's body. Unless that returns None, it overrules `answer`.
    """

    def __init__(self, answer=None, tls=None, keep_alive=False):
        self.status, self.headers, self.seen = 200, {}, []
        self.judge = lambda body: None
        self.opened, self.closed = [], []
        owner, answer = self, answer or (lambda path, headers: (self.status, b""))

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1" if keep_alive else "HTTP/1.0"

            def handle(self):
                owner.opened.append(self.client_address)
                try:
                    super().handle()
                finally:
                    owner.closed.append(self.client_address)

            def do_GET(self):
                length = int(self.headers.get("content-length", 0))
                if len(body := self.rfile.read(length)) < length:
                    return  # The sender has gone in the middle of its request, and a real server drops that too.
                status, reply = owner.judge(body) or answer(self.path, self.headers)
                owner.seen.append(Seen(self.path, dict(self.headers), body, status))
                self.send_response(status)
                for name, value in {**owner.headers, "content-length": str(len(reply))}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

            do_POST = do_GET

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        self._server.socket.listen(2048)  # The default of five drops connections when it stands in for a fleet.
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def taken(self, path=""):
        """Return the JSON bodies that were answered with success."""
        return [json.loads(seen.body) for seen in self.seen if seen.status < 300 and seen.path.startswith(path)]
