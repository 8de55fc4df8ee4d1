"""A PowSyBl network has two positions for each tap changer and shunt: the input, and where a power flow left it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

from tieline.errors import listed
from tieline.formats.grids.powsybl.network import shown_names

_TABLES = {
    "ratio_tap_changers": ("tap", "solved_tap_position", "the tap of"),
    "phase_tap_changers": ("tap", "solved_tap_position", "the phase tap of"),
    "shunt_compensators": ("section_count", "solved_section_count", "the step of shunt"),
}


def _differences(network: Any) -> Iterator[str]:
    names: dict[str, str] = {}
    for table in (network.get_2_windings_transformers(), network.get_3_windings_transformers()):
        names |= zip(table.index, shown_names(table), strict=True)
    for name, (given, solved, kind) in _TABLES.items():
        table = getattr(network, f"get_{name}")(all_attributes=True)
        names |= zip(table.index, shown_names(table), strict=True) if "name" in table else ()
        moved = table[table[solved].notna() & (table[solved] != table[given])]
        for key, before, after in zip(moved.index, moved[given], moved[solved], strict=True):
            yield f"{kind} {names[key]} (input {before:g}, solved {after:g})"


@contextmanager
def at_positions(network: Any, positions: str | None) -> Iterator[list[str]]:
    """Within the block the network has its `solved` positions, or those of the `input`. It gives the note on that."""
    if not (moved := list(_differences(network))) or positions == "input":
        yield []
        return
    original, variant = network.get_working_variant_id(), f"tieline-{uuid4()}"
    network.clone_variant(original, variant)
    try:
        network.set_working_variant(variant)
        network.apply_solved_tap_position_and_section_count_values()
        note = (
            f"The grid's solved state has moved {listed(moved)}. The solved positions are used. "
            "For those of the input, add --read positions=input."
        )
        yield [] if positions else [note]
    finally:
        network.set_working_variant(original)
        network.remove_variant(variant)
