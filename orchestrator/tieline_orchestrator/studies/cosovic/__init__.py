"""The studies of Ćosović, "Distributed State Estimation in Power Systems using Probabilistic Graphical Models"."""

from tieline_orchestrator.studies.cosovic import accuracy, bad_data, convergence, real_time, steps
from tieline_orchestrator.studies.output import Request


def run(request: Request) -> None:
    """Write each part's table and plot."""
    for part in (convergence, real_time, accuracy, steps, bad_data):
        part.run(request)
