"""An operator's own bundle as a workload. What depends on its neighbours' cards stays out of its container."""

import json
from collections.abc import Mapping
from dataclasses import replace

from tieline.errors import InputError, listed
from tieline_node.bundle.cards import CARD_FILE, read_card
from tieline_node.bundle.folder import Bundle
from tieline_node.terminal import note
from tieline_orchestrator.deploy.areas import digest, host_and_port, is_local, link_entrance, live_area
from tieline_orchestrator.deploy.workload import Call, Workload, host_name


def own_node(bundle: Bundle, given: Mapping[str, str], collector: str | None, *, simulated: bool) -> Workload:
    """`given` has the addresses of neighbours that are not where their cards say. It admits the `collector`'s key."""
    if unknown := [name for name in given if name not in bundle.cards]:
        held = listed(list(bundle.cards)) or "none"
        raise InputError(f"--neighbour {listed(unknown)}: {bundle.folder} has no such card. It has {held}.")
    moved = {**bundle.config.neighbours, **given}
    contacts = replace(bundle, config=bundle.config.changed("--neighbour", {"neighbours": moved})).contacts()
    calls = [_call(bundle, name, contact.address) for name, contact in contacts.items()]
    node = live_area(bundle, {}, collector, simulated=simulated)
    return replace(
        node,
        environment={**node.environment, "TIELINE_NEIGHBOURS": json.dumps(moved)},
        calls=tuple(dict.fromkeys([*calls, *node.calls])),
        entrances=(*node.entrances, link_entrance(bundle, [call.host for call in calls])),
        terms=digest([node.terms, bundle.contract, contacts]),
        cards=card_files(bundle),
        advertised=_advertised(bundle),
    )


def card_files(bundle: Bundle) -> dict[str, bytes]:
    """The neighbours' cards, under names that a ConfigMap can hold."""
    return {f"{host_name(name)}.json": card.encoded() for name, card in bundle.cards.items()}


def _call(bundle: Bundle, name: str, address: str) -> Call:
    call = Call(*host_and_port(address, f"The address of {name}"))
    if is_local(call.host):
        raise InputError(
            f"{bundle.folder}: a container cannot reach {name} at {address}. "
            f"Ask for a card with another address, or add --neighbour {name}=tcp://HOST:PORT."
        )
    return call


def _advertised(bundle: Bundle) -> Call:
    path = bundle.folder / CARD_FILE
    address = read_card(path).address
    if is_local((call := Call(*host_and_port(address, str(path)))).host):
        note(
            f"warning: {path} tells the neighbours to call {address}, which no other machine or container can. "
            "Run `tieline-node init` again with --advertise, and hand the card out again."
        )
    return call
