"""Serving a board over HTTP, and feeding it from the nodes."""

import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ipaddress import ip_address

import uvicorn

from tieline.errors import InputError
from tieline_orchestrator.dashboard.board import Board
from tieline_orchestrator.dashboard.bus_table import TableFile
from tieline_orchestrator.dashboard.routes import application
from tieline_orchestrator.runtimes.subscriber import Subscriber


@contextmanager
def serving(
    board: Board,
    title: str,
    host: str = "127.0.0.1",
    port: int = 0,
    coordinates: TableFile | None = None,
    advertise: str | None = None,
) -> Iterator[str]:
    """Serve in a thread of its own, and give the page's address. Port 0 is any free one."""
    with _listener(host, port) as listener:
        address, port = listener.getsockname()[:2]
        shown = f"[{host}]" if ":" in host else host
        # A web site could otherwise point a name of its own at loopback, and read the grid through the browser.
        hosts = [shown, "localhost", "127.0.0.1", "[::1]"] if ip_address(address).is_loopback else ["*"]
        app = application(board, board.atlas.drawing(coordinates), title, hosts)
        server = uvicorn.Server(
            uvicorn.Config(
                app, log_level="error", lifespan="off", ws="none", limit_concurrency=256, timeout_graceful_shutdown=1
            )
        )
        thread = threading.Thread(target=server.run, args=([listener],), name="dashboard", daemon=True)
        thread.start()
        try:
            yield f"http://{advertise or ('localhost' if ip_address(address).is_unspecified else shown)}:{port}/"
        finally:
            server.should_exit = True
            thread.join()


def _listener(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise InputError(f"Cannot serve on {host}, port {port}: {cause}. Choose another --host or --port.") from None


@contextmanager
def collecting(board: Board, subscriber: Subscriber) -> Iterator[Callable[[], None]]:
    """Feed the board in a thread of its own. What it gives waits until that thread fails, and raises its error."""
    stop = threading.Event()

    def collect() -> None:
        with subscriber:
            while not stop.is_set():
                if publication := subscriber.receive(0.2):
                    board.add(publication)

    with ThreadPoolExecutor(1, "collector") as pool:
        try:
            yield pool.submit(collect).result
        finally:
            stop.set()
