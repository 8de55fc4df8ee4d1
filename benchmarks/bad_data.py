"""A frame in which 1% of the readings are off by 10 to 50 deviations, in the processor time of clean frames.

A clean frame has the same settings, starts from the last state, and includes its deviations.
"""

import math
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np

import tieline
from problems import command_line, print_table, problem
from tieline.estimators.least_squares import rejection


def rows(name: str, *, one_at_a_time: bool) -> Iterator[dict[str, object]]:
    case, random = problem(name, frames=2), np.random.default_rng(0)
    meters, frame = case.plan.meters, case.frames[1]
    wrong = random.choice(len(meters), len(meters) // 100, replace=False)
    errors = np.zeros(len(meters))
    errors[wrong] = random.uniform(10, 50, len(wrong)) * random.choice([-1, 1], len(wrong)) * frame.stds[wrong]
    for model_errors in ("off", "correct"):
        estimator = tieline.Estimator(case.grid, case.measurements, bad_data=True, model_errors=model_errors)

        def timed(values: np.ndarray, estimator: tieline.Estimator = estimator) -> tuple[float, set[str]]:
            estimator.estimate()
            began = time.process_time()
            result = estimator.estimate(values / meters.scale, warm=True)
            _ = result.meter_status
            return time.process_time() - began, set(result.bad_data)

        clean = min(timed(frame.values)[0] for _ in range(5))
        seconds, dropped = min(timed(frame.values + errors) for _ in range(2))
        row: dict[str, object] = {
            "Grid": name,
            "model_errors": model_errors,
            "Errors": len(wrong),
            "Named": len(dropped & set(meters.ids[wrong])),
            "Good meters dropped": len(dropped - set(meters.ids[wrong])),
            "Clean frames' time": seconds / clean,
        }
        if one_at_a_time:
            with mock.patch.object(rejection, "_MANY", math.inf):
                seconds, singly = timed(frame.values + errors)
            row |= {"One at a time": seconds / clean, "Meters that differ": len(dropped ^ singly)}
        yield row


def main() -> None:
    print_table(rows("case1354pegase", one_at_a_time=True))
    if not command_line(__doc__).quick:
        print_table(rows("case9241pegase", one_at_a_time=False))


if __name__ == "__main__":
    main()
