"""Gaussian belief propagation, after Ćosović (2018)."""
