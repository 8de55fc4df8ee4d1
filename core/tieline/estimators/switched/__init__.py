"""The layer around any algorithm that follows the switches, taps and shunts of a grid with equipment."""
