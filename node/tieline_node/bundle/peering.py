"""Adding and removing an operator's neighbours, and what their cards show before any node runs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tieline.errors import InputError, listed
from tieline.formats.files import staged
from tieline.joining.relations import one_sided_text
from tieline_node.bundle.cards import PEERS_FOLDER, Card, by_name, peer_file, peer_files, read_card
from tieline_node.bundle.folder import Bundle, read_bundle


def change_peers(folder: Path, added: Sequence[Path], removed: Sequence[str]) -> tuple[Bundle, list[str]]:
    """Make all of the changes or none. Returns the bundle as it then is, and what was done in words."""
    bundle = read_bundle(folder, with_cards=False)
    if bundle.own is None:
        raise InputError(f"{folder} comes from `tieline split`, and has its neighbours in node.json.")
    new, done = _new_cards(bundle, added)
    if both := [card.name for card in new.values() if card.name in removed]:
        raise InputError(f"{listed(both)} would be both added and removed. Choose one.")
    kept, dropped = _sorted_out(folder, [*removed, *(card.name for card in new.values())])
    if unknown := [name for name in removed if name not in dropped]:
        held = listed([card.name for card in kept.values()]) or "none"
        raise InputError(f"{folder}: there is no card of {listed(unknown)}. The cards are those of {held}.")
    bundle = replace(bundle, cards=by_name(kept | new, bundle.own.name))
    with staged(folder / PEERS_FOLDER) as scratch:
        for card in new.values():
            (scratch / peer_file(folder, card.name).name).write_bytes(card.encoded())
    written = {peer_file(folder, card.name) for card in new.values()}
    for path in {path for paths in dropped.values() for path in paths} - written:
        path.unlink()
    done += [
        f"{'Updated' if card.name in dropped else 'Added'} {card.name} at {card.address}." for card in new.values()
    ]
    return bundle, done + [f"Removed {name}." for name in removed]


def _new_cards(bundle: Bundle, paths: Sequence[Path]) -> tuple[dict[Path, Card], list[str]]:
    name, cards, notes = bundle.area.name, dict[Path, Card](), list[str]()
    own_key = bundle.config.public_keys.get(name) if bundle.config.encrypt else None
    for path in paths:
        card = read_card(path)
        if (card.name, card.public_key) == (name, own_key):
            notes.append(f"Skipped {path}, which is our own card.")
        elif (card.public_key is None) != (own_key is None):
            plain, encrypting = (name, card.name) if own_key is None else (card.name, name)
            raise InputError(f"{path}: {encrypting} encrypts its links and {plain} does not. Both must do the same.")
        elif own_key and card.public_key == own_key:
            raise InputError(
                f"{path}: the card of {card.name} has our own key. Each operator makes its own with `init`."
            )
        elif card not in cards.values():
            cards[path] = card
    return cards, notes


def _sorted_out(folder: Path, names: Sequence[str]) -> tuple[dict[Path, Card], dict[str, list[Path]]]:
    """The cards that stay, and the files of these names. A damaged card can be replaced or removed too."""
    kept, dropped = dict[Path, Card](), dict[str, list[Path]]()
    for path in peer_files(folder):
        name = next((name for name in names if peer_file(folder, name) == path), None)
        with suppress(*[InputError] * (name is not None)):
            card = read_card(path)
            if name is None and card.name not in names:
                kept[path] = card
                continue
            name = card.name
        assert name is not None
        dropped.setdefault(name, []).append(path)
    return kept, dropped


def card_warnings(bundle: Bundle) -> Iterator[str]:
    """What the nodes will object to, as far as the cards show it."""
    assert bundle.own is not None
    name, pairing = bundle.own.name, bundle.pairing
    yield from pairing.warnings
    for other, card in sorted(bundle.cards.items()):
        if other not in pairing.neighbours:
            yield f"{other} shares no border with {name}, so its card is not used."
            continue
        if terms := bundle.contract.differences(card.contract.terms(), name, other):
            yield f"By its card, {other} cannot estimate together with {name}: {'; '.join(terms)}."
        ours = [border for border, partner in pairing.partners.items() if partner == other]
        theirs = [one.name for one in card.listing if one.neighbour == name or (not one.neighbour and one.name in ours)]
        yield from (one_sided_text(border, name, other, theirs) for border in ours if border not in theirs)
        yield from (one_sided_text(border, other, name, ours) for border in theirs if border not in ours)


def standing(bundle: Bundle) -> list[str]:
    """How far an operator is with its neighbours, for the terminal."""
    pairing = bundle.pairing
    linked = [f"It links with {listed(pairing.neighbours, most=100)}."] * bool(pairing.neighbours)
    return [*linked, *pairing.notes, *(f"warning: {text}" for text in card_warnings(bundle))]
