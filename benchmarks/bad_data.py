"""Frames in which 1% of the readings are off by 10 to 50 deviations, in the processor time of clean frames.

A clean frame has the same settings, starts from the last state, and includes its deviations. Each frame has other
errors. The first is also cleaned one reading at a time, to count the meters that only one of the two ways drops.
"""

from problems import Problem, command_line, print_table, problem  # isort: skip (it must limit NumPy's threads first)

import math
import statistics
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np

import tieline
from tieline.arrays import Floats
from tieline.estimators.least_squares import rejection

FRAMES = 15


def errors_of(case: Problem, seed: int) -> Floats:
    stds, random = case.frames[1].stds, np.random.default_rng(seed)
    wrong, errors = random.choice(len(stds), len(stds) // 100, replace=False), np.zeros(len(stds))
    errors[wrong] = random.uniform(10, 50, len(wrong)) * random.choice([-1, 1], len(wrong)) * stds[wrong]
    return errors


def row(name: str, model_errors: str) -> dict[str, object]:
    case = problem(name, frames=2)
    meters, frame = case.plan.meters, case.frames[1]
    estimator = tieline.Estimator(case.grid, case.measurements, bad_data=True, model_errors=model_errors)

    def timed(values: Floats) -> tuple[float, tieline.Result]:
        estimator.estimate()
        began = time.process_time()
        result = estimator.estimate(values / meters.scale, warm=True)
        _ = result.meter_status
        return time.process_time() - began, result

    ratios, results, named, good = [], [], 0, 0
    for seed in range(FRAMES):
        errors = errors_of(case, seed)
        turns = [(timed(frame.values)[0], *timed(frame.values + errors)) for _ in range(2)]
        clean, seconds, result = min(turn[0] for turn in turns), min(turn[1] for turn in turns), turns[0][2]
        ratios.append(seconds / clean)
        results.append(result)
        named += len(set(result.bad_data) & set(meters.ids[errors != 0]))
        good += len(set(result.bad_data) - set(meters.ids[errors != 0]))
    with mock.patch.multiple(rejection, _MANY=math.inf, _UNMOVED=0):
        seconds, singly = timed(frame.values + errors_of(case, 0))
    return {
        "Grid": name,
        "model_errors": model_errors,
        "Errors": len(meters) // 100,
        "Named": named / FRAMES,
        "Good meters dropped": good / FRAMES,
        "Frames that blame the model": sum(any(one["kind"] != "meter" for one in each.findings) for each in results),
        "Clean frames' time, median": statistics.median(ratios),
        "At most": max(ratios),
        "One at a time": seconds / clean,
        "Meters that differ": len(set(results[0].bad_data) ^ set(singly.bad_data)),
    }


def rows(names: list[str]) -> Iterator[dict[str, object]]:
    return (row(name, model_errors) for name in names for model_errors in ("off", "correct"))


def main() -> None:
    print_table(rows(["case1354pegase"] if command_line(__doc__).quick else ["case1354pegase", "case9241pegase"]))


if __name__ == "__main__":
    main()
