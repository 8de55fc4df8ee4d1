"""Readings of a PowSyBl network from its own load flow, which is the independent answer for any switching."""

import numpy as np
import pandas as pd
import pypowsybl as pp

import tieline

_PARAMETERS = pp.loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    write_slack_bus=False,
    voltage_init_mode=pp.loadflow.VoltageInitMode.DC_VALUES,
    component_mode=pp.loadflow.ComponentMode.MAIN_SYNCHRONOUS,
    provider_parameters={
        "newtonRaphsonConvEpsPerEq": "1e-11",
        "slackBusSelectionMode": "LARGEST_GENERATOR",
        "reactiveRangeCheckMode": "MAX",
        "generatorsWithZeroMwTargetAreNotStarted": "false",
        "disableVoltageControlOfGeneratorsOutsideActivePowerLimits": "false",
    },
)
_WINDINGS = {"": "", "ONE": "1", "TWO": "2", "THREE": "3"}
_COLUMNS = ["id", "type", "bus", "element", "side", "value", "std"]


def solve(network):
    """Whether the load flow of the main island has converged."""
    return pp.loadflow.run_ac(network, _PARAMETERS)[0].status == pp.loadflow.ComponentStatus.CONVERGED


def bar_voltages(network):
    """The phasor of each busbar of the main island, in per unit."""
    bars, buses = network.get_busbar_sections(), network.get_buses()
    bars = bars[bars.bus_id.isin(buses.index[buses.synchronous_component == 0])]
    nominal = network.get_voltage_levels().nominal_v[bars.voltage_level_id].to_numpy()
    return bars.v / nominal * np.exp(1j * np.radians(bars.angle))


def positions(network):
    """The name and the position of each tap changer and shunt."""
    for kind in ("ratio", "phase"):
        for key, row in getattr(network, f"get_{kind}_tap_changers")().iterrows():
            yield " ".join(filter(None, [key, _WINDINGS[row.side], kind])), row.tap
    yield from network.get_shunt_compensators().section_count.items()


def stepped_at_random(network, random):
    """Move each tap changer and shunt by a few positions."""
    for kind in ("ratio", "phase"):
        for key, row in getattr(network, f"get_{kind}_tap_changers")().iterrows():
            tap = int(np.clip(row.tap + random.integers(-3, 4), row.low_tap, row.high_tap))
            if row.side:
                column = f"{kind}_tap_position{_WINDINGS[row.side]}"
                network.update_3_windings_transformers(id=key, **{column: tap})
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=key, tap=tap)
    for key, most in network.get_shunt_compensators().max_section_count.items():
        network.update_shunt_compensators(id=key, section_count=int(random.integers(most + 1)))
    assert solve(network)


def noisy(table, seed):
    """The same readings with their noise."""
    return table.assign(value=table.value + table["std"] * np.random.default_rng(seed).standard_normal(len(table)))


def readings(network):
    """Every status and position, vm at every busbar, and p and q of each branch end and each unit but the slack."""
    buses, live = network.get_buses(), bar_voltages(network)
    main = set(buses.index[buses.synchronous_component == 0])
    rows = [
        (f"vm {bar}", "vm", bar, "", "", abs(live.get(bar, 0)), 0.004) for bar in network.get_busbar_sections().index
    ]
    rows += [(f"is {key}", "status", "", key, "", int(not on), 0) for key, on in network.get_switches().open.items()]

    for name, position in positions(network):
        rows.append((f"at {name}", "tap", "", name, "", position, 0))

    def powers(table, side, sign, end):
        for key, row in table.iterrows():
            for kind in "pq":
                value = sign * row[f"{kind}{side}"] if row[f"bus{side}_id"] in main else 0.0
                rows.append((f"{kind} {key} {side}".strip(), kind, "", key, end, value, 1.0))

    for table in (network.get_lines(), network.get_2_windings_transformers()):
        powers(table, "1", 1, "from")
        powers(table, "2", 1, "to")
    names = tieline.read_grid(network).branches.names if len(three := network.get_3_windings_transformers()) else ()
    for row, side in enumerate("123" * bool(len(three))):
        first = len(network.get_lines()) + len(network.get_2_windings_transformers()) + row * len(three)
        powers(three.set_index(names[first : first + len(three)]), side, 1, "from")
    powers(network.get_loads(), "", 1, "")
    generators = network.get_generators()
    # The load flow leaves the slack's mismatch out of its generator's output.
    powers(generators[generators.max_p < generators.max_p.max()], "", -1, "")
    return pd.DataFrame(rows, columns=_COLUMNS)


def switched_at_random(network, random, count, among=None):
    """Move so many switches, each only if the main island keeps its largest generator and has a load flow."""
    switches, moved = network.get_switches(), []
    slack = network.get_generators().max_p.idxmax()
    for key in random.permutation(switches.index if among is None else among):
        network.update_switches(id=key, open=not switches.open[key])
        buses = network.get_buses()
        bus = network.get_generators().bus_id[slack]
        if bus and buses.synchronous_component[bus] == 0 and solve(network) and is_ordinary(network):
            moved.append(key)
            if len(moved) == count:
                break
        else:
            network.update_switches(id=key, open=bool(switches.open[key]))
    assert solve(network)
    return moved


def is_ordinary(network):
    """Whether all busbars are within a fifth of their nominal voltage."""
    return bool((abs(abs(bar_voltages(network)) - 1) < 0.2).all())


def gap(result, network):
    """The largest distance of a busbar's phasor from the load flow's, whose angles may have another reference."""
    want, row_of = bar_voltages(network), {str(label): row for row, label in enumerate(result.bus)}
    names = network.get_busbar_sections().name
    rows = [row_of[bar] if bar in row_of else row_of[names[bar]] for bar in want.index]
    got = (result.vm_pu * np.exp(1j * np.radians(result.va_deg)))[rows]
    turn = np.exp(1j * np.angle(want.iloc[0] / got[0]))
    return float(np.abs(got * turn - want.to_numpy()).max())
