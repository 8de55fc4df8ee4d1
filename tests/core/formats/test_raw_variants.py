"""PSS/E RAW files as different releases and exporters write them."""

import numpy as np
import pytest

import tieline

BUSES = [(1, "NORTH", 220, 3, 1, 1.02, 0.0), (2, "SOUTH", 110, 1, 2, 0.98, -3.5), (3, "MILL", 20, 1, 2, 0.97, -4.0)]
LATE = ["area", "dc", "vsc", "correction", "multi-terminal", "multi-section", "zone", "transfer", "owner", "facts"]


def case(revision, header=None, x31=0.25):
    """One grid, with a fixed shunt of 0.5 + 4j MVA at bus 2 and a switched one of 7.5j at bus 3."""
    shunts = {2: "0.5,4.0"}
    if revision <= 30:
        buses = [f"{i},'{n}',{kv},{t},{shunts.get(i, '0.0,0.0')},{a},1,{vm},{va},1" for i, n, kv, t, a, vm, va in BUSES]
    else:
        buses = [f"{i},'{n}',{kv},{t},{a},1,1,{vm},{va}" for i, n, kv, t, a, vm, va in BUSES]
    control = {29: "1,1.05,0.95,0,' '", 30: "1,1.05,0.95,0,100.0,' '", 31: "1,1.05,0.95,0,100.0,' '"}
    sections = {
        "bus": buses,
        "load": ["2,'1',1,1,1,40.0,10.0,0,0,0,0,1", "3,'1',1,1,1,10.0,3.0,0,0,0,0,1"],
        **({"fixed": ["2,'1',1,0.5,4.0"]} if revision > 30 else {}),
        "generator": ["1,'1',50.0,15.0,999,-999,1.02,0,100.0,0,1,0,0,1,1"],
        "branch": ["2,3,'A',0.01,0.4,0.02,0,0,0,0,0,0,0,1"],
        "transformer": [
            "1,2,3,'1',1,1,1,0.0,0.0,2,'T',1",
            f"0.0,0.1,100.0,0.0,0.2,100.0,0.0,{x31},100.0,1.0,0.0",
            *["1.0,0.0,0.0"] * 3,
        ],
    }
    late = list(LATE)
    late.insert(3 if revision <= 30 else len(late), "switched")
    sections |= {name: [] for name in late}
    sections["switched"] = [f"3,{control.get(revision, '1,0,1,1.05,0.95,0,100.0,')},7.5,2,5.0"]
    body = "".join("".join(f"{line}\n" for line in lines) + f"0 / {name}\n" for name, lines in sections.items())
    return f"{header or f'0,100.0,{revision}'}\ntitle\n\n{body}Q\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "grid.raw").write_text(text)
        return tieline.read_grid(path)

    return read


def check(grid):
    buses = grid.buses
    np.testing.assert_allclose(buses.shunt * 100, [0, 0.5 + 4j, 7.5j, 0])
    np.testing.assert_allclose(buses.load * 100, [0, 40 + 10j, 10 + 3j, 0])
    np.testing.assert_allclose([buses.vm[:3], np.degrees(buses.va[:3])], [[1.02, 0.98, 0.97], [0, -3.5, -4]])
    np.testing.assert_allclose(-1 / grid.branches.admittances()[:, 0, 1], [0.01 + 0.4j, 0.075j, 0.025j, 0.175j])
    assert grid.branches.admittances()[0].sum() == pytest.approx(0.02j)
    assert buses.areas[:3].tolist() == ["1", "2", "2"]


@pytest.mark.parametrize("revision", [29, 30, 31, 32, 33])
@pytest.mark.parametrize(
    "header",
    ["0,100.0,{}", "0, 100.0 / PSS/E-{}.2  MON, JAN 31", "0 100 / PSS(R)E 34 RAW created by rawd{}", "0,100.0"],
)
def test_a_revision_is_told_by_the_header_its_remark_or_the_data(read, revision, header):
    grid = read(case(revision, header.format(revision)))
    check(grid)
    assert ["no revision" in note for note in grid.origin.notes] == [True] * (header == "0,100.0")


def test_a_remark_that_names_a_later_program_does_not_overrule_the_data(read):
    check(read(case(30, "0, 100.0 / PSS/E-33.2")))


def test_a_later_revision_without_its_number_does_not_lose_its_transformers(read):
    text = case(33, "0,100.0").replace("0 / branch\n", "0 / branch\n0 / switching device\n")
    with pytest.raises(tieline.InputError, match=r"line 18: .*no revision, and 33 was assumed"):
        read(text)


@pytest.mark.parametrize(
    ("written", "name"),
    [("'O''HARA'", "O'HARA"), ("'JOHN'S  '", "JOHN'S"), ("\"A/B, 'C'\"", "A/B, 'C'"), ("'6\" MAIN'", '6" MAIN')],
)
def test_quotes_within_a_name(read, written, name):
    grid = read(case(33).replace("'SOUTH'", written))
    check(grid)
    assert grid.origin.bus_names[name] == 1


@pytest.mark.parametrize("revision", [30, 33])
@pytest.mark.parametrize("end", ["", "q\n", "/ written by an exporter\n", "\x1a", "0 / more\n0\n0\n\n"])
def test_the_final_q_may_be_missing(read, revision, end):
    grid = read("\n" + case(revision).removesuffix("Q\n") + end)
    check(grid)
    assert not grid.origin.notes


def test_a_file_that_may_be_cut_short_is_named_and_one_that_is_is_refused(read):
    text = case(33)
    assert "switched shunts" in read(text[: text.index("0 / area")]).origin.notes[0]
    for end in ("0 / transformer", "1,2,3,", "0 / switched"):
        with pytest.raises(tieline.InputError, match="cut short"):
            read(text[: text.index(end)])


def test_a_star_leg_that_is_zero_but_for_rounding_is_solved(read, tmp_path):
    grid = read(case(33, x31=0.3).replace("0,0,0,0,0,0,0,1", "0,0,0,0,0,0,0,0"))
    # The star point is bus 2, so the grid is a chain of 0.1 and 0.2 pu.
    voltage = np.array([1, 0.98 * np.exp(-0.05j), 0.97 * np.exp(-0.07j)])
    first, second = -np.diff(voltage) / [0.1j, 0.2j]
    power = 100 * voltage * (np.array([first, second - first, -second]) + grid.buses.shunt[:3] * voltage).conj()
    rows = [f"p,{bus},{power[bus - 1].real},1\nq,{bus},{power[bus - 1].imag},1\n" for bus in (2, 3)]
    (table := tmp_path / "scada.csv").write_text("type,bus,value,std\nvm,1,1,0.004\n" + "".join(rows))
    result = tieline.estimate(grid, tieline.read_measurements(table, grid))
    np.testing.assert_allclose((result.vm_pu * np.exp(1j * np.radians(result.va_deg)))[:3], voltage, atol=1e-6)


def test_a_line_without_impedance_is_named(read):
    grid = read(case(33).replace("0.01,0.4,0.02", "0,0,0"))
    assert -1 / grid.branches.admittances()[0, 0, 1] == pytest.approx(1e-7j)
    assert grid.origin.notes[0].startswith("Branch 2-3-A: no impedance")


def test_distributed_generation_and_substations_of_revision_34(read):
    text = case(34).replace("2,3,'A',0.01,0.4,0.02,0,0,0,0,0,0,0,1\n", "0\n")
    text = text.replace("40.0,10.0,0,0,0,0,1", "40.0,10.0,0,0,0,0,1,1,0,6.0,1.0,1")
    text = text.replace("Q\n", "0 / GNE\n0 / machines\n1,'SUB',0,0,0.1\n")
    with pytest.raises(tieline.InputError, match="ends near its substation data"):
        read(text)
    grid = read(text + "1,'BAR',1,1\n0 / nodes\n0 / switches\n0 / terminals\n0 / substations\nQ\n")
    assert grid.buses.load[1] * 100 == pytest.approx(34 + 9j)
    assert "SUB BAR" in grid.detailed.bus_index


def test_loads_that_depend_on_voltage_are_named_for_a_power_flow(read):
    grid = read(case(33).replace("10.0,3.0,0,0,0,0", "5.0,3.0,2.0,0,3.0,0"))
    check(grid)
    assert grid.origin.power_flow_notes[0].startswith("Load 1 at bus 3: depends on its voltage")
