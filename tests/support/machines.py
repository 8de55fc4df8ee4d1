"""A transient simulation of IEEE 14 from PYPOWER's data and SciPy's integrator. It shares no code with the product."""

import numpy as np
from pypower.api import case14, ext2int, makeYbus, ppoption, runpf
from scipy.integrate import solve_ivp

GENERATORS = np.array([0, 1, 2, 5, 7])
DAMPING, TDO, REACTANCE, KAPPA = 0.03, 5.0, 0.6, 0.2


def inertia(seconds):
    return 2 * seconds / (2 * np.pi * 60)


def table(seconds):
    rows = [
        f"{bus + 1},{inertia(seconds)},{DAMPING},{TDO},{REACTANCE},,"
        if bus in GENERATORS
        else f"{bus + 1},,,,,{KAPPA},{KAPPA}"
        for bus in range(14)
    ]
    return "\n".join(["bus,inertia,damping,tdo,xd_minus_xdp,kappa_p,kappa_q", *rows, ""])


def swing(seconds, times, level=1.0, step=1.0, at=0.5, infinite_bus=True):
    """(vm, va, speed) at each time. The grid rests at a `level` of its load, which changes by `step` `at` a time."""
    case = case14()
    case["bus"][:, 2:4] *= level
    case["gen"][:, 1] *= level
    solved = ext2int(runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0])
    admittance = makeYbus(solved["baseMVA"], solved["bus"], solved["branch"])[0].toarray()
    rest_vm, rest_va = solved["bus"][:, 7], np.radians(solved["bus"][:, 8])
    load, generates = (solved["bus"][:, 2] + 1j * solved["bus"][:, 3]) / 100, np.isin(np.arange(14), GENERATORS)

    def drawn(vm, va, factor):
        voltage = vm * np.exp(1j * va)
        return voltage * (admittance @ voltage).conj() + factor * load * (vm / rest_vm) ** 2

    output = drawn(rest_vm, rest_va, 1)
    field = rest_vm + REACTANCE * output.imag / rest_vm

    def rates(time, flat):
        vm, va, speed = flat.reshape(3, 14)
        power = drawn(vm, va, step if time > at else 1)
        change = np.array(
            [
                np.where(generates, (field - vm - REACTANCE * power.imag / vm) / TDO, -power.imag / KAPPA),
                np.where(generates, speed, -power.real / KAPPA),
                generates * (output.real - power.real - DAMPING * speed) / inertia(seconds),
            ]
        )
        change[1:, 0] *= not infinite_bus
        return change.ravel()

    start = np.concatenate([rest_vm, rest_va, np.zeros(14)])
    path = solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10, max_step=0.01)
    states = path.y.T.reshape(len(times), 3, 14).transpose(0, 2, 1)
    return states - states[:, :1] * [0, 1, 1]  # angles and speeds count from the reference bus's
