"""Each tool's own power flow on a solved case, which does not start from the solution."""

import numpy as np
import pandapower
import pandas as pd
import pypowsybl
from pypower.api import ppoption, runpf
from pypowsybl import loadflow
from scipy.io import loadmat

from tieline.formats.grids.matpower.case_file import case_fields
from tieline_orchestrator.simulation.scenario import Scenario, true_states

EXACT = loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
    component_mode=loadflow.ComponentMode.ALL_CONNECTED,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9", "generatorsWithZeroMwTargetAreNotStarted": "false"},
)


def solved_network(path):
    network = pypowsybl.network.load(str(path))
    results = loadflow.run_ac(network, EXACT)
    assert results[0].status == loadflow.ComponentStatus.CONVERGED
    assert max(abs(slack.active_power_mismatch) for one in results for slack in one.slack_bus_results) < 1e-3
    return network


def voltages(path):
    """Per unit, by the bus's label."""
    if path.suffix in (".m", ".mat"):
        if path.suffix == ".m":
            case = {name: case_fields(path)[name].numbers for name in ("baseMVA", "bus", "gen", "branch")}
        else:
            stored = loadmat(path)["mpc"][0, 0]
            case = {name: stored[name] for name in ("baseMVA", "bus", "gen", "branch")}
        case["bus"][:, 7], case["bus"][:, 8] = (
            1,
            30 * np.round(case["bus"][:, 8] / 30) * (np.abs(case["branch"][:, 9]).max() > 25),
        )
        case, converged = runpf(
            case | {"baseMVA": case["baseMVA"].item(), "version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0)
        )
        assert converged
        labels, vm, va = case["bus"][case["bus"][:, 1] != 4][:, [0, 7, 8]].T
        labels = labels.astype(int)
    elif path.suffix == ".json":
        net = pandapower.from_json(str(path))
        pandapower.runpp(net, init="dc", calculate_voltage_angles=True, numba=False, max_iteration=30)
        labels, vm, va = net.res_bus.index, net.res_bus.vm_pu, net.res_bus.va_degree
    else:
        network = solved_network(path)
        buses = network.get_bus_breaker_view_buses()
        labels = (
            buses.index.str.removeprefix("B")
            if path.suffix == ".raw"
            else buses.name
            if path.suffix == ".zip"
            else buses.index
        )
        vm, va = buses.v_mag / network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy(), buses.v_angle
    return dict(zip(map(str, labels), np.asarray(vm) * np.exp(1j * np.radians(np.asarray(va))), strict=True))


def at_line_ends(network):
    """Per unit, for the lines and then the two-winding transformers."""
    buses = network.get_buses()
    voltage = buses.v_mag / network.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    voltage = voltage * np.exp(1j * np.radians(buses.v_angle))
    branches = pd.concat([network.get_lines(), network.get_2_windings_transformers()])
    return pd.DataFrame({side: branches[f"bus{side}_id"].map(voltage) for side in "12"})


def gap(found, estimated):
    """The largest, with the angles counted from the first bus."""
    found, estimated = np.ravel(found), np.ravel(estimated)
    return np.abs(found * np.exp(1j * (np.angle(estimated[0]) - np.angle(found[0]))) - estimated).max()


def readings_of(truth, grid, *others, seed=0, mva=0.5, solved=False):
    """Noisy voltages and flows of a `truth` that has the rows of `grid`, whose labels they use; and `others`."""
    state = np.column_stack([truth.buses.vm, truth.buses.va]) if solved else next(iter(true_states(truth, Scenario())))
    random = np.random.default_rng(seed)
    flows, rows = truth.branches.flows(state[:, 0] * np.exp(1j * state[:, 1])) * truth.base_mva, []
    for at in np.flatnonzero(truth.branches.closed & ~np.isnan(flows[:, 0]) & (truth.branches.impedance != 0)):
        bus = str(grid.buses.labels[grid.branches.from_bus[at]])
        rows += [("p", bus, at + 1, flows[at, 0].real, mva), ("q", bus, at + 1, flows[at, 0].imag, mva)]
        rows += [("vm", bus, None, state[truth.branches.from_bus[at], 0], 0.002)]
    table = pd.DataFrame(rows, columns=["type", "bus", "branch", "value", "std"])
    table["value"] += table["std"] * random.standard_normal(len(table))
    return pd.concat([table, *map(pd.DataFrame, others)], ignore_index=True)
