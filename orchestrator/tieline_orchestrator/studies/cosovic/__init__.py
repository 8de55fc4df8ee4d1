"""The studies of Ćosović, "Distributed State Estimation in Power Systems using Probabilistic Graphical Models".

The grids are PYPOWER's. Legacy meters have variance 1e-4 and PMUs 1e-10, and currents below 0.03 pu get no meter. The
thesis's meter positions are not in its text, so ours differ.
"""

from tieline_orchestrator.studies.cosovic import accuracy, bad_data, convergence, real_time, steps
from tieline_orchestrator.studies.output import Request


def run(request: Request) -> None:
    """Write each part's table and plot."""
    for part in (convergence, real_time, accuracy, steps, bad_data):
        part.run(request)
