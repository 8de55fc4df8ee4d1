"""The Python examples that need no node."""

from textwrap import indent

import numpy as np
import pytest

from docs.pages import Block, shown
from tieline.exchange.inline import InlineNetwork
from tieline.exchange.messages import Exchange, Message


@pytest.mark.filterwarnings("ignore:::pandapower")
@shown(
    **{name: Block("python.md#estimate", n) for n, name in enumerate(("read", "areas", "stream"), 1)},
    pandapower=Block("python.md#replace-pandapowers-estimator"),
)
def test_the_guide(read, areas, stream, pandapower):
    names = {}
    for block in (read, areas, stream, pandapower):
        exec(block.text, names)
    np.testing.assert_allclose(names["central"].vm_pu, names["vm"], atol=1e-3)
    np.testing.assert_allclose(names["net"].res_bus_est.vm_pu, names["vm"], atol=1e-3)


@shown(block=Block("architecture.md#an-estimator-is-one-areas-program"))
def test_an_areas_program(block):
    names = {"Exchange": Exchange}
    exec(f"def program(parent, report):\n{indent(block.text, '    ')}    return inbox", names)
    north, south = Message("north"), Message("south")
    inboxes = InlineNetwork().run({"n": names["program"]("s", north), "s": names["program"]("n", south)})
    assert inboxes == {"n": {"s": south}, "s": {"n": north}}
