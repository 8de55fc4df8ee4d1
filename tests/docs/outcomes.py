"""What the examples' results are compared with."""

from functools import cache
from urllib.parse import urlsplit

import numpy as np
from pypower.api import case118, ppoption, runpf

from support.cases import phasors
from support.containers import complete_state, http_get


def error_of(state, truth):
    """The largest distance between the voltages of two tables' rows, in pu."""
    assert [row["bus"] for row in state] == [row["bus"] for row in truth]
    return np.abs(phasors(state) - phasors(truth)).max()


def assert_is_ieee118(vm_pu):
    """Simulated loads drift from the case file's, and meters are noisy, but far less than voltages differ."""
    assert np.abs(np.asarray(vm_pu, float) - _ieee118()).max() < 0.01 < np.ptp(_ieee118()) / 10


@cache
def _ieee118():
    return runpf(case118(), ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]


def state_shown_by(process):
    """What the page whose address a command prints shows, once every area is complete."""
    address = urlsplit(process.stdout.readline().strip())
    assert address.hostname == "127.0.0.1"
    assert b"<html" in http_get(address.hostname, address.port, "/")
    return complete_state(address.hostname, address.port) | {"address": address.geturl()}
