"""Meters, frames of readings, and the measurement functions."""
