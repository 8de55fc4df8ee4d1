"""Estimates as files, data frames and pandapower's tables."""
