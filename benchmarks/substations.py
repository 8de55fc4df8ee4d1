"""How often --bad-data names a wrongly reported breaker or position, and how often it blames one without cause.

Usage: python benchmarks/substations.py [GRID] [--trials N] [--areas N]

The grid is pypowsybl's six substations unless one is given. Each trial is one frame of `simulate --meters stations`.
It is decidable if, without noise, the mistake leaves an objective of 50, or a reading of 10 deviations unused.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

import tieline
from tieline.errors import InputError, NotConvergedError
from tieline.estimates import MeterStatus
from tieline.grid.model import Grid
from tieline.measurements.meters import Frame, Measurements, MeterType
from tieline.model_errors import POSITION, FindingKind
from tieline.stations.operation import Move
from tieline_orchestrator.printing import print_table
from tieline_orchestrator.simulation.meter_plans import meter_plan
from tieline_orchestrator.simulation.mistakes import Mistake, Operation
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.stages import simulate_mistakes

OUTCOMES = ("named", "in the group", "blamed wrongly", "missed", "undecidable")
KINDS = ("really open", "really closed", "position", "no mistake", "one bad meter")


class Study:
    """Trials on one grid."""

    def __init__(self, grid: Grid, areas: int) -> None:
        self._grid, self._plan, self._random = grid, meter_plan(grid, "stations"), np.random.default_rng(0)
        measurements = Measurements(self._plan.meters, [Frame(np.zeros(len(self._plan.stds)), self._plan.stds)])
        self._plain = tieline.Estimator(grid, measurements, zero_injections=True)
        self._searching = tieline.Estimator(grid, measurements, areas, zero_injections=True, bad_data=True)

    def _mistakes(self, kind: str) -> tuple[list[Mistake], list[Operation], str]:
        """With the element as findings name it."""
        branches, meters = self._grid.branches, self._plan.meters
        if kind == "position":
            meter = int(self._random.choice(np.flatnonzero(meters.types == MeterType.TAP)))
            name = meters.elements[meter] if meters.branch[meter] < 0 else meters.branch[meter] + 1
            return [Mistake(POSITION, meter, self._random.choice([-3, -2, -1, 1, 2, 3]))], [], f"tap {name}"
        if not kind.startswith("really"):
            return [], [], ""
        switch = int(self._random.choice(np.flatnonzero((branches.impedance == 0) & branches.closed)))
        reported = [Operation(Move(switch, value=0))] * (kind == "really closed")
        return [Mistake(FindingKind.SWITCH, switch)], reported, f"switch {branches.names[switch] or switch + 1}"

    def _values(self, scenario: Scenario, *events: Any) -> Any:
        [sample] = simulate_mistakes(self._grid, self._plan, scenario, *events)
        return sample.frame.values / self._plan.meters.scale

    def _is_decidable(self, values: Any) -> bool:
        try:
            result = self._plain.estimate(values)
        except NotConvergedError:
            return True
        is_unused = np.array(result.meter_status[: len(values)]) == MeterStatus.UNUSED.name.lower()
        is_large = np.abs(values * self._plan.meters.scale) > 10 * np.where(self._plan.stds, self._plan.stds, np.inf)
        return result.objective > 50 or bool((is_unused & is_large).any())

    def outcomes(self, kind: str) -> Iterator[str]:
        """Without end. A mistake that leaves no power flow, or a position beyond its table, is no trial."""
        while True:
            with suppress(NotConvergedError, InputError):
                *events, element = self._mistakes(kind)
                scenario = Scenario(seed=int(self._random.integers(2**31)), gross_errors=int(kind == "one bad meter"))
                if element and not self._is_decidable(self._values(replace(scenario, noise=0), *events)):
                    yield "undecidable"
                else:
                    yield self._outcome(self._values(scenario, *events), element)

    def _outcome(self, values: Any, element: str) -> str:
        rows = []
        with suppress(NotConvergedError):
            rows = self._searching.estimate(values).findings
        if any(f"{row['kind']} {row['element']}" == element for row in rows):
            return "named"
        if element and any(element in row["also_possible"].split("; ") for row in rows):
            return "in the group"
        return "blamed wrongly" if any(row["kind"] != "meter" for row in rows) else "missed" if element else "named"


def main() -> None:
    """Print the counts. Where there is no mistake, `named` means that the model was not blamed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grid", nargs="?")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--areas", type=int, default=1)
    options = parser.parse_args()
    if options.grid is None:
        import pypowsybl

        options.grid = pypowsybl.network.create_metrix_tutorial_six_buses_network()
    grid = tieline.read_grid(options.grid).detailed
    study, counts = Study(grid, options.areas), {}
    assert grid.equipment is not None
    for kind in KINDS:
        if kind != "position" or len(grid.equipment.positions):
            counts[kind] = Counter(islice(study.outcomes(kind), options.trials))
    print_table(
        "Trials", {"mistake": list(counts)} | {name: [one[name] for one in counts.values()] for name in OUTCOMES}
    )


if __name__ == "__main__":
    main()
