import re
import sys
import zipfile

import numpy as np
import pandas as pd
import pypowsybl as ps
import pytest

import tieline
from tieline.measurements.zero_injections import zero_injection_meters

UCTE = """\
##C 2007.05.01
Written for this test.
##N
##ZFR
FNORD 11 Nord         0 3 405.00 0.00000 0.00000 -600.00 0.00000 9000.00 -9000.0 9000.00 -9000.0
FSUD  11 Sud          0 0        300.000 80.0000 0.00000 0.00000
FSUD  12 Sud          0 0        50.0000 10.0000 0.00000 0.00000
FSUD  21 Sud 225      0 0        120.000 30.0000 0.00000 0.00000
##ZBE
BEST  11 Est          0 2 402.00 200.000 20.0000 -150.00 0.00000 9000.00 -9000.0 9000.00 -9000.0
##ZXX
XFB   11 Border       0 0        0.00000 0.00000 0.00000 0.00000
XOUT  11 Abroad       0 0        40.0000 5.00000 0.00000 0.00000
##L
FNORD 11 FSUD  11 1 0 1.2000 12.000 150.0000   2000 West line
FNORD 11 FSUD  11 B 0 1.5000 14.000 120.0000   2000
FNORD 11 FSUD  12 3 8 1.5000 14.000 120.0000   2000
FSUD  11 FSUD  12 1 2 0.0000 0.0000 0.000000   2000
FSUD  12 XFB   11 1 0 0.5000 6.0000 60.00000   2000
XFB   11 BEST  11 1 0 0.7000 7.0000 80.00000   2000
FNORD 11 XOUT  11 1 0 0.4000 5.0000 40.00000   2000
##T
FSUD  11 FSUD  21 1 0 400.0 225.0 500.0 0.4000 30.000 -9.00000 1.5000   2000
FSUD  11 FSUD  21 2 0 400.0 225.0 500.0 0.4000 30.000 -9.00000 1.5000   2000
##R
FSUD  11 FSUD  21 1 1.250 10   2
FSUD  11 FSUD  21 2                    1.000 90.00 10  -2       ASYM
"""


def raw(revision):
    """A case with a base of 50 MVA, each kind of transformer code, and an open line."""
    new, newest = revision > 33, revision == 35

    def line(i, j, ckt, r, x, b, ends="0,0,0,0", status=1, name=""):
        return f"{i},{j},'{ckt}',{r},{x},{b},{f'{name!r},' + '0,' * 12 if new else '0,0,0,'}{ends},{status},1,0"

    def winding(*start):
        return ",".join(map(str, start)) + ",0" * (12 if new else 3) + ",0,0" + ",0" * newest + ",1.1,0.9,1.1,0.9,33,0"

    def generator(bus, mw, vm):
        return f"{bus},'1 ',{mw},0,999,-999,{vm},0,{'0,' * newest}100,0,1,0,0,1,1,100,999,0"

    tie = "20,21,'@1',0.001," + "0," * 12 + "1,1,1,2,'TIE'" if new else line(20, 21, "@1", 0, 0.001, 0)
    switched = "21," + "'1'," * newest + "2,0,1,1.1,0.9,0," + "0," * newest + "100,'',7.3," + "1," * newest + "2,10"
    sections = [
        *["GENERAL, THRSHZ=0.0001"] * new,
        "@! I,NAME\n" * new + "30,'NORTH, A',230,3,1,1,1,1.02,5\n20,'SOUTH',230,1,2\n21,'SOUTH B',230,1,2\n"
        "4,'TOWN',115,2,2\n5,'MILL',13.8,1,2\n6,'OFF',230,4,1",
        "20,'1',1,,,60,15\n4,'1',1,1,1,30,10\n5,'1',1,1,1,8,2\n5,'2',0,1,1,80,20",
        "4,'1',1,0.5,4",
        f"{generator(30, 80, 1.02)}\n{generator(4, 20, 1.0)}",
        "\n".join(
            [
                line(30, -20, "1 ", 0.01, 0.08, 0.1, "0.001,-0.02,0.002,0.03", name="WEST"),
                line(30, 20, "BL", 0.012, 0.09, 0.08),
                line(30, 21, "1", 0.01, 0.08, 0.1, status=0),
                *[tie] * (not new),
            ]
        ),
        *[tie] * new,
        f"21,4,0,'T1',1,1,1,0.001,-0.01,2,'MAIN',1\n0,0.1,50\n{winding(1.03, 0, 4)}\n1,0\n"
        f"20,4,5,'1',2,2,1,0,0,2,'',1\n0.002,0.1,100,0.002,0.08,40,0.002,0.12,40,1,0\n"
        f"{winding(235, 230, 0)}\n{winding(115, 115, 0)}\n{winding(13.8, 13.8, 30)}",
        "1,30,0,10,'A'\n2,4,0,10,'B'",
        *[""] * 9,
        switched,
    ]
    body = "".join(f"{section}\n0 / END OF DATA\n".lstrip("\n") for section in sections)
    return f"0, 50.0, {revision}, 0, 1, 60.0 / a comment\nA title\n\n{body}Q\n"


def solved(network):
    parameters = ps.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        voltage_init_mode=ps.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-10"},
    )
    assert ps.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    return network


def check_flows(grid, network, bus_of=lambda grid, key: grid.origin.bus_names[key.strip()], key_of=str.strip):
    """At PowSyBl's voltages, each of our branches carries what PowSyBl's does, and each shunt draws the same."""
    buses, voltage = network.get_bus_breaker_view_buses().dropna(), np.zeros(len(grid.buses), complex)
    at = [bus_of(grid, key) for key in buses.index]
    voltage[at] = buses.v_mag / grid.buses.base_kv[at] * np.exp(1j * np.radians(buses.v_angle))
    ends, matrix, inner = grid.branches.ends(), np.diag(grid.buses.shunt), list(grid.origin.inner)
    np.add.at(matrix, (ends[:, :, None], ends[:, None, :]), grid.branches.admittances())
    known, injection = matrix[inner] @ voltage, (grid.buses.generation - grid.buses.load)[inner]
    for turn in range(60 * bool(inner)):
        current = (injection / voltage[inner]).conj() if turn else 0
        voltage[inner] = np.linalg.solve(matrix[np.ix_(inner, inner)], current - known)
    flows, rows = grid.branches.flows(voltage) * grid.base_mva, {}
    for name, branch in grid.origin.branch_names:
        rows.setdefault(name, {})[branch] = None
    for table, sides in (
        (network.get_lines(), {"1": (0, 0), "2": (0, 1)}),
        (network.get_2_windings_transformers(), {"1": (0, 0), "2": (0, 1)}),
        (network.get_3_windings_transformers(), {"1": (0, 0), "2": (1, 0), "3": (2, 0)}),
        (network.get_boundary_lines(), {"": (0, 0)}),
    ):
        for side, (part, end) in sides.items():
            ours = [flows[list(rows[key_of(key)])[part], end] for key in table.index]
            np.testing.assert_allclose(ours, (table[f"p{side}"] + 1j * table[f"q{side}"]).fillna(0), atol=1e-5)
    drawn = (np.abs(voltage) ** 2 * grid.buses.shunt.conj()).sum() * grid.base_mva
    assert drawn.imag == pytest.approx(network.get_shunt_compensators().q.sum(), abs=1e-6)
    mismatch = voltage * (matrix @ voltage).conj() - grid.buses.generation + grid.buses.load
    return np.abs(mismatch.real[(grid.buses.types < 3) & (voltage != 0)]).max()


def test_ucte_matches_powsybls_power_flow(tmp_path):
    (path := tmp_path / "grid.uct").write_text(UCTE)
    grid = tieline.read_grid(path)
    check_flows(grid, solved(ps.network.load(path)))
    rows = [("FSUD  11", "", "FNORD 11", "B"), ("FNORD 11", "FNORD 11 FSUD  11 1", "", "")]
    table = pd.DataFrame(rows, columns=["bus", "branch", "to_bus", "circuit"]).assign(type="p", value=1, std=1)
    meters = tieline.read_measurements(table, grid).meters
    np.testing.assert_allclose(grid.branches.impedance[meters.branch].imag * 380**2 / 100, [14, 12])
    assert set(grid.buses.areas) == {"FR", "BE"}


@pytest.mark.parametrize("make", ["eurostag_tutorial_example1_network", "four_substations_node_breaker_network"])
def test_cgmes_matches_powsybls_power_flow(tmp_path, make):
    getattr(ps.network, f"create_{make}")().save(tmp_path / "grid.zip", "CGMES")
    grid = tieline.read_grid(tmp_path / "grid.zip")
    check_flows(grid, solved(ps.network.load(tmp_path / "grid.zip")))
    zipfile.ZipFile(tmp_path / "grid.zip").extractall(tmp_path / "files")
    assert sorted(tieline.read_grid(tmp_path / "files").branches.names) == sorted(grid.branches.names)


@pytest.mark.parametrize(
    "make", ["ieee14", "micro_grid_be_network", "eurostag_tutorial_example1_with_tie_lines_and_areas"]
)
def test_a_network_in_memory_matches_its_power_flow(make):
    network = getattr(ps.network, f"create_{make}")()
    for line in network.get_lines().index[:1]:
        network.update_lines(id=line, connected2=False)
    check_flows(tieline.read_grid(network, positions="input"), solved(network))


def test_raw_matches_powsybls_own_reading(tmp_path):
    # PowSyBl rounds a switched shunt to a step, and drops a line whose metered end is marked with a minus.
    (path := tmp_path / "grid.raw").write_text(raw(33).replace("7.3", "10").replace("-20", "20"))
    grid, network = tieline.read_grid(path), solved(ps.network.load(path))
    gap = check_flows(grid, network, lambda grid, key: grid.bus_index[int(key[1:])], lambda key: key.replace(" ", ""))
    assert gap < 1e-8


@pytest.mark.parametrize("revision", [33, 34, 35])
def test_each_raw_revision_gives_the_files_numbers(tmp_path, revision):
    (path := tmp_path / "GRID.RAW").write_text(raw(revision), newline="\r\n")
    grid = tieline.read_grid(path)
    buses, branches = grid.buses, grid.branches
    assert (grid.base_mva, buses.labels[:6].tolist()) == (50, [30, 20, 21, 4, 5, 6])
    assert (buses.types[:6].tolist(), buses.areas[:6].tolist()) == ([3, 1, 1, 2, 1, 4], list("122221"))
    np.testing.assert_allclose(buses.shunt[:6] * 50, [0, 0, 7.3j, 0.5 + 4j, 0, 0])
    np.testing.assert_allclose(buses.load[:6] * 50, [0, 60 + 15j, 0, 30 + 10j, 8 + 2j, 0])
    np.testing.assert_allclose(branches.impedance[:5], [0.01 + 0.08j, 0.012 + 0.09j, 0.01 + 0.08j, 0.001j, 0.1j])
    np.testing.assert_allclose([branches.from_shunt[0], branches.to_shunt[0]], [0.001 + 0.03j, 0.002 + 0.08j])
    assert branches.ratio[4] == pytest.approx(1.03 * np.exp(1j * np.radians(4)))
    assert branches.closed.tolist() == [True, True, False] + [True] * 5
    rows = [(20, "", 30, "BL"), ("NORTH, A", "", 20, 1), (4, "MAIN", "", ""), (5, "T-20-4-5-1", "", "")]
    table = pd.DataFrame(rows, columns=["bus", "branch", "to_bus", "circuit"]).assign(type="p", value=1, std=1)
    assert tieline.read_measurements(table, grid).meters.branch.tolist() == [1, 0, 4, 7]


def test_raw_equipment_that_is_not_modelled_is_named(tmp_path):
    parts = raw(33).split("0 / END OF DATA\n")
    parts[7], parts[15] = "'LINK',1,0,10,500\n21,1\n4,1\n", "'STATCOM',21,0,1\n"
    (path := tmp_path / "grid.raw").write_text("0 / END OF DATA\n".join(parts).replace("33,0\n1,0", "33,2\n1,0"))
    grid = tieline.read_grid(path)
    assert [note.partition(":")[0] for note in grid.origin.notes] == [
        "two-terminal DC line LINK",
        "FACTS device STATCOM",
        "Transformer 21-4",
    ]
    assert grid.buses.load[grid.bus_index[21]] != 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4,'1',1,0.5,4", "44,'1',1,0.5,4", "line 16: bus 44 is not in the bus data"),
        ("0.012", "x", "line 22: field 4 is 'x'"),
        (", 33,", ", 23,", "revision 29 to 35"),
        ("0 / END OF DATA\n" * 10, "", "line 38: revision 33 has area data here"),
    ],
)
def test_a_damaged_raw_file_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "grid.raw").write_text(raw(33).replace(old, new).removesuffix("Q\n"))
    with pytest.raises(tieline.InputError, match=message):
        tieline.read_grid(path)


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    (path := tmp_path / "grid.uct").write_text(UCTE)
    with pytest.raises(tieline.InputError, match=r"pip install 'tieline\[powsybl\]'"):
        tieline.read_grid(path)


def with_moved_tap():
    """A load flow has moved the tap of the load's transformer from 1."""
    network = ps.network.create_eurostag_tutorial_example1_network()
    network.update_ratio_tap_changers(id="NHV2_NLOAD", target_v=172.0)
    parameters = ps.loadflow.Parameters(transformer_voltage_control_on=True)
    assert ps.loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    return network


def test_solved_taps_are_used_and_named_and_the_input_can_be_chosen(tmp_path):
    network = with_moved_tap()
    network.save(path := tmp_path / "grid.xiidm")
    before, steps = network.save_to_string(), network.get_ratio_tap_changer_steps().rho.to_numpy()
    moved = network.get_ratio_tap_changers(all_attributes=True).solved_tap_position.iloc[0]
    for source in (path, network):
        grid, given = tieline.read_grid(source), tieline.read_grid(source, positions="input")
        assert f"NHV2_NLOAD (input 1, solved {moved:g})" in grid.origin.notes[0]
        assert "--read positions=input" in grid.origin.notes[0]
        assert given.branches.ratio[3] / grid.branches.ratio[3] == pytest.approx(steps[int(moved)] / steps[1])
        assert not given.origin.notes + tieline.read_grid(source, positions="solved").origin.notes
        flow = grid.branches.flows(grid.buses.vm * np.exp(1j * grid.buses.va))[3, 1] * 100
        assert flow == pytest.approx(-600 - 200j, abs=0.1)
    assert (network.save_to_string(), network.get_variant_ids()) == (before, ["InitialState"])


def test_a_shunts_solved_step_is_used(tmp_path):
    text = ps.network.create_ieee14().save_to_string()
    (path := tmp_path / "grid.xiidm").write_text(
        text.replace(' sectionCount="1"', ' sectionCount="0" solvedSectionCount="1"')
    )
    assert tieline.read_grid(path).buses.shunt.sum() == pytest.approx(0.19j)
    assert tieline.read_grid(path, positions="input").buses.shunt.sum() == 0


def test_cgmes_nodes_are_found_by_their_own_ids(tmp_path):
    network = ps.network.create_four_substations_node_breaker_network()
    network.save(path := tmp_path / "grid.zip", "CGMES", {"iidm.export.cgmes.naming-strategy": "cgmes"})
    archive, grid = zipfile.ZipFile(path), tieline.read_grid(path)
    text = "".join(archive.read(name).decode() for name in archive.namelist())
    # The solved state gives each topological node's voltage.
    stored = r'(?s)<cim:SvVoltage .*?SvVoltage.v>([^<]*)<.*?SvVoltage.TopologicalNode rdf:resource="#([^"]*)"'
    kv = {node: float(value) for value, node in re.findall(stored, text)}
    within = (
        r'<cim:ConnectivityNode rdf:about="#([^"]*)">\s*<cim:ConnectivityNode.TopologicalNode rdf:resource="#([^"]*)"'
    )
    kv |= {point: kv[node] for point, node in re.findall(within, text)}
    assert len(kv) > len(grid.buses) + 10
    table = pd.DataFrame({"type": "vm", "bus": list(kv), "value": 1, "std": 1})
    at = tieline.read_measurements(table, grid).meters.bus
    np.testing.assert_allclose((grid.buses.vm * grid.buses.base_kv)[at], list(kv.values()), rtol=1e-6)


@pytest.mark.parametrize("kind", ["lcc_bipole_ground_return", "vsc_symmetrical_monopole"])
def test_detailed_converters_are_injections_and_are_named(kind):
    network = getattr(ps.network, f"create_dc_detailed_{kind}_network")()
    grid, types = tieline.read_grid(network), network.get_identifiables().type
    converters = types.index[types.str.endswith("CONVERTER")]
    assert all(any(name in note for note in grid.origin.notes) for name in converters)
    buses = network.get_bus_breaker_view_buses()
    names = buses.index[buses.bus_id.isin(network.get_terminals().bus_id[converters])]
    at = [grid.origin.bus_names[name] for name in names]
    assert len(at) >= 2
    assert not set(at) & set(zero_injection_meters(grid).bus.tolist())


def test_fictitious_injections_load_models_and_vector_groups(tmp_path):
    network = ps.network.create_eurostag_tutorial_example1_network()
    network.create_extensions("twoWindingsTransformerPhaseAngleClock", id="NGEN_NHV1", phase_angle_clock=5)
    model = '><iidm:exponentialModel np="1.0" nq="2.0"/></iidm:load>'
    text = re.sub(r"(<iidm:load [^>]*)/>", rf"\1{model}", network.save_to_string())
    (path := tmp_path / "grid.xiidm").write_text(
        text.replace('<iidm:bus id="NHV1"', '<iidm:bus id="NHV1" fictitiousP0="7.0"')
    )
    grid = tieline.read_grid(path)
    assert grid.buses.load[grid.bus_index["NHV1"]] == pytest.approx(0.07)
    assert grid.origin.notes[0].startswith("Transformer NGEN_NHV1: the phase shift")
    assert grid.origin.power_flow_notes[0].startswith("Load LOAD: depends")


def test_a_connected_ground_is_refused():
    network = ps.network.create_eurostag_tutorial_example1_network()
    network.create_grounds(id="EARTH", voltage_level_id="VLLOAD", bus_id="NLOAD")
    with pytest.raises(tieline.InputError, match="EARTH is one of the grounds"):
        tieline.read_grid(network)
