"""Readers of grid files, a folder per format."""
