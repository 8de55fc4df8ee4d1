"""`tieline channels`."""

from typing import Annotated

from typer import Argument, Option


def channels(
    addresses: Annotated[
        list[str],
        Argument(
            metavar="ADDRESS...",
            help="A PMU or concentrator, as tcp://HOST:PORT/IDCODE or udp://..., or a station, as "
            "iec104://HOST:PORT/COMMON-ADDRESS. Without the common address, all stations at that port are listed.",
        ),
    ],
    timeout: Annotated[float, Option(min=0.1, max=3600, help="Seconds to wait for each device.")] = 10.0,
) -> None:
    """List PMUs' channels and IEC 104 stations' points as a channel map, with the column `meter` left to fill in.

    Each row has the kind of signal and a present reading to recognize it by.
    """
    import sys

    from tieline.formats.tables.csv_output import CsvOutput
    from tieline_node.feeds.config import parse_address
    from tieline_node.feeds.listing import channel_listing
    from tieline_node.terminal import note

    summaries, columns = channel_listing([parse_address(address) for address in addresses], timeout)
    for summary in summaries:
        note(summary)
    CsvOutput(sys.stdout).append(columns)
