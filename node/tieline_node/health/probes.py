"""The HTTP side of a live node: /healthz, /readyz and /metrics."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import generate_latest

from tieline.errors import InputError
from tieline_node.health.metrics import NodeHealth

_MOST_CLIENTS = 16


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, health: NodeHealth) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.health, self.registry = health, CollectorRegistry()
        self.registry.register(health)
        ProcessCollector(registry=self.registry)
        self._places = threading.Semaphore(_MOST_CLIENTS)
        super().__init__((host, port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 5

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        health, kind = self.server.health, "application/json"
        if path == "/metrics":
            status, body, kind = 200, generate_latest(self.server.registry), "text/plain; version=0.0.4; charset=utf-8"
        elif path in ("/healthz", "/readyz"):
            ready = health.is_estimating if query == "estimating" else health.is_ready
            status = 200 if (ready if path == "/readyz" else health.is_alive) else 503
            body = json.dumps(health.status()).encode() + b"\n"
        else:
            status, body = 404, b'{"error": "There are /healthz, /readyz and /metrics."}\n'
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Probes would fill the log."""


@contextmanager
def monitored(address: str, health: NodeHealth) -> Iterator[None]:
    """Serve on HOST:PORT from a thread of its own."""
    host, _, port = address.rpartition(":")
    try:
        server = _Server(host.strip("[]"), int(port), health)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot serve HTTP on {address}: {error}. Change `http` in node.json.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.25,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
