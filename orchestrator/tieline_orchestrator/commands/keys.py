"""`tieline keys`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

keys = typer.Typer(
    help="Make your own secret key, and swap only public ones.", no_args_is_help=True, rich_markup_mode=None
)


class Role(StrEnum):
    """What a key's holder may do."""

    AREA = "area"
    COLLECTOR = "collector"
    SCADA = "scada"


_SETTING = {Role.AREA: "public_keys", Role.COLLECTOR: "collectors", Role.SCADA: "scada_senders"}
_Holder = Annotated[Path, typer.Argument(metavar="BUNDLE|FILE", help="A node's bundle, or a secret key's file.")]
_Bundle = Annotated[Path, typer.Argument(metavar="BUNDLE", help="The bundle whose node.json is changed.")]
_Name = Annotated[str, typer.Argument(metavar="NAME", help="The area, or any name for a collector or SCADA sender.")]
_Role = Annotated[Role, typer.Option(help="A neighbouring area, a subscriber, or a sender of scans.")]


@keys.command()
def new(
    holder: _Holder,
    replace: Annotated[bool, typer.Option("--replace", help="Destroy the secret key that is there.")] = False,
) -> None:
    """Make a secret key, and print its public key for the others."""
    from tieline.errors import InputError
    from tieline.formats.files import staged
    from tieline_node.bundle.cards import CARD_FILE
    from tieline_node.bundle.folder import read_bundle
    from tieline_node.bundle.own_bundle import rewrite_card
    from tieline_node.keys import KeyPair
    from tieline_node.terminal import note

    path, key = _key_file(holder), KeyPair.new()
    if path.exists() and not replace:
        raise InputError(f"{path} exists. Add --replace to destroy it; all who trust it will need the new public key.")
    with staged(path.parent) as scratch:
        key.write(scratch / path.name)
    if holder.is_dir():
        _set_key(holder, Role.AREA, read_bundle(holder).area.name, key.public)
        if (bundle := read_bundle(holder)).own:
            rewrite_card(bundle)
            note(f"The secret key is in {path}. The neighbours need {holder / CARD_FILE} again. Its public key is:")
            print(key.public)
            return
    note(f"The secret key is in {path}. The others give this public key to `tieline keys trust`:")
    print(key.public)


@keys.command()
def show(holder: _Holder) -> None:
    """Print the public key that belongs to a secret one."""
    from tieline_node.keys import KeyPair

    print(KeyPair.read(_key_file(holder)).public)


@keys.command(context_settings={"ignore_unknown_options": True})
def trust(
    bundle: _Bundle,
    name: _Name,
    key: Annotated[str, typer.Argument(metavar="KEY", help="The public key, in single quotes.")],
    role: _Role = Role.AREA,
) -> None:
    """Put a public key on a node's allow-list, in place of any of that name. It counts from the node's next start."""
    _set_key(bundle, role, name, key.strip())


@keys.command()
def revoke(bundle: _Bundle, name: _Name, role: _Role = Role.AREA) -> None:
    """Take a key off a node's allow-list. It counts from the node's next start."""
    _set_key(bundle, role, name, None)


def _key_file(holder: Path) -> Path:
    from tieline_node.bundle.folder import read_bundle

    return holder / read_bundle(holder).config.with_environment().key_file if holder.is_dir() else holder


def _set_key(folder: Path, role: Role, name: str, key: str | None) -> None:
    from tieline.errors import InputError, listed
    from tieline_node.bundle.folder import read_bundle
    from tieline_node.keys import KeyPair

    bundle = read_bundle(folder)
    area, trusted = bundle.area, dict(getattr(bundle.config, _SETTING[role]))
    if role == Role.AREA and bundle.own and (name != area.name or key is None):
        raise InputError(f"{folder}: an operator has its neighbours' keys on their cards. Use `tieline-node peer`.")
    if role == Role.AREA and name not in (area.name, *area.neighbours):
        raise InputError(
            f"{folder}: area {name} is not a neighbour of area {area.name}, "
            f"which has {listed(area.neighbours) or 'none'}. For a subscriber, add --role collector."
        )
    if key is None and name not in trusted:
        raise InputError(f"{folder}: no {role} key is named {name}. There is {listed(list(trusted)) or 'none'}.")
    if key is None and role == Role.AREA:
        key = KeyPair.new().public  # nobody holds its secret, so the node runs on as if that link were down
    trusted = {other: known for other, known in (trusted | {name: key}).items() if known}
    bundle.config.changed(str(folder), {_SETTING[role]: trusted}).write(folder)
