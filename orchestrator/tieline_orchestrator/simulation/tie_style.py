"""How companies model their tie lines. The command names these before it loads any machinery."""

from enum import StrEnum


class TieStyle(StrEnum):
    """Both sides hold the whole line, or each its half up to a boundary node, or some lines are of each kind."""

    WHOLE = "whole"
    HALVES = "halves"
    MIXED = "mixed"
