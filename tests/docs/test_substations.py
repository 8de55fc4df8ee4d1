"""The examples of switches, taps and units."""

import pytest

import tieline
from docs.outcomes import error_of
from docs.pages import Block, shown


@shown(
    commands=Block("substations.md#try-it"),
    warning=Block("substations.md#try-it", 2),
    table=Block("substations.md#the-table"),
)
def test_a_coupler_opens_and_closes_unreported(terminal, commands, warning, table):
    *_, estimated = terminal.run_all(commands)
    assert warning.text.strip() in estimated.stderr
    assert error_of(terminal.rows("results/state.csv"), terminal.rows("sim/truth.csv")) < 0.005
    coupler = [row["status"] for row in terminal.rows("results/flows.csv") if row["name"] == "SS1_SS1_DJ_OMN"]
    assert coupler == ["ok", "open", "ok"]

    (terminal.folder / "table.csv").write_text(table.text)
    read = tieline.read_measurements("table.csv", tieline.read_grid("grid.xiidm"))
    assert next(iter(read.frames)).values == pytest.approx([0, 12, 4.803, -8.352])
