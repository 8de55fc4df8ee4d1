"""A power flow that keeps its factor finds what Newton's method finds afresh."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tieline
from tieline.analysis import power_flow
from tieline.analysis.power_flow import PowerFlow
from tieline.errors import NotConvergedError

GRIDS = {name: tieline.read_grid(name) for name in ("case9", "case30", "case118")}


def injection(grid, level):
    return grid.buses.generation * np.mean(level) - grid.buses.load * level


@given(st.sampled_from(list(GRIDS)), st.lists(st.sampled_from([0, 1e-9, 1e-3, 0.03, 0.3]), max_size=6), st.integers(0))
@settings(max_examples=25, deadline=None)
def test_any_series_of_loads_gives_the_states_of_fresh_solves(name, sizes, seed):
    grid, random = GRIDS[name], np.random.default_rng(seed)
    flow = PowerFlow(grid)
    for size in [0, *sizes]:
        powers = injection(grid, 1 + size * random.uniform(-1, 1, len(grid.buses)))
        np.testing.assert_allclose(flow.solve(powers), PowerFlow(grid).solve(powers), rtol=0, atol=1e-7)


def test_drifting_loads_need_no_newton_solve_and_an_impossible_one_is_refused(monkeypatch):
    grid = GRIDS["case118"]
    flow = PowerFlow(grid)
    flow.solve(injection(grid, 1))
    with monkeypatch.context() as patch:
        patch.setattr(power_flow, "newtonpf", None)
        states = [flow.solve(injection(grid, level)) for level in np.linspace(1, 1.2, 50)]
    with pytest.raises(NotConvergedError):
        flow.solve(injection(grid, 30))
    np.testing.assert_array_equal(flow.solve(injection(grid, 1.2)), states[-1])
