"""The study of Hossain and Naeini: filters learned from a month of IEEE 118 under real or synthetic loads."""

from tieline_orchestrator.studies.hossain.tables import run

__all__ = ["run"]
