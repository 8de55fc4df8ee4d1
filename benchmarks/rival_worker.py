"""power-grid-model's side of `speed.py`. It runs in a Python of its own, and answers pickled requests."""

import pickle
import sys
import time
from importlib.metadata import version

import numpy as np
import power_grid_model as pgm
from power_grid_model.errors import PowerGridError


def answer(content: object) -> None:
    pickle.dump(content, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def main() -> None:
    data = {}
    for component, columns in pickle.load(sys.stdin.buffer).items():
        data[component] = pgm.initialize_array("input", component, len(columns["id"]))
        for name, values in columns.items():
            is_named = name == "measured_terminal_type"
            data[component][name] = [pgm.MeasuredTerminalType[word] for word in values] if is_named else values
    model = pgm.PowerGridModel(data)
    answer(version("power-grid-model"))
    while sys.stdin.buffer.peek(1):
        method, rebuild, wants_voltages = pickle.load(sys.stdin.buffer)
        began = time.process_time()
        try:
            nodes = (pgm.PowerGridModel(data) if rebuild else model).calculate_state_estimation(
                calculation_method=method, error_tolerance=1e-8, max_iterations=200, output_component_types=["node"]
            )["node"]
        except PowerGridError:
            answer(None)
        else:
            seconds = time.process_time() - began
            answer(nodes["u_pu"] * np.exp(1j * nodes["u_angle"]) if wants_voltages else seconds)


if __name__ == "__main__":
    main()
