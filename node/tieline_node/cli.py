"""The `tieline-node` command."""

from pathlib import Path
from typing import Annotated

import typer

from tieline.errors import counted
from tieline_node import options
from tieline_node.terminal import note, pairs, run_command

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback()
def _about() -> None:
    """One control area of a Tieline state estimator."""


@app.command()
def init(
    grid: options.GridFile,
    measurements: options.MeasurementFile,
    name: Annotated[str, typer.Option(help="What the neighbours call this operator.")],
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen for them, as tcp://HOST:PORT.")],
    out: Annotated[Path, typer.Option(metavar="BUNDLE", help="The folder to write.")],
    borders: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The borders table. CGMES and UCTE files need none.")
    ] = None,
    advertise: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="The address on the card, if it is not that of --listen.")
    ] = None,
    reference_area: Annotated[
        str, typer.Option(metavar="NAME", help="Whose reference bus counts, if not the first area's by name.")
    ] = "",
    algorithm: options.AlgorithmName = "wls",
    settings: options.Set = None,
    bad_data: options.BadData = False,
    zero_injections: options.ZeroInjections = False,
    read: options.Read = None,
    live: options.Live = False,
    channels: options.Channels = None,
    scada: options.Scada = False,
    mqtt: options.Mqtt = None,
    mqtt_scans: options.MqttScans = None,
    mqtt_estimates: options.MqttEstimates = None,
    rate: options.Rate = None,
    window: options.Window = None,
    encrypt: options.Encrypt = True,
    node: options.NodeSettings = None,
) -> None:
    """Make an operator's bundle from its own files, and print the path of the card that its neighbours get.

    Run again on the same folder, it keeps the key, the neighbours' cards and the store.
    """
    from tieline.formats.own_model import read_own_model
    from tieline.joining.own_job import make_own_job
    from tieline_node.bundle.cards import CARD_FILE
    from tieline_node.bundle.own_bundle import write_own_bundle
    from tieline_node.bundle.peering import standing

    live_options = options.LiveOptions(live, channels, scada, rate, window, mqtt, mqtt_scans, mqtt_estimates)
    card = out / CARD_FILE
    live_options.check()
    given = options.algorithm_settings(algorithm, settings, bad_data=bad_data)
    node_settings = {"encrypt": encrypt, **live_options.settings(), **pairs("--node", node)}
    model = read_own_model(grid, measurements, borders, pairs("--read", read), zero_injections)
    job = make_own_job(name, model, algorithm, given, reference_area)
    feeds = live_options.feeds(job.own.area.grid, job.own.area.meters, job.frames)
    earlier = card.read_bytes() if card.is_file() else None
    bundle = write_own_bundle(out, job, listen, advertise, node_settings, feeds)
    for text in model.notes:
        note(text)
    note(
        f"{name} has {model.own} buses, {len(job.own.area.meters)} meters and {counted(len(model.borders), 'border')}."
    )
    for text in standing(bundle):
        note(text)
    if earlier is not None:
        note("The card is as it was." if earlier == card.read_bytes() else "The card has changed: hand it out again.")
    print(card)


@app.command()
def peer(
    bundle: Annotated[Path, typer.Argument(help="A folder written by `init`.")],
    cards: Annotated[list[Path] | None, typer.Argument(metavar="CARD...", help="Neighbours' card.json files.")] = None,
    remove: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Drop this neighbour; may repeat.")] = None,
) -> None:
    """Add, update or remove an operator's neighbours. A running node follows at once."""
    from tieline_node.bundle.peering import change_peers, standing

    changed, done = change_peers(bundle, cards or (), remove or ())
    for text in (*done, *standing(changed)):
        note(text)


@app.command()
def run(
    bundle: Annotated[Path, typer.Argument(help="A folder written by `init` or `tieline split`.")],
    listen: Annotated[str | None, typer.Option(help="The address to bind for the neighbours.")] = None,
    neighbour: Annotated[
        list[str] | None, typer.Option(metavar="AREA=ADDRESS", help="A neighbour's address; may repeat.")
    ] = None,
    key_file: Annotated[Path | None, typer.Option(help="The node's secret key.")] = None,
    live: Annotated[
        bool | None, typer.Option("--live/--replay", help="Run as a service, or go through frames.pb and exit.")
    ] = None,
    publish: Annotated[str | None, typer.Option(help="Live: the address on which estimates are published.")] = None,
    http: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Live: for health checks and metrics.")] = None,
    store: Annotated[Path | None, typer.Option(help="Live: the SQLite file that keeps the estimates.")] = None,
    timeout: Annotated[float, typer.Option(min=0, help="Replay: seconds to wait for a silent neighbour.")] = 60,
    reports: Annotated[
        Path | None, typer.Option(help="Replay, and write protobuf reports here, not state.csv to standard output.")
    ] = None,
    report_socket: Annotated[int | None, typer.Option(hidden=True)] = None,  # inherited from `tieline`
) -> None:
    """Run one area together with its neighbours, which may start in any order.

    Options come before TIELINE_* variables, and those before the bundle's node.json.
    """
    from dataclasses import replace

    from tieline.errors import InputError, listed
    from tieline_node.bundle.folder import read_bundle

    if live and reports:
        raise InputError("--reports is for a replay. A live node's estimates are in its store: see `tieline export`.")
    loaded = read_bundle(bundle)
    area, config = loaded.area, loaded.config.with_environment()
    given = {
        "listen": listen,
        "publish": publish,
        "http": http,
        "live": False if reports or report_socket else live,
        **{name: str(path.absolute()) for name, path in (("key_file", key_file), ("store", store)) if path},
        "neighbours": config.neighbours | pairs("--neighbour", neighbour),
    }
    config = config.changed("Bad option", {name: value for name, value in given.items() if value is not None})
    if loaded.own is None and set(config.neighbours) != set(area.neighbours):
        needed = (
            f"an address for each of {listed(area.neighbours)}, and no other" if area.neighbours else "no neighbours"
        )
        raise InputError(f"{bundle}: area {area.name} needs {needed}.")
    if unknown := [name for name in pairs("--neighbour", neighbour) if loaded.own and name not in loaded.cards]:
        raise InputError(f"{bundle}: there is no card of {listed(unknown)}. Add it with `tieline-node peer`.")
    if config.live:
        from tieline_node.service import serve

        serve(replace(loaded, config=config))
    else:
        from tieline_node.group.replay import replay

        replay(replace(loaded, config=config), timeout, report_socket or reports)


@app.command("compile")
def compile_kernels() -> None:
    """Compile every algorithm's kernels now, so that later runs start quickly."""
    from tieline.warm_up import compile_all
    from tieline_node.feeds import kernels
    from tieline_node.wire import fixed_envelopes

    compile_all()
    kernels.warm_up()
    fixed_envelopes.warm_up()


def main() -> None:
    """The entry point."""
    run_command(app)
