"""The demonstrations on IEEE 118."""
