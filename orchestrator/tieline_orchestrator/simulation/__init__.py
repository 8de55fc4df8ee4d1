"""Readings with a known truth, from a power flow."""
