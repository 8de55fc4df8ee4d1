"""What a user should be told about one estimate, in plain words."""

from collections.abc import Iterator

import numpy as np

from tieline.analysis.bad_data import chi_square_limit
from tieline.analysis.blame import Wording, model_warnings
from tieline.analysis.open_branches import open_branch_warnings
from tieline.analysis.plausibility import HIGHEST_VOLTAGE, LOWEST_VOLTAGE
from tieline.analysis.verdict import Judgement, judge
from tieline.arrays import Objects
from tieline.errors import listed
from tieline.estimates import BusStatus, Estimate, MeterStatus
from tieline.grid.model import Grid, Label
from tieline.measurements.meters import Meters, MeterType

_BUS_FINDINGS = {
    BusStatus.UNOBSERVABLE: "The meters do not determine bus {}: left empty. See `tieline check`.",
    BusStatus.ISOLATED: "No closed branch reaches bus {}: left empty.",
    BusStatus.DEAD: "There is no voltage at bus {}: left empty.",
    BusStatus.NO_REFERENCE: "No reference bus or angle meter reaches bus {}: the angles there are only relative.",
    BusStatus.LOST: "No estimate arrived for bus {}.",
}
# What a live node adds to an estimate's warnings. Whoever reads them later has the figures, and says more.
_IMPLAUSIBLE = BusStatus.IMPLAUSIBLE.value
MISFIT = "The estimate fails the chi-square test by far: some readings, deviations or switch states are wrong."
# Readings this many times their estimate, or more, are in another unit.
_OTHER_UNIT = 30


def buses_with(grid: Grid, estimate: Estimate, *statuses: BusStatus, own: int | None = None) -> list[Label]:
    """The labels of the buses, or of the first `own`, that have one of these statuses."""
    return list(grid.buses.labels[:own][np.isin(estimate.bus_status[:own], statuses)])


def meter_ids(meters: Meters, estimate: Estimate) -> Objects:
    """The ids by which the frame's readings are known."""
    return meters.ids if estimate.frame.ids is None else estimate.frame.ids


def bad_data_ids(meters: Meters, estimate: Estimate) -> list[str]:
    """The ids of the dropped readings, in the order dropped."""
    return list(meter_ids(meters, estimate)[estimate.dropped[:, 1]])


def implausible_warnings(grid: Grid, estimate: Estimate) -> list[str]:
    """One that names the buses with implausible voltages, if there are any."""
    if not estimate.has_bus(_IMPLAUSIBLE):
        return []
    return [
        f"The voltage at bus {listed(buses_with(grid, estimate, BusStatus.IMPLAUSIBLE))} is outside {LOWEST_VOLTAGE} "
        f"to {HIGHEST_VOLTAGE} pu, which no grid in operation has. Check the base voltages, the taps and the readings."
    ]


def frame_warnings(grid: Grid, meters: Meters, estimate: Estimate) -> list[str]:
    """The estimator's own warnings, and those of a wrong model, implausible voltages and flows on open branches."""
    own = [*estimate.warnings, *model_warnings(grid, meters, estimate), *implausible_warnings(grid, estimate)]
    found = dict.fromkeys([*own, *open_branch_warnings(grid, meters, estimate)])
    return [text for text in found if text != MISFIT]


def findings(
    grid: Grid,
    meters: Meters,
    estimate: Estimate,
    *,
    is_share: bool = False,
    own: int | None = None,
    can_drop: bool = False,
) -> list[str]:
    """The estimator's own warnings, and then ours. For one area, `is_share` is as for `judge`, and `own` its buses.

    `can_drop` says that the algorithm has a test for bad data, which can then be recommended.
    """
    found, judgement = [*frame_warnings(grid, meters, estimate), *grid.origin.notes], judge(estimate, is_share=is_share)
    if estimate.converged:
        found += [
            text.format(listed(buses))
            for status, text in _BUS_FINDINGS.items()
            if (buses := buses_with(grid, _without_terminals(grid, estimate), status, own=own))
        ]
    if dropped := bad_data_ids(meters, estimate):
        found.append(f"Dropped as bad data: {listed(dropped)}.")
        found += Wording(grid, meters, estimate).doubts()
    if judgement.verdict.fails:
        found.append(_failed_test(judgement) + ("; --bad-data finds single ones." if can_drop and not dropped else "."))
    if not estimate.converged or judgement.verdict.fails or dropped:
        found += _likely_causes(grid, meters, estimate)
    return found


def _without_terminals(grid: Grid, estimate: Estimate) -> Estimate:
    """That there is no voltage behind an open breaker is no news."""
    if grid.equipment is None:
        return estimate
    nodes = grid.equipment.nodes
    is_off = np.isin(estimate.bus_status, (BusStatus.ISOLATED, BusStatus.DEAD))
    is_terminal = ~np.isin(nodes.point, nodes.point[nodes.is_bar])
    return estimate.amended(bus_status=np.where(is_off & is_terminal, BusStatus.OK, estimate.bus_status))


def _failed_test(judgement: Judgement) -> str:
    objective, freedom = judgement.fit
    whose, at_most = ("this part of its", "at most ") if judgement.is_bound else ("its", "")
    return (
        f"The estimate fails the chi-square test: {whose} objective is {objective:.6g} on {at_most}{freedom} degrees "
        f"of freedom, where clean readings stay below {chi_square_limit(freedom):.6g}. "
        "Some readings, deviations or switch states are wrong"
    )


def _likely_causes(grid: Grid, meters: Meters, estimate: Estimate) -> Iterator[str]:
    """Mistakes that affect a whole kind of reading. They are judged on the readings alone: the estimate is spoiled."""
    values = np.where(estimate.meter_status == MeterStatus.UNUSED, np.nan, estimate.frame.values)
    ends = grid.branches.ends()
    for meter_type in (MeterType.P, MeterType.Q):
        chosen = (meters.types == meter_type) & ~np.isnan(values)
        flows, injections = chosen & (meters.branch >= 0), chosen & (meters.branch < 0)
        injections &= meters.elements == ""  # a load's own meter counts consumption as positive
        # Losses aside, a bus's injection is the sum of the flows that leave it.
        near = meters.bus[flows]
        share = values[flows] / np.bincount(meters.branch[flows], minlength=len(ends))[meters.branch[flows]]
        far = ends[meters.branch[flows]].sum(axis=1) - near
        leaving = (np.bincount(near, share, len(grid.buses)) - np.bincount(far, share, len(grid.buses)))[
            meters.bus[injections]
        ]
        if values[injections] @ leaving < -0.5 * np.linalg.norm(values[injections]) * np.linalg.norm(leaving):
            yield (
                f"The bus readings of {meter_type.name.lower()} seem to have the wrong sign: "
                "they must be net injections, generation minus load."
            )
    typical_power = np.abs(values[meters.of_type(MeterType.P, MeterType.Q) & ~np.isnan(values)])
    limits = {MeterType.VM: 1.0, MeterType.IM: float(np.quantile(typical_power, 0.9)) if len(typical_power) else 3.0}
    for meter_type, other_unit in ((MeterType.VM, "kV"), (MeterType.IM, "A")):
        chosen = (meters.types == meter_type) & ~np.isnan(values)
        large = chosen & (values > (3 if meter_type == MeterType.VM else _OTHER_UNIT) * limits[meter_type])
        if large.any():
            yield (
                f"The {meter_type.name.lower()} of meter {listed(list(meters.ids[large]), 3)} is far too large for "
                f"{meters.units[large][0]}. If it is in {other_unit}, say so in a unit column."
            )
