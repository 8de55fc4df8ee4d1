"""A bundle, or a folder of them, as a set of workloads: its areas, the collector and the simulator."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from tieline.errors import InputError, listed
from tieline_node.bundle.cards import PEERS_FOLDER
from tieline_node.bundle.folder import MODEL_FILE, Bundle, read_bundle
from tieline_node.config import CONFIG_FILE
from tieline_node.keys import COLLECTOR_KEY_FILE, KeyPair
from tieline_node.terminal import note
from tieline_orchestrator.bundles import read_bundles
from tieline_orchestrator.deploy.areas import EVERYWHERE, SIMULATOR, host_and_port, is_local, live_area
from tieline_orchestrator.deploy.own_node import card_files, own_node
from tieline_orchestrator.deploy.workload import (
    FILES,
    HTTP_PORT,
    KEY,
    PUBLISH_PORT,
    Call,
    Load,
    Port,
    Workload,
    host_name,
)


def workloads_of(
    folder: Path, neighbours: Mapping[str, str], simulate: str | None, *, collector: bool
) -> list[Workload]:
    """The workloads for an operator's own bundle, or for whichever bundles of a split are in a folder.

    `neighbours` has addresses for the areas that are not among them.
    """
    bundles = [read_bundle(folder)] if (folder / MODEL_FILE).exists() else read_bundles(folder, partial=True)
    first, simulated = bundles[0], bool(simulate)
    if first.own and len(bundles) > 1:
        raise InputError(f"Each operator is deployed by itself. Give one bundle, such as {first.folder}.")
    absent = [] if first.own else _absent(folder, bundles, neighbours)
    if collector and absent:
        note(f"There is no collector, as it needs the bundles of all areas, also of {listed(absent)}.")
        collector = False
    if any(bundle.config.feeds is None for bundle in bundles):
        note("The bundles have no live feeds, so the nodes will play their recorded frames over and over.")
    key = _collector_key(first.folder if first.own else first.folder.parent, bundles) if collector else None
    admitted = key.public if key else None
    if first.own:
        areas = [own_node(first, neighbours, admitted, simulated=simulated)]
    else:
        areas = [live_area(one, _remote(one, absent, neighbours), admitted, simulated=simulated) for one in bundles]
    whole = Load(sum(bundle.area.own for bundle in bundles), areas[0].load.rate)
    others = [_collector(bundles, key, whole)] if collector else []
    return areas + others + ([_simulator(simulate, areas, whole)] if simulate else [])


def _absent(folder: Path, bundles: Sequence[Bundle], neighbours: Mapping[str, str]) -> list[str]:
    """The areas of a split that have no bundle here. Only those of them that border on ours may have an address."""
    absent = [name for name in bundles[0].area.graph.names if all(name != one.area.name for one in bundles)]
    bordering = [name for name in absent if any(name in one.area.neighbours for one in bundles)]
    if unknown := [name for name in neighbours if name not in bordering]:
        those = f"Those are {listed(bordering)}." if bordering else "There are none."
        raise InputError(
            f"--neighbour {listed(unknown)}: it is for neighbours whose bundle is not in {folder}. {those}"
        )
    return absent


def _remote(bundle: Bundle, absent: Sequence[str], given: Mapping[str, str]) -> dict[str, str]:
    known = {**bundle.config.neighbours, **given}
    remote = {name: known.get(name, "") for name in bundle.area.neighbours if name in absent}
    for name, address in remote.items():
        place = f"--neighbour {name}" if name in given else str(bundle.folder / CONFIG_FILE)
        if not address or is_local(host_and_port(address, place)[0]):
            raise InputError(
                f"{bundle.folder}: its neighbour {name} has no bundle here, and no address that a container can reach. "
                f"Add --neighbour {name}=tcp://HOST:PORT."
            )
    return remote


def _collector_key(folder: Path, bundles: Sequence[Bundle]) -> KeyPair | None:
    """The collector's key. Bundles that are not live have none, so they get one, which they then keep."""
    path = folder / COLLECTOR_KEY_FILE
    if not any(bundle.config.encrypt for bundle in bundles):
        return None
    if not path.exists() and not any(bundle.config.feeds for bundle in bundles):
        KeyPair.new().write(path)
        note(f"Made the collector's key, {path}.")
    if not path.exists():
        raise InputError(f"{path}: no such file. Put the collector's secret key there, or add --no-collector.")
    key = KeyPair.read(path)
    for bundle in bundles:
        if bundle.config.feeds and key.public not in bundle.config.collectors.values():
            raise InputError(
                f"{bundle.folder}: node.json does not admit the collector whose key is {path}. "
                "Add it with `tieline keys trust --role collector`, or add --no-collector."
            )
    return key


def _collector(bundles: Sequence[Bundle], key: KeyPair | None, load: Load) -> Workload:
    files: dict[str, Path | bytes] = {}
    for bundle in bundles:
        name = host_name(bundle.area.name)
        config = bundle.config.model_copy(update={"publish": f"tcp://{name}:{PUBLISH_PORT}", "live": True})
        files |= {f"{name}/{MODEL_FILE}": bundle.folder / MODEL_FILE, f"{name}/{CONFIG_FILE}": config.encoded()}
        files |= {f"{name}/{PEERS_FOLDER}/{file}": card for file, card in card_files(bundle).items()}
    return Workload(
        "collector",
        "collector",
        ["tieline", "watch", FILES, f"--host={EVERYWHERE}", f"--port={HTTP_PORT}", *[f"--key={KEY}"] * bool(key)],
        files,
        key.secret if key else None,
        {"TIELINE_WATCH_ADVERTISE": "collector"},
        ports=(Port("http", HTTP_PORT),),
        calls=tuple(Call(host_name(bundle.area.name), PUBLISH_PORT) for bundle in bundles),
        load=load,
    )


def _simulator(arguments: str, areas: Sequence[Workload], load: Load) -> Workload:
    """`tieline simulate` with these arguments. The files that they name go along."""
    calls = sorted({call for area in areas for call in area.calls if call.host == SIMULATOR})
    if not calls:
        raise InputError(
            "--simulate serves PMUs and stations, but no bundle reads one. Run `tieline split` with --live --channels."
        )
    try:
        words = shlex.split(arguments)
    except ValueError as error:
        raise InputError(f"--simulate: {error}.") from None
    if writing := [word for word in words if word.partition("=")[0] in ("--out", "--dry-run", "--scada")]:
        raise InputError(
            f"--simulate: the simulator's container only serves PMUs and stations. Leave out {listed(writing)}."
        )
    files: dict[str, Path | bytes] = {}
    for place, word in enumerate(words):
        option, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        if Path(value).is_file():
            name = f"{place}-{Path(value).name}" if Path(value).name in files else Path(value).name
            files[name], words[place] = Path(value), f"{option}{equals}{FILES}/{name}"
    words += [*["--serve"] * ("--serve" not in words), f"--host={EVERYWHERE}", f"--advertise={SIMULATOR}"]
    return Workload(
        SIMULATOR,
        "simulator",
        ["tieline", "simulate", *words],
        files,
        ports=tuple(Port(f"{call.protocol.lower()}-{call.port}", call.port, call.protocol) for call in calls),
        load=load,
    )
