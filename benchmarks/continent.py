"""case_SyntheticUSA in 2 to 256 areas, on the inline driver's simulated links.

Every area has its own clock, which advances by its real computing time and by the links' delay, so the last clock
is the critical path with one core per area. The frame is a new one after a first, without deviations. Bandwidth
is not limited. Belief propagation needs too many rounds to finish here, so a fixed number of them is timed.
"""

from collections.abc import Iterator

from problems import Problem, command_line, print_table, problem, solved
from tieline.analysis.pmu_placement import place_pmus
from tieline.estimates import largest_gap, merge
from tieline.exchange.inline import Conditions, InlineNetwork
from tieline.formats.areas import resolve_areas
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.meter_plans import meter_plan

DELAYS = (0.001, 0.01, 0.05)
BP_ITERATIONS = 50


def measure(case: Problem, algorithm: str, counts: tuple[int, ...]) -> Iterator[dict[str, object]]:
    settings, central = {"max_iterations": BP_ITERATIONS} if algorithm == "gn-bp" else {}, None
    for count in counts:
        run = InlineRun(make_plan(case.grid, case.plan.meters, resolve_areas(case.grid, count), algorithm, settings))
        first, second = run.paced(case.frames)
        estimate = merge(run.plan.areas, run.step(first))
        central = central or estimate
        paths = {}
        for delay in DELAYS:
            run.network = network = InlineNetwork(Conditions(delay=delay, count_computing=True))
            first, second = second, first
            parts = run.step(first)
            paths[f"{1e3 * delay:g} ms links (s)"] = max(network.clock.values())
        converged = all(part.converged for part in parts)
        yield {
            "Algorithm": algorithm,
            "Areas": count,
            "Rounds per solve": max(part.rounds for part in parts),
            "Iterations": f"{max(part.iterations for part in parts)}{'' if converged else ', unfinished'}",
            "MB sent": network.bytes_sent.total() / 1e6,
            **paths,
            "Gap to the first row (pu)": f"{largest_gap(estimate, central):.0e}" if converged else "",
        }


def main() -> None:
    quick = command_line(__doc__).quick
    name, counts = ("case1354pegase", (2, 8)) if quick else ("case_SyntheticUSA", (2, 16, 64, 256))
    grid, scada = solved(name, 2)[0], problem(name, 2)
    sites = place_pmus(grid, seconds=0).buses.tolist()
    print_table(measure(scada, "wls", counts))
    print_table(measure(problem(name, 2, meter_plan(grid, "pmu", sites)), "linear", counts))
    print_table(measure(scada, "gn-bp", counts))


if __name__ == "__main__":
    main()
