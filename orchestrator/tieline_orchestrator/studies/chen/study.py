"""Tables 2 to 4, the convergence plots and the outlier experiment.

Windowed WLS is `linear` on three frames at once, with the test for bad data and a threshold of 3 for LNR, and LAV is
`lav` on the same. `tieline simulate --outliers 0.03` gives the mixed noise, (21) and (22). The static estimators in
that noise differ from the paper's in both directions, as a few outliers decide their mean. LAV is worse than least
squares in Gaussian noise, as a median is. The paper does not say how its true state moves, from which frame it
averages, or how large its spikes are. Its 3.3 for PMHE in Table 3 repeats the time beside it, and is probably a
misprint.
"""

from collections.abc import Callable, Mapping, Sequence
from time import process_time
from typing import NamedTuple

import numpy as np

from tieline.arrays import Floats
from tieline.formats.tables.csv_output import Column
from tieline.measurements.meters import MeterType
from tieline.warm_up import warm_up
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.studies.chen.methods import METHODS, Method, errors
from tieline_orchestrator.studies.chen.setups import NOISES, Setup, ieee14_setup, ieee118_setup
from tieline_orchestrator.studies.output import Request

# The mean error is taken from this frame on.
SETTLED = 20
_PLOTTED = ("WLS", "MHE", "mMHE", "PMHE", "mPMHE", "PMHE, coupling=paper", "mPMHE, coupling=paper")
_SPIKES, _SPIKE_PU = [40, 50], 5.0


class Case(NamedTuple):
    """One set-up and its size, as (runs, frames)."""

    table: int
    title: str
    setup: Callable[[], Setup]
    full: tuple[int, int]
    quick: tuple[int, int]
    # Per noise, in 1e-3 and in the order of METHODS. The paper has one PMHE and one mPMHE.
    published: Mapping[str, Sequence[float]]


CASES = (
    Case(
        2,
        "IEEE 14, 6 PMUs",
        lambda: ieee14_setup(redundant=True),
        (3, 120),
        (1, 60),
        {"Gaussian": (2.4, 1.6, 1.6, 1.6, 1.2, 1.3, 1.2, 1.3), "mixed": (3.7, 2.1, 1.8, 1.8, 1.7, 1.8, 1.7, 1.8)},
    ),
    Case(
        3,
        "IEEE 14, 4 PMUs",
        lambda: ieee14_setup(redundant=False),
        (3, 120),
        (1, 60),
        {"Gaussian": (3.2, 2.0, 2.0, 2.0, 1.7, 1.8, 3.3, 1.8), "mixed": (5.1, 4.1, 2.4, 2.4, 2.1, 2.3, 2.1, 2.3)},
    ),
    Case(
        4,
        "IEEE 118, 54 PMUs",
        lambda: ieee118_setup(redundant=True),
        (1, 80),
        (1, 26),
        {"mixed": (2.1, 1.8, 1.4, 1.4, 1.3, 1.4, 1.3, 1.4)},
    ),
    Case(
        4,
        "IEEE 118, 32 PMUs",
        lambda: ieee118_setup(redundant=False),
        (1, 80),
        (1, 26),
        {"mixed": (4.2, 2.6, 2.2, 2.2, 2.1, 2.2, 2.1, 2.2)},
    ),
)


def run(request: Request) -> None:
    """Write the tables and the plots."""
    for algorithm in dict.fromkeys(method.algorithm for method in METHODS.values()):
        warm_up(algorithm)
    tables: dict[int, list[dict[str, Column]]] = {}
    with request.plot("convergence", len(CASES), len(NOISES)) as axes:
        trials = [(case, noise) for case in CASES for noise in NOISES]
        for plot, (case, noise) in zip(axes, tracked(trials, "Set-ups"), strict=True):
            runs, frames = case.quick if request.quick else case.full
            curves, seconds, failures = measure(case.setup(), NOISES[noise], runs, frames, request.seed)
            published = case.published.get(noise, [np.nan] * 8)
            tables.setdefault(case.table, []).append(
                {
                    "set-up": [case.title] * len(METHODS),
                    "noise": [noise] * len(METHODS),
                    "estimator": list(METHODS),
                    "error (1e-3)": [1e3 * float(curve[SETTLED:].mean()) for curve in curves.values()],
                    "published (1e-3)": [*published, *published[-2:]],
                    "ms per frame": [1e3 * seconds[name] for name in METHODS],
                    "frames not converged": list(failures.values()),
                }
            )
            for name in _PLOTTED:
                plot.plot(1e3 * curves[name], label=name, linewidth=1, linestyle=":" if "paper" in name else "-")
            plot.set(title=f"{case.title}, {noise} noise", xlabel="frame", ylabel="error (1e-3 pu)", ylim=(0, None))
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_PLOTTED))
    for number, parts in tables.items():
        request.table(
            f"table-{number}",
            f"Table {number}: root mean square error from frame {SETTLED} on, and processor time for all areas",
            {name: [cell for part in parts for cell in part[name]] for name in parts[0]},
        )
    outlier_experiment(request)


def measure(
    setup: Setup, outliers: float, runs: int, frames: int, seed: int
) -> tuple[dict[str, Floats], dict[str, float], dict[str, int]]:
    """Per method: each frame's error, as a mean over the runs, the seconds per frame, and the failed frames.

    A static method that is not plotted leaves out the frames before `SETTLED`, whose errors are NaN.
    """
    curves, seconds = {name: np.zeros(frames) for name in METHODS}, dict.fromkeys(METHODS, 0.0)
    failures = dict.fromkeys(METHODS, 0)
    for number in range(runs):
        truth, readings = setup.series(frames, outliers, [seed, number])
        for name, method in METHODS.items():
            first, began = 0 if method.window is None or name in _PLOTTED else SETTLED, process_time()
            estimates = method.estimates(setup, readings, first)
            seconds[name] += (process_time() - began) / (runs * len(estimates))
            curves[name][:first] = np.nan
            curves[name][first:] += errors(np.array([estimate.voltage for estimate in estimates]), truth[first:]) / runs
            failures[name] += sum(not estimate.converged for estimate in estimates)
    return curves, seconds, failures


def outlier_experiment(request: Request) -> None:
    """The paper's Figure 5: two spikes in the real part of the current from bus 4 to bus 3."""
    setup = ieee14_setup(redundant=True)
    truth, readings = setup.series(80, 0, [request.seed])
    meters, bus = setup.meters.take(np.arange(0, len(setup.meters), 2)), setup.grid.bus_index[3]
    reaches = (setup.grid.branches.ends()[meters.branch] == bus).any(axis=1) & (meters.types == MeterType.IM)
    (phasor,) = np.flatnonzero(reaches & (meters.bus == setup.grid.bus_index[4]))
    readings[_SPIKES, phasor] += _SPIKE_PU
    methods = {name: METHODS[name] for name in ("WLS", "MHE", "mMHE", "PMHE", "mPMHE", "LAV")}
    methods["MHE without bounds"] = Method("mhe", dict.fromkeys(setup.bounds))
    found = {name: method.voltages(setup, readings)[:, bus] for name, method in methods.items()}
    misses = np.array(list(found.values()))[:, SETTLED:] - truth[SETTLED:, bus]
    request.table(
        "outliers",
        f"Outliers of {_SPIKE_PU:g} pu in the current from bus 4 to bus 3: the largest error at bus 3, in pu",
        {
            "estimator": list(methods),
            "real part": np.abs(misses.real).max(axis=1),
            "imaginary part": np.abs(misses.imag).max(axis=1),
        },
    )
    with request.plot("outliers", 3) as (current, real, imaginary):
        current.plot(readings[:, phasor].real)
        current.set(ylabel="real part of the reading (pu)", title="The current from bus 4 to bus 3")
        for plot, part, key in ((real, np.real, "re"), (imaginary, np.imag, "im")):
            for name, voltage in found.items():
                plot.plot(part(voltage), label=name, linewidth=1)
            plot.axhline(setup.bounds[f"{key}_min"], color="grey", linestyle=":", label="lower bound")
            plot.set(ylabel=f"{key} V at bus 3 (pu)", xlabel="frame")
        imaginary.legend(fontsize="small")
