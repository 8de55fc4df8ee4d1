"""Writing an operator's own bundle."""

from collections.abc import Mapping
from pathlib import Path

from tieline.errors import InputError
from tieline.formats.files import staged
from tieline.joining.own_job import OwnJob
from tieline_node.bundle.cards import (
    CARD_FILE,
    FORMAT_VERSION,
    PEERS_FOLDER,
    Card,
    CardBorder,
    CardContract,
    checked_address,
    read_card,
    read_peers,
)
from tieline_node.bundle.folder import FRAMES_FILE, Bundle
from tieline_node.bundle.frames_file import FramesWriter
from tieline_node.bundle.model_file import MODEL_FILE, encode_model
from tieline_node.config import CONFIG_FILE, NodeConfig
from tieline_node.feeds import FeedsConfig
from tieline_node.keys import COLLECTOR_KEY_FILE, SCADA_KEY_FILE, KeyPair

# A live node's other ports lie this far above the one on which it listens.
_PUBLISH, _HTTP, _SCADA = 1000, 2000, 3000


def write_own_bundle(
    folder: Path,
    job: OwnJob,
    listen: str,
    advertise: str | None = None,
    settings: Mapping[str, object] | None = None,
    feeds: FeedsConfig | None = None,
) -> Bundle:
    """Write the bundle and its card, or after an error nothing. With `feeds` it is live.

    The keys, the neighbours' cards, the store and the settings in node.json that the folder already has are kept.
    """
    name, address = job.own.name, _card_address(listen, advertise)
    _check_folder(folder, name)
    config = _config(folder, listen, feeds, settings or {})
    config, new_keys = _with_keys(folder, name, config)
    bundle = Bundle(folder, job.plan, b"", config, job.own, read_peers(folder, name))
    with staged(folder) as scratch:
        (scratch / MODEL_FILE).write_bytes(encode_model(job.plan, job.own))
        with (scratch / FRAMES_FILE).open("wb") as file:
            frames = FramesWriter(file)
            for frame in job.frames:
                frames.append(frame)
            frames.finish()
        config.write(scratch)
        (scratch / CARD_FILE).write_bytes(own_card(bundle, address).encoded())
        (scratch / PEERS_FOLDER).mkdir()
        for file_name, key in new_keys.items():
            key.write(scratch / file_name)
    return bundle


def rewrite_card(bundle: Bundle) -> None:
    """After the bundle's key has changed."""
    with staged(bundle.folder) as scratch:
        (scratch / CARD_FILE).write_bytes(own_card(bundle, read_card(bundle.folder / CARD_FILE).address).encoded())


def own_card(bundle: Bundle, address: str) -> Card:
    """An operator's card."""
    assert bundle.own is not None
    return Card(
        format_version=FORMAT_VERSION,
        name=bundle.own.name,
        address=address,
        public_key=bundle.config.public_keys.get(bundle.own.name) if bundle.config.encrypt else None,
        contract=CardContract.of(bundle.contract),
        borders=tuple(
            CardBorder(name=name, neighbour=neighbour or None, connected=connected)
            for name, neighbour, connected in bundle.own.listing
        ),
    )


def _card_address(listen: str, advertise: str | None) -> str:
    if not listen.startswith("tcp://") or not listen.rpartition(":")[2].isdecimal():
        raise InputError(f"--listen takes an address like tcp://HOST:15601, not {listen!r}.")
    try:
        return checked_address(advertise or listen)
    except ValueError as error:
        if advertise:
            raise InputError(f"--advertise {advertise}: {error}.") from None
        raise InputError(f"--listen {listen}: {error}. Add --advertise with the address for the card.") from None


def _check_folder(folder: Path, name: str) -> None:
    if not (folder / CARD_FILE).exists():
        if (folder / MODEL_FILE).exists() and not (folder / PEERS_FOLDER).is_dir():
            raise InputError(f"{folder} holds a bundle of `tieline split`. Choose another --out folder.")
        return
    try:
        owner = read_card(folder / CARD_FILE).name
    except InputError:
        return  # it is about to be written anew
    if owner != name:
        raise InputError(f"{folder} holds the bundle and the key of {owner}, not {name}. Choose another --out folder.")


def _config(folder: Path, listen: str, feeds: FeedsConfig | None, settings: Mapping[str, object]) -> NodeConfig:
    earlier = NodeConfig.read(folder) if (folder / CONFIG_FILE).exists() else NodeConfig(listen="", neighbours={})
    changes: dict[str, object] = {"listen": listen, "live": feeds is not None, "feeds": feeds}
    port, has_moved = int(listen.rpartition(":")[2]), earlier.listen != listen

    def beside(offset: int) -> str:
        return f"127.0.0.1:{port + offset if port + _SCADA < 2**16 else port - offset}"

    if feeds and (has_moved or not earlier.live):
        changes |= {"publish": f"tcp://{beside(_PUBLISH)}", "http": beside(_HTTP)}
    if feeds and feeds.scada:
        kept = None if has_moved or earlier.feeds is None else earlier.feeds.scada
        changes["feeds"] = feeds.model_copy(update={"scada": kept or f"tcp://{beside(_SCADA)}"})
    changes |= settings
    if earlier.mqtt and isinstance(broker := settings.get("mqtt"), dict):
        # The login and the certificates stay with the broker that they were for.
        moved = NodeConfig(listen="", neighbours={}).changed("Bad setting", {"mqtt": broker}).mqtt
        changes["mqtt"] = dict(earlier.mqtt) | broker if moved and moved.broker == earlier.mqtt.broker else broker
    return earlier.changed("Bad setting", changes)


def _with_keys(folder: Path, name: str, config: NodeConfig) -> tuple[NodeConfig, dict[str, KeyPair]]:
    """The settings with our public keys in them, and the keys that are yet to be written."""
    if not config.encrypt:
        return config, {}
    new, changes = dict[str, KeyPair](), dict[str, object]()

    def public(file: str) -> str:
        if (folder / file).exists():
            return KeyPair.read(folder / file).public
        if Path(file).name != file:
            raise InputError(f"{folder / file}: there is no such key_file. `tieline keys new` makes one.")
        return new.setdefault(file, KeyPair.new()).public

    changes["public_keys"] = {name: public(config.key_file)}
    if config.live and not config.collectors:
        changes["collectors"] = {"collector": public(COLLECTOR_KEY_FILE)}
    if config.feeds and config.feeds.scada and not config.scada_senders:
        changes["scada_senders"] = {"scada": public(SCADA_KEY_FILE)}
    return config.changed("Bad setting", changes), new
