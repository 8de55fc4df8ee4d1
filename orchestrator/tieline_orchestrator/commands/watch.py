"""`tieline watch`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tieline_orchestrator.commands import options
from tieline_orchestrator.commands.report import Coordinates

PORT = 8050
Port = Annotated[int, Option(min=0, max=65535, help="The page's port; 0 for any free one.")]


def watch(
    folder: Annotated[Path, Argument(metavar="DIR", help="An operator's bundle, or a split's folder.")],
    host: Annotated[
        str, Option(metavar="ADDRESS", help="The address to bind. The page has no login: whoever reaches it sees all.")
    ] = "127.0.0.1",
    port: Port = PORT,
    advertise: Annotated[
        str | None,
        Option(metavar="HOST", envvar="TIELINE_WATCH_ADVERTISE", help="The host in the printed address, if another."),
    ] = None,
    node: Annotated[
        list[str] | None,
        Option(metavar="AREA=tcp://HOST:PORT", help="Where an area publishes, if not as in its node.json; may repeat."),
    ] = None,
    key: Annotated[
        Path | None, Option(metavar="FILE", help="The collector's secret key; by default DIR/collector.key.")
    ] = None,
    coordinates: Coordinates = None,
    read: options.Read = None,
) -> None:
    """Serve a live page of what the nodes publish."""
    from tieline_node.terminal import note, pairs
    from tieline_orchestrator.dashboard import require_extra

    require_extra()
    from tieline.errors import InputError
    from tieline.formats.tables.read_options import Reading
    from tieline_orchestrator.bundles import read_bundles
    from tieline_orchestrator.dashboard.board import Board
    from tieline_orchestrator.dashboard.bus_table import TableFile
    from tieline_orchestrator.dashboard.operator_board import OperatorBoard
    from tieline_orchestrator.dashboard.server import collecting, serving
    from tieline_orchestrator.runtimes.subscriber import Subscriber

    bundles = read_bundles(folder)
    if bundles[0].own and len(bundles) > 1:
        raise InputError(f"Each operator watches its own area. Give one bundle, such as {bundles[0].folder}.")
    places = TableFile(coordinates, Reading.of(pairs("--read", read))) if coordinates else None
    subscriber = Subscriber(bundles, pairs("--node", node), key)
    board = OperatorBoard(bundles[0]) if bundles[0].own else Board([bundle.area for bundle in bundles])
    title = f"{bundles[0].area.name if bundles[0].own else folder.resolve().name} · {bundles[0].plan.algorithm.name}"
    # A signal is how it is meant to end.
    with (
        suppress(KeyboardInterrupt, SystemExit),
        serving(board, title, host, port, places, advertise) as url,
        collecting(board, subscriber) as wait,
    ):
        print(url, flush=True)
        note("Open that address in a browser. Ctrl-C stops the page, and leaves the nodes running.")
        wait()
