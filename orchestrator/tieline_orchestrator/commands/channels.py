"""`tieline channels`."""

from typing import Annotated

from typer import Argument, Option


def channels(
    addresses: Annotated[
        list[str], Argument(metavar="ADDRESS...", help="A PMU or concentrator, as tcp://HOST:PORT/IDCODE or udp://...")
    ],
    timeout: Annotated[float, Option(min=0.1, max=3600, help="Seconds to wait for each device.")] = 10.0,
) -> None:
    """List C37.118 devices' channels as a channel map, with the column `meter` left to fill in."""
    import sys

    from tieline.formats.tables.csv_output import CsvOutput
    from tieline_node.feeds.config import Device
    from tieline_node.feeds.listing import channel_listing, look_at
    from tieline_node.terminal import note

    views = [look_at(device, timeout) for device in [Device.parse(address) for address in addresses]]
    table = CsvOutput(sys.stdout)
    for view in views:
        note(view.summary)
        table.append(channel_listing(view))
