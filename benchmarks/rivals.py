"""The same problem, stated for power-grid-model and for pandapower."""

import numpy as np
import power_grid_model as pgm

from problems import Problem
from tieline.measurements.meters import MeterType

_VOLTS = 1e5  # every node gets this rated voltage, so that per-unit values carry over


class PowerGridModel:
    """Its Newton-Raphson estimator. It holds the reference at 0, so its angles are turned to ours."""

    def __init__(self, problem: Problem) -> None:
        grid, meters, frame = problem.grid, problem.plan.meters, problem.frames[0]
        buses, branches, size, watts = grid.buses, grid.branches, len(grid.buses), grid.base_mva * 1e6
        ohms, self._next_id, self.data = _VOLTS**2 / watts, 0, {}
        references = np.flatnonzero(buses.types == 3)
        self._turn = np.exp(1j * buses.va[references[0]])
        self._add("node", size, u_rated=_VOLTS)
        self._add(
            "generic_branch",
            len(branches),
            from_node=branches.from_bus,
            to_node=branches.to_bus,
            from_status=branches.closed,
            to_status=branches.closed,
            r1=branches.impedance.real * ohms,
            x1=branches.impedance.imag * ohms,
            g1=0,
            b1=2 * branches.from_shunt.imag / ohms,
            k=np.abs(branches.ratio),
            theta=np.angle(branches.ratio),
            sn=watts,
        )
        shunts = np.flatnonzero(buses.shunt)
        admittance = buses.shunt[shunts] / ohms
        self._add("shunt", len(shunts), node=shunts, status=1, g1=admittance.real, b1=admittance.imag, g0=0, b0=0)
        self._add("source", len(references), node=references, status=1, u_ref=1)
        # A node with nothing connected would be taken for a zero injection.
        self._add("sym_load", size, node=np.arange(size), status=1, type=0, p_specified=0, q_specified=0)
        vm, p, q = (meters.types == kind for kind in (MeterType.VM, MeterType.P, MeterType.Q))
        self._add(
            "sym_voltage_sensor",
            vm.sum(),
            measured_object=meters.bus[vm],
            u_measured=frame.values[vm] * _VOLTS,
            u_sigma=frame.stds[vm] * _VOLTS,
        )
        on_branch, terminal = meters.branch[p] >= 0, pgm.MeasuredTerminalType
        self._add(
            "sym_power_sensor",
            p.sum(),
            measured_object=np.where(on_branch, size + meters.branch[p], meters.bus[p]),
            measured_terminal_type=np.where(on_branch, terminal.branch_from, terminal.node),
            p_measured=frame.values[p] * watts,
            q_measured=frame.values[q] * watts,
            p_sigma=frame.stds[p] * watts,
            q_sigma=frame.stds[q] * watts,
        )
        self.model = pgm.PowerGridModel(self.data)

    def _add(self, component: str, count: int, **columns: object) -> None:
        array = self.data[component] = pgm.initialize_array("input", component, int(count))
        array["id"] = self._next_id + np.arange(count)
        self._next_id += count
        for name, values in columns.items():
            array[name] = values

    def estimate(self, *, rebuild: bool = False) -> np.ndarray:
        """The nodes' results."""
        model = pgm.PowerGridModel(self.data) if rebuild else self.model
        return model.calculate_state_estimation(
            calculation_method="newton_raphson",
            error_tolerance=1e-8,
            max_iterations=200,
            output_component_types=["node"],
        )["node"]

    def voltages(self) -> np.ndarray:
        """The estimated phasors."""
        nodes = self.estimate()
        return nodes["u_pu"] * np.exp(1j * nodes["u_angle"]) * self._turn


class Pandapower:
    """Its WLS on its own copy of a case. Tieline reads the same network and measurement table."""

    def __init__(self, name: str) -> None:
        import pandapower
        import pandapower.networks
        import pandas as pd

        self.net = net = getattr(pandapower.networks, name)()
        pandapower.runpp(net, calculate_voltage_angles=True, numba=False)
        # pandapower counts bus power as load, and its shunts as part of it.
        shunts = net.res_shunt.groupby(net.shunt.bus).sum().reindex(net.bus.index, fill_value=0)
        columns = [("v", "bus", None, net.res_bus.vm_pu, 0.004)]
        for kind, unit in (("p", "mw"), ("q", "mvar")):
            columns.append((kind, "bus", None, net.res_bus[f"{kind}_{unit}"] - shunts[f"{kind}_{unit}"], 1.0))
            columns.append((kind, "line", "from", net.res_line[f"{kind}_from_{unit}"], 1.0))
            columns.append((kind, "trafo", "hv", net.res_trafo[f"{kind}_hv_{unit}"], 1.0))
        random = np.random.default_rng(0)
        tables = [
            pd.DataFrame(
                {
                    "name": None,
                    "measurement_type": kind,
                    "element_type": element,
                    "element": exact.index,
                    "value": exact.to_numpy() + std * random.standard_normal(len(exact)),
                    "std_dev": std,
                    "side": side,
                }
            )
            for kind, element, side, exact, std in columns
        ]
        net.measurement = pd.concat(tables, ignore_index=True)

    def voltages(self) -> np.ndarray:
        """Estimate from a flat start."""
        from pandapower.estimation import estimate

        estimate(self.net, init="flat", tolerance=1e-8, zero_injection=None)
        result = self.net.res_bus_est
        return (result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy()
