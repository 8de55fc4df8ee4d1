"""case_SyntheticUSA in 2 to 256 areas, on the inline driver's simulated links.

Every area has its own clock, which advances by its real computing time and by the links' delay, so the last clock
is the critical path with one core per area. Each frame is a new one after a first, with its deviations. Bandwidth
is not limited. Belief propagation needs too many rounds to finish here, so a fixed number of them is timed.
"""

import sys
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path

from problems import Problem, command_line, print_table, problem, solved
from tieline.analysis.pmu_placement import place_pmus
from tieline.estimates import largest_gap, merge
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.formats.tables.areas import resolve_areas
from tieline.runs import make_plan
from tieline_orchestrator.simulation.meter_plans import meter_plan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.pipelined import PipelinedRun

DELAYS = (0.001, 0.01, 0.05)
BP_ITERATIONS = 50
FRAMES = 3  # this divides no number of slots, so that no slot meets the same frame twice running


def planned(case: Problem, algorithm: str, areas: int) -> PipelinedRun:
    settings = {"max_iterations": BP_ITERATIONS} if algorithm == "gn-bp" else {}
    return PipelinedRun(make_plan(case.grid, case.plan.meters, resolve_areas(case.grid, areas), algorithm, settings))


def one_at_a_time(case: Problem, algorithm: str, counts: tuple[int, ...]) -> Iterator[dict[str, object]]:
    central = None if algorithm == "gn-bp" else next(planned(case, algorithm, 1).reports(case.frames))[0].estimate
    for count in counts:
        run, paths = planned(case, algorithm, count), {}
        reports = run.reports(cycle(case.frames))
        first = merge(run.plan.areas, [report.estimate for report in next(reports)])
        for delay in DELAYS:
            run.network = network = InlineNetwork(Conditions(delay=delay, count_computing=True))
            parts = [report.estimate for report in next(reports)]
            paths[f"{1e3 * delay:g} ms links (s)"] = max(network.clock.values())
        converged = all(part.converged for part in parts)
        yield {
            "Algorithm": algorithm,
            "Areas": count,
            "Rounds per solve": max(part.rounds for part in parts),
            "Iterations": f"{max(part.iterations for part in parts)}{'' if converged else ', unfinished'}",
            "MB sent": network.bytes_sent.total() / 1e6,
            **paths,
            "Gap to one area (pu)": f"{largest_gap(first, central):.0e}" if central else "",
        }


def in_flight(case: Problem, algorithm: str, areas: int, slots: int) -> dict[str, object]:
    """Filling and draining the slots is counted, so a long run would do somewhat better."""
    run, frames, rates = planned(case, algorithm, areas), cycle(case.frames), {}
    run.overlapped(islice(frames, slots), slots)
    for delay in DELAYS:
        run.network = network = InlineNetwork(Conditions(delay=delay, count_computing=True))
        estimates = run.overlapped(islice(frames, 2 * slots), slots)
        assert all(part.converged for parts in estimates for part in parts)
        rates[f"{1e3 * delay:g} ms links (frames/s)"] = len(estimates) / max(network.clock.values())
    return {"Algorithm": algorithm, "Areas": areas, "Frames in flight": slots, **rates}


def main() -> None:
    quick = command_line(__doc__).quick
    name, counts = ("case1354pegase", (2, 8)) if quick else ("case_SyntheticUSA", (2, 16, 64, 256))
    grid, scada = solved(name, FRAMES)[0], problem(name, FRAMES)
    pmu = problem(name, FRAMES, meter_plan(grid, "pmu", place_pmus(grid, seconds=0).buses.tolist()))
    cases = {"wls": scada, "linear": pmu, "gn-bp": scada}
    print_table(row for algorithm, case in cases.items() for row in one_at_a_time(case, algorithm, counts))
    runs = (("linear", 1), ("linear", 16), ("wls", 1), ("wls", 8))
    print_table(in_flight(cases[algorithm], algorithm, counts[1], slots) for algorithm, slots in runs)


if __name__ == "__main__":
    main()
