"""How often `--bad-data` names each kind of mistake, and what the search costs.

A trial is *decidable* if, without noise, the true cause explains at least 25 more of the objective than the worst
reading does, and at least 50 in all. It is *named* if the cause is a finding or is among a finding's alternatives.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from time import process_time

import numpy as np

import tieline
from problems import CASE_FOLDER
from tieline.arrays import Floats
from tieline.estimates import Estimate
from tieline.grid.model import Grid
from tieline.grid.partition import Partition
from tieline.measurements.meters import Frame, MeterType
from tieline.model_errors import Action, FindingKind
from tieline.runs import InlineRun, make_plan
from tieline_orchestrator.simulation.meter_plans import MeterPlan, meter_plan
from tieline_orchestrator.simulation.mistakes import Mistake
from tieline_orchestrator.simulation.scenario import Scenario
from tieline_orchestrator.simulation.stages import simulate_mistakes

KINDS = ("clean", "bad meter", "open", "closed", "tap 3%", "reactance 30%", "bus split", "clock 1 deg")
_LEAST_MW, _LEAD, _LEAST_MISFIT = 20, 25, 50


def public_grid(name: str) -> Grid:
    """One of MATPOWER's cases."""
    return tieline.read_grid(CASE_FOLDER / f"{name}.m")


def runner(grid: Grid, plan: MeterPlan, **settings: object) -> InlineRun:
    """One area."""
    return InlineRun(make_plan(grid, plan.meters, Partition.from_names([1] * len(grid.buses)), "wls", settings))


def estimated(run: InlineRun, frame: Frame) -> Estimate:
    """From scratch."""
    run.estimators[0].restart()
    return run.assess(run.step([frame]))[0]


def exact_frame(grid: Grid, plan: MeterPlan, mistakes: list[Mistake]) -> tuple[Frame, Floats] | None:
    """The readings and the state, unless the power flow fails, cuts a bus off or leaves 0.8 to 1.2 pu."""
    try:
        sample = next(simulate_mistakes(grid, plan, Scenario(noise=0), mistakes))
    except tieline.TielineError:
        return None
    return (sample.frame, sample.truth) if (np.abs(sample.truth[:, 0] - 1) < 0.2).all() else None


def cases(grid: Grid, plan: MeterPlan, kind: str, random: np.random.Generator) -> Iterator[tuple[Grid, list[Mistake]]]:
    """Endless random places for a kind of mistake, each with the grid as its file has it."""
    base = exact_frame(grid, plan, [])
    assert base is not None
    branches, ends = grid.branches, grid.branches.ends()
    power = np.abs(branches.flows(base[1][:, 0] * np.exp(1j * base[1][:, 1]))[:, 0].real) * grid.base_mva
    while True:
        line, sign = int(random.choice(np.flatnonzero(power > _LEAST_MW))), random.choice([-1, 1])
        match kind:
            case "open":
                yield grid, [Mistake(FindingKind.SWITCH, line)]
            case "closed" if exact_frame(grid, plan, [Mistake(FindingKind.SWITCH, line)]):
                opened = replace(branches, closed=branches.closed & (np.arange(len(branches)) != line))
                yield replace(grid, branches=opened), [Mistake(FindingKind.SWITCH, line)]
            case "tap 3%":
                yield (
                    grid,
                    [Mistake(FindingKind.TAP, int(random.choice(np.flatnonzero(branches.ratio != 1))), 3 * sign)],
                )
            case "reactance 30%":
                yield grid, [Mistake(FindingKind.IMPEDANCE, line, 30 * sign)]
            case "bus split":
                bus = int(random.choice(np.flatnonzero(np.bincount(ends.ravel()) >= 4)))
                section = random.choice(np.flatnonzero((ends == bus).any(axis=1)), 2, replace=False)
                yield grid, [Mistake(FindingKind.BUS_SPLIT, bus, section=tuple(section.tolist()))]
            case "clock 1 deg":
                yield (
                    grid,
                    [
                        Mistake(
                            FindingKind.ANGLE_OFFSET,
                            int(random.choice(plan.meters.bus[plan.meters.types == MeterType.VA])),
                            sign,
                        )
                    ],
                )
            case "clean" | "bad meter":
                yield grid, []


def outcome(plan: MeterPlan, estimate: Estimate, mistakes: list[Mistake]) -> str:
    """`named` if the model is blamed for that mistake and no other, `wrong` if for another, and else `missed`."""

    def is_cause(kind: FindingKind, at: int) -> bool:
        place = kind, plan.meters.bus[at] if kind == FindingKind.ANGLE_OFFSET else at
        return place in [mistake[:2] for mistake in mistakes]

    right = {one.case for one in estimate.findings if is_cause(one.kind, one.at)}
    blamed = {one.case for one in estimate.findings if one.action != Action.ALTERNATIVE}
    return "wrong" if blamed - right else "named" if right else "missed"


def is_decidable(run: InlineRun, frame: Frame) -> bool:
    """By a plain estimate of the readings without noise, on which the true cause would explain everything."""
    estimate = estimated(run, frame)
    if estimate.normalized_residual is None:
        return True
    meters = run.plan.areas[0].meters
    unused = np.square(frame.values / frame.stds)[~np.append(estimate.closed, True)[meters.branch]]
    misfit, worst = (
        estimate.objective + unused.sum(),
        max(np.nanmax(estimate.normalized_residual) ** 2, unused.max(initial=0)),
    )
    return bool(misfit > max(worst + _LEAD, _LEAST_MISFIT))


def study(name: str, meters: str, kind: str, trials: int, *, verbose: bool) -> None:
    """Print one row."""
    grid, random, counts = public_grid(name), np.random.default_rng(KINDS.index(kind)), Counter[tuple[str, bool]]()
    plan = meter_plan(
        grid,
        meters,
        None if kind != "clock 1 deg" else random.choice(len(grid.buses), len(grid.buses) // 5, replace=False).tolist(),
    )
    runs = runner(grid, plan), runner(grid, plan, bad_data=True)
    for given, mistakes in cases(grid, plan, kind, random):
        if (exact := exact_frame(given, plan, mistakes)) is None:
            continue
        plain, searching = runs if given is grid else (runner(given, plan), runner(given, plan, bad_data=True))
        values = exact[0].values + plan.stds * random.standard_normal(len(plan.stds))
        if kind == "bad meter":
            meter = random.integers(len(values))
            values[meter] += random.choice([-1, 1]) * random.uniform(5, 50) * plan.stds[meter]
        estimate = estimated(searching, replace(exact[0], values=values))
        counts[
            result := outcome(plan, estimate, mistakes), decidable := bool(mistakes) and is_decidable(plain, exact[0])
        ] += 1
        if verbose and (result == "wrong" or (result == "missed" and decidable)):
            print(
                "   ",
                result,
                mistakes,
                [(one.kind.value, one.at, one.action.value) for one in estimate.findings],
                len(estimate.dropped),
                estimate.converged,
            )
        if counts.total() == trials:
            break
    shares = [f"{(counts[word, True] + counts[word, False]) / trials:.0%}" for word in ("named", "wrong", "missed")]
    decidable = sum(count for (_, is_so), count in counts.items() if is_so)
    among = f"{counts['named', True]} of {decidable}" if decidable else ""
    print(
        f"| {name} | {meters} | {kind} | {' | '.join(shares if mistakes else ['', shares[1], ''])} | {among} |",
        flush=True,
    )


def cost(name: str, trials: int = 5) -> None:
    """Print processor times, as ratios."""
    grid, random = public_grid(name), np.random.default_rng(0)
    plan = meter_plan(grid, "scada")

    def seconds(run: InlineRun, frame: Frame, *, is_new: bool) -> float:
        began = process_time()
        (estimated(run, frame) if is_new else run.assess(run.step([frame])))
        return process_time() - began

    def noisy(frame: Frame) -> Frame:
        return replace(frame, values=frame.values + plan.stds * random.standard_normal(len(plan.stds)))

    clean = exact_frame(grid, plan, [])
    assert clean is not None
    runs = [runner(grid, plan, bad_data=True, model_errors=choice) for choice in ("off", "correct")]
    times = np.array(
        [[seconds(run, frame, is_new=False) for run in runs] for frame in (noisy(clean[0]) for _ in range(513))]
    )[1:]
    median, mean = (np.divide(*average(times, axis=0)[::-1]) for average in (np.median, np.mean))
    print(f"\n{name}: a clean frame takes {median:.2f} times as long as with model_errors=off ({mean:.2f} on average).")
    ratios, found, lines = list[float](), 0, cases(grid, plan, "open", random)
    while len(ratios) < trials:
        if exact := exact_frame(grid, plan, mistakes := next(lines)[1]):
            frame, began = noisy(clean[0]), process_time()
            estimated(runner(grid, plan), frame)
            frame, plain, began = noisy(exact[0]), process_time() - began, process_time()
            found += outcome(plan, estimated(runner(grid, plan, bad_data=True), frame), mistakes) == "named"
            ratios.append((process_time() - began) / plain)
    print(f"One wrong status was named {found} times of {trials}.", end=" ")
    print(f"That takes {np.median(ratios):.0f} plain estimates' time, and at most {max(ratios):.0f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="*", default=["case57", "case118", "case300"])
    parser.add_argument("--kinds", nargs="*", default=KINDS, choices=KINDS)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--large", default="case9241pegase", help="the grid for the times; empty for none")
    parser.add_argument("--verbose", action="store_true", help="list the trials that went wrong")
    options = parser.parse_known_args()[0]
    print(
        "| Grid | Meters | Mistake | Named | Model blamed wrongly | Missed | Named, of the decidable |\n|" + "---|" * 7
    )
    for grid_name in options.grids:
        for plan_name in ("scada", "flows"):
            for kind_name in options.kinds:
                study(grid_name, plan_name, kind_name, options.trials, verbose=options.verbose)
    if options.large:
        cost(options.large)
