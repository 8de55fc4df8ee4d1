"""The same problem, stated for power-grid-model and for pandapower."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from problems import Problem
from tieline.measurements.meters import MeterType

_VOLTS = 1e5  # every node gets this rated voltage, so that per-unit values carry over
RIVAL = "power-grid-model>=1.13"


def rival_python() -> Path:
    """A Python with the newest power-grid-model, which needs 3.12. It is made once, in the temporary folder."""
    home = Path(tempfile.gettempdir()) / f"tieline-rival-{os.getuid()}"
    python = home / "bin" / "python"
    if not python.exists():
        newer = [sys.executable] * (sys.version_info >= (3, 12))
        newer += filter(None, (shutil.which(f"python3.{minor}") for minor in range(15, 11, -1)))
        commands = [[one, "-m", "venv", "--clear", home] for one in newer]
        if micromamba := shutil.which("micromamba"):
            commands.append([micromamba, "create", "-qy", "-p", home, "-c", "conda-forge", "python=3.12", "pip"])
        if all(subprocess.run(command, capture_output=True).returncode for command in commands):
            raise SystemExit(f"{RIVAL} needs Python 3.12 or later. Put one on the PATH, or micromamba.")
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--upgrade", RIVAL], check=True, capture_output=True)
    return python


class PowerGridModel:
    """Its estimators, in a process of their own. It holds the reference at 0, so its angles are turned to ours."""

    def __init__(self, problem: Problem, python: Path) -> None:
        grid, meters, frame = problem.grid, problem.plan.meters, problem.frames[0]
        buses, branches, size, watts = grid.buses, grid.branches, len(grid.buses), grid.base_mva * 1e6
        ohms, self._next_id, self._components = _VOLTS**2 / watts, 0, {}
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
        # It wants an injection's sensor on an appliance. So each node gets one: the source, or else a generator.
        others, appliance = np.flatnonzero(buses.types != 3), np.empty(size, np.int64)
        appliance[references] = self._add("source", len(references), node=references, status=1, u_ref=1)
        appliance[others] = self._add(
            "sym_gen", len(others), node=others, status=1, type=0, p_specified=0, q_specified=0
        )
        vm, p, q = (meters.types == kind for kind in (MeterType.VM, MeterType.P, MeterType.Q))
        self._add(
            "sym_voltage_sensor",
            vm.sum(),
            measured_object=meters.bus[vm],
            u_measured=frame.values[vm] * _VOLTS,
            u_sigma=frame.stds[vm] * _VOLTS,
        )
        on_branch, bus = meters.branch[p] >= 0, meters.bus[p]
        self._add(
            "sym_power_sensor",
            p.sum(),
            measured_object=np.where(on_branch, size + meters.branch[p], appliance[bus]),
            measured_terminal_type=np.select(
                [on_branch, buses.types[bus] == 3], ["branch_from", "source"], "generator"
            ),
            p_measured=frame.values[p] * watts,
            q_measured=frame.values[q] * watts,
            p_sigma=frame.stds[p] * watts,
            q_sigma=frame.stds[q] * watts,
        )
        command = [python, "-I", Path(__file__).with_name("rival_worker.py")]
        self._worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.version = self._ask(self._components)

    def _add(self, component: str, count: int, **columns: object) -> np.ndarray:
        ids = self._next_id + np.arange(count)
        self._components[component], self._next_id = {"id": ids, **columns}, self._next_id + count
        return ids

    def _ask(self, request: object) -> object:
        pickle.dump(request, self._worker.stdin)
        self._worker.stdin.flush()
        return pickle.load(self._worker.stdout)

    def seconds(self, method: str, *, rebuild: bool = False) -> float:
        """The processor time of one estimate."""
        return self._ask((method, rebuild, False))

    def voltages(self, method: str) -> np.ndarray | None:
        """The estimated phasors, or None if the method does not converge."""
        voltages = self._ask((method, False, True))
        return None if voltages is None else voltages * self._turn

    def close(self) -> None:
        """End its process."""
        self._worker.communicate()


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
