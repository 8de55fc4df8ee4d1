"""Section 4 of Chen et al. (2017): moving horizons against static estimators on IEEE 14 and 118."""

from tieline_orchestrator.studies.chen.study import run

__all__ = ["run"]
