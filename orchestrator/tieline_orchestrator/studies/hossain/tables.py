"""The paper's Tables 1 to 3 and Figures 4 to 7, for our filters and beside two baselines."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec

import numpy as np

from tieline.arrays import Floats
from tieline.errors import InputError
from tieline.formats.grids.any_format import read_grid
from tieline.formats.tables.csv_output import Column
from tieline.formats.tables.nyiso_loads import read_nyiso_loads
from tieline.formats.trained_model import TrainedModel
from tieline_node.terminal import note
from tieline_orchestrator.progress import tracked
from tieline_orchestrator.studies.hossain.month import FRAMES_PER_DAY, synthetic_loads, voltages
from tieline_orchestrator.studies.hossain.trial import Errors, Trial, rms
from tieline_orchestrator.studies.output import Request
from tieline_orchestrator.training.options import Options, Sharing

FILTERS = ("mlr-kf", "mpr-ekf", "mpr-ukf")
_DECIBELS, _REGIONS = 60, 4
# Table 1 has 64 models and three filters for each.
_FRAMES_PER_CASE = 36
_Results = Mapping[str, Errors]


def run(request: Request) -> None:
    """Train on the first three quarters of the days, and test on what follows."""
    if find_spec("sklearn") is None:
        raise InputError('This study needs scikit-learn. Install it with: pip install "tieline[train]"')
    loads = synthetic_loads(31, request.seed) if request.loads is None else read_nyiso_loads(request.loads).load_mw
    if len(loads) < 4 * FRAMES_PER_DAY:
        raise InputError(f"{request.loads}: the study needs four days of loads or more, to train on three of them.")
    loads = loads[: 8 * FRAMES_PER_DAY] if request.quick else loads
    split = int(np.ceil(0.75 * (len(loads) // FRAMES_PER_DAY))) * FRAMES_PER_DAY
    grid = read_grid("case118")
    truth = voltages(grid, loads)
    frames = 24 if request.quick else min(FRAMES_PER_DAY // 2, len(loads) - split)
    note(f"Training on {split} frames and testing on those that follow. Errors are RMS, in pu and radians.")
    trial = Trial(grid, truth, split, _DECIBELS, request.seed)
    four = _compare_layouts(request, trial, frames, FRAMES_PER_DAY if request.quick else len(loads) - split)
    by_noise, exact = {}, Trial(grid, truth, split, None, request.seed)
    for decibels in tracked((None, 90, 60, 30), "Noise levels"):
        name = "no noise" if decibels is None else f"{decibels} dB"
        other = {None: exact, _DECIBELS: trial}.get(decibels) or Trial(grid, truth, split, decibels, request.seed)
        filters = (
            four if other is trial else _tested(other, _model(other, _REGIONS, Options(seed=request.seed)), frames)
        )
        by_noise[name] = {**filters, **other.baselines(frames)}
    request.table(
        "table3", f"Table 3: {_REGIONS} regions without sharing, on {frames} frames", _columns("noise", by_noise)
    )
    _compare_sharing(request, exact, min(frames, _FRAMES_PER_CASE))


def _model(trial: Trial, regions: int, options: Options) -> TrainedModel:
    from tieline_orchestrator.training.fit import train

    return train(trial.history, regions, options).model


def _tested(trial: Trial, model: TrainedModel, frames: int) -> dict[str, Errors]:
    return {name: trial.errors(model, name, frames) for name in FILTERS}


def _columns(heading: str, groups: Mapping[str, _Results]) -> dict[str, Column]:
    rows = [(group, method, errors) for group, results in groups.items() for method, errors in results.items()]
    return {
        heading: [group for group, _, _ in rows],
        "method": [method for _, method, _ in rows],
        "forecast": np.array([rms(errors.forecast) for *_, errors in rows]),
        "forecast_vm_pu": np.array([rms(errors.forecast[..., 0]) for *_, errors in rows]),
        "forecast_va_rad": np.array([rms(errors.forecast[..., 1]) for *_, errors in rows]),
        "filtered": np.array([rms(errors.filtered) for *_, errors in rows]),
    }


def _compare_layouts(request: Request, trial: Trial, frames: int, whole: int) -> _Results:
    """The linear filter on the whole test, Table 2 and Figure 4. Gives the results with four regions."""
    layouts = {
        "centralized": (1, Options(seed=request.seed)),
        f"{_REGIONS} regions": (_REGIONS, Options(seed=request.seed)),
        "per bus": (_REGIONS, Options(per_bus=True, seed=request.seed)),
    }
    models = {name: _model(trial, *layout) for name, layout in layouts.items()}
    linear = {name: {FILTERS[0]: trial.errors(model, FILTERS[0], whole)} for name, model in models.items()}
    baselines = trial.baselines(whole)
    title = f"The linear filter at {_DECIBELS} dB, on {whole} frames"
    request.table("whole_test", title, _columns("layout", linear | {"any": baselines}))
    results = {name: _tested(trial, model, frames) for name, model in tracked(models.items(), "Layouts")}
    title = f"Table 2: without sharing, at {_DECIBELS} dB, on {frames} frames"
    request.table("table2", title, _columns("layout", results | {"any": trial.baselines(frames)}))
    with request.plot("error_by_bus") as (plot,):
        curves = {f"{name}, {FILTERS[0]}": found[FILTERS[0]] for name, found in linear.items()}
        for label, errors in (curves | {"last reading": baselines["last reading"]}).items():
            by_bus = np.sqrt(np.mean(errors.forecast**2, axis=(0, 2)))
            plot.plot(np.arange(len(by_bus)) + 1, by_bus, label=label)
        plot.set(xlabel="bus", ylabel="RMS error of the forecast", ylim=0)
        plot.legend()
    return results[f"{_REGIONS} regions"]


def _selected(model: TrainedModel) -> tuple[int, int]:
    """How many terms the fit kept of other regions' inputs, and of products. With none, rows are alike."""
    shared = 0
    for number, region in enumerate(model.regions):
        is_own = np.append(region.layout.owner == number, np.zeros(len(region.layout.feature_from), bool))
        shared += int(region.linear.linear[region.layout.owner == number][:, :, ~is_own].any(axis=1).sum())
    return shared, sum(len(region.polynomial.term_weight) for region in model.regions)


def _compare_sharing(request: Request, trial: Trial, frames: int) -> None:
    """Table 1 and Figures 5 to 7, without noise as in the paper. One region shares nothing, so it is run once."""
    counts: Sequence[int] = (_REGIONS,) if request.quick else range(1, 11)
    errors = np.empty((len(Sharing), len(counts), len(FILTERS)))
    selected = np.empty((*errors.shape[:2], 2))
    for mode, place in tracked(list(np.ndindex(errors.shape[:2])), "Sharing modes and region counts"):
        if mode and counts[place] == 1:
            errors[mode, place], selected[mode, place] = errors[0, place], selected[0, place]
            continue
        model = _model(trial, counts[place], Options(list(Sharing)[mode], seed=request.seed))
        errors[mode, place] = [rms(found.forecast) for found in _tested(trial, model, frames).values()]
        selected[mode, place] = _selected(model)
    baselines = {name: rms(found.forecast) for name, found in trial.baselines(frames).items()}

    def columns(values: Floats) -> dict[str, Column]:
        beside = {name: np.full(len(values), value) for name, value in baselines.items()}
        return dict(zip(FILTERS, values.T, strict=True)) | beside

    modes, span = [mode.value for mode in Sharing], f"with {_REGIONS}" if request.quick else "the mean over 1 to 10"
    title = f"Table 1: forecast by sharing, {span} regions, without noise, on {frames} frames"
    terms = dict(zip(("shared_terms", "polynomial_terms"), selected.mean(axis=1).T, strict=True))
    request.table("table1", title, {"sharing": modes, **columns(errors.mean(axis=1)), **terms})
    cases = {"sharing": np.repeat(modes, len(counts)), "regions": np.tile(counts, len(modes))}
    request.table("by_regions", "Forecast by number of regions", cases | columns(errors.reshape(-1, len(FILTERS))))
    with request.plot("by_regions", columns=len(FILTERS)) as plots:
        for plot, name, curves in zip(plots, FILTERS, errors.T, strict=True):
            plot.plot(counts, curves, marker=".", label=modes)
            plot.set(title=name, xlabel="regions", ylabel="RMS error of the forecast")
        plots[0].legend()
