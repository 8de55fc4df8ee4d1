"""The Python interface: `estimate`, `Estimator` and their `Result`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tieline.analysis.findings import bad_data_ids, buses_with, findings
from tieline.analysis.series import Series
from tieline.arrays import Array, Floats
from tieline.errors import InputError, NotConvergedError
from tieline.estimates import BusStatus, Estimate, Merger, MeterStatus
from tieline.formats.files import PathLike
from tieline.formats.problems import warn
from tieline.formats.results.data_frames import in_meter_order, result_frame
from tieline.formats.results.files import TABLES, Subject
from tieline.formats.tables.areas import Areas
from tieline.formats.tables.measurement_table import TableMeasurements
from tieline.grid.model import Grid, Label
from tieline.jobs import make_job
from tieline.measurements.functions import per_unit
from tieline.measurements.meters import Frame, Measurements
from tieline.runs import InlineRun
from tieline.values import made


class Result:
    """One frame's estimate. Bus arrays are in the grid's order, with NaN where `status` says that there is none.

    `time` is the frame's, and `vm_pu` has the voltage magnitudes. `converged`, `iterations`, `objective`,
    `degrees_of_freedom`, `rounds` and `round_bound` are as in summary.json.

    The deviations and the per-meter results of a call's last frame are computed when one of them is first read, so a
    stream that needs only voltages does not pay for them. Read them before the next `estimate`: afterwards the frame
    has to be solved again, and a warning says so. The same holds for the deviations of flows and injections, which
    only `violations` and `to_pandas` ask for.
    """

    def __init__(
        self, estimator: "Estimator", estimate: Estimate, complete: Callable[[Estimate, bool], Estimate]
    ) -> None:
        self._grid, self._meters, self._partition = estimator._grid, estimator._meters, estimator._partition
        self._estimate, self._complete, self._source = estimate, complete, estimator._source
        self._can_drop = estimator._can_drop
        self._assessed: Estimate | None = None
        self._whole: Estimate | None = None
        self._earlier: Sequence[Result] = ()
        self.time: datetime | None = estimate.frame.time
        self.vm_pu: Floats = estimate.state[:, 0]
        self.converged: bool = estimate.converged
        self.iterations: int = estimate.iterations
        self.objective: float = estimate.objective
        self.degrees_of_freedom: int = estimate.degrees_of_freedom
        self.rounds: int = estimate.rounds
        self.round_bound: int = estimator._round_bound

    def _assess(self) -> Estimate:
        if self._whole is None:
            self._whole = self._complete(self._assessed or self._estimate, True)
        return self._whole

    def _of_meters(self) -> Estimate:
        """It may lack the deviations of flows and injections."""
        if self._assessed is None:
            is_due = self._estimate.state_std is None
            self._assessed = self._whole or (self._complete(self._estimate, False) if is_due else self._estimate)
        return self._assessed

    def _deviation(self, part: int) -> Floats:
        std = self._of_meters().state_std
        return np.full(len(self.vm_pu), np.nan) if std is None else std[:, part]

    @property
    def frames(self) -> list["Result"]:
        """Every frame's result, ending with this one. All are kept: estimate a long history with the command line."""
        return [*self._earlier, self]

    @property
    def bus(self) -> list[Label]:
        """The bus labels."""
        return list(self._grid.bus_index)

    @property
    def va_deg(self) -> Floats:
        """The voltage angles."""
        return np.degrees(self._estimate.state[:, 1])

    @property
    def vm_std_pu(self) -> Floats:
        """The standard deviations of `vm_pu`."""
        return self._deviation(0)

    @property
    def va_std_deg(self) -> Floats:
        """The standard deviations of `va_deg`."""
        return np.degrees(self._deviation(1))

    @property
    def status(self) -> list[str]:
        """Each bus's status, as in state.csv."""
        return BusStatus.words(self._estimate.bus_status)

    @property
    def unobservable_buses(self) -> list[Label]:
        """The energized buses that the meters do not determine."""
        return buses_with(self._grid, self._estimate, BusStatus.UNOBSERVABLE)

    @property
    def bad_data(self) -> list[str]:
        """The ids of the dropped readings, in the order dropped."""
        return bad_data_ids(self._meters, self._estimate)

    @property
    def findings(self) -> list[dict[str, Any]]:
        """With `bad_data`: what is wrong with the model, and then the dropped readings, as rows of findings.csv."""
        return self._rows("findings", self._estimate)

    @property
    def violations(self) -> list[dict[str, Any]]:
        """The ratings and voltage limits that this frame exceeds, as rows of violations.csv."""
        return self._rows("violations", self._assess())

    @property
    def units(self) -> list[dict[str, Any]]:
        """If the table reads a switch, a tap or a unit: each generator's and load's power, as rows of units.csv."""
        return self._rows("units", self._estimate)

    def _rows(self, table: str, estimate: Estimate) -> list[dict[str, Any]]:
        columns = TABLES[table](Subject.of(self._grid, self._meters, self._partition), estimate)
        rows = zip(*(np.asarray(column, object).tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    @property
    def normalized_residual(self) -> Floats:
        """One per meter, NaN where a reading cannot be tested."""
        normalized = self._of_meters().normalized_residual
        return np.full(len(self._meters), np.nan) if normalized is None else normalized

    @property
    def meter_status(self) -> list[str]:
        """Each meter's status, as in residuals.csv."""
        return MeterStatus.words(self._of_meters().meter_status)

    @property
    def warnings(self) -> list[str]:
        """What the command line would warn about in this frame, and why all `frames` together fail, if they do."""
        misfit = self._series.misfit if self._earlier else None
        return findings(self._grid, self._meters, self._estimate, can_drop=self._can_drop) + (
            [misfit] if misfit else []
        )

    @property
    def verdict(self) -> str:
        """How the readings of all `frames` fit the model: `fits`, `doubtful`, `misfit` or `untested`."""
        return self._series.judge.verdict.value

    @property
    def worst_frame(self) -> "Result | None":
        """The one of `frames` that fits least, unless none was tested."""
        worst = self._series.judge.worst
        return self.frames[worst[0].number - 1] if worst else None

    @cached_property
    def _series(self) -> Series:
        series = Series(self._grid, self._meters)
        for frame in self.frames:
            series.add(frame._estimate)
        return series

    @property
    def columns(self) -> dict[str, Floats]:
        """More results per bus that the algorithm gives, named as in state.csv."""
        return dict(self._estimate.columns)

    def write_solved_case(self, path: PathLike) -> None:
        """Save this frame as a solved power-flow case, in the format of the path's ending.

        That is .m or .mat, .json for pandapower, .raw, .xiidm, or .zip for CGMES. In the grid's own format it is a
        copy of the file or network that was read, with the estimated voltages, switches, taps, generation and load.
        """
        from tieline.formats.solved.case import write_solved_case

        for text in write_solved_case(path, self._source, self._grid, self._meters, self._estimate):
            warn(text)

    def to_pandas(self, table: str = "state") -> Any:
        """The DataFrame of a result file, such as `state`, `flows` or `injections`, with every one of `frames`."""
        needs_powers = table in ("flows", "injections", "violations")
        estimates = [frame._assess() if needs_powers else frame._of_meters() for frame in self.frames]
        return result_frame(table, self._grid, self._meters, self._partition, estimates)

    def __repr__(self) -> str:
        return f"Result({len(self.vm_pu)} buses, objective {self.objective:.6g})"


class Estimator:
    """A grid and its meters, analysed once and estimated as often as needed. Areas run inline.

    `areas` is a number of balanced areas, `"grid"`, a table or DataFrame with `bus` and `area`, or a dict or Series
    from bus to area. Other keywords are the algorithm's settings, as for `--set`, and `bad_data=True`.

    `zero_injections` holds p and q at exactly 0 at each bus that has no load and no generator in the grid. A bus that
    has one is never taken for passive, metered or not. The constraints follow your meters in the results, as
    `zero-p-BUS` and `zero-q-BUS`.
    """

    def __init__(
        self,
        grid: Grid,
        measurements: Measurements,
        areas: Areas = 1,
        algorithm: str = "wls",
        *,
        zero_injections: bool = False,
        **settings: object,
    ) -> None:
        if not isinstance(grid, Grid) or not isinstance(measurements, Measurements):
            raise InputError("Give the grid from tieline.read_grid, and then what tieline.read_measurements returns.")
        self._given = len(measurements.meters)
        factors = measurements.factors if isinstance(measurements, TableMeasurements) else 1
        job = make_job(grid, measurements, areas, algorithm, settings, zero_injections=zero_injections)
        self._grid, self._source = job.grid, job.source
        self._meters = job.meters
        self._frames = job.frames
        self._partition = job.partition
        self._scale = job.meters.scale.copy()
        self._scale[: self._given] *= factors
        self._run = InlineRun(job.plan)
        self._merged = Merger(job.plan.areas).merged if len(job.plan.areas) > 1 else itemgetter(0)
        self._remembers = not job.plan.algorithm.estimator.overlaps
        self._round_bound = self._run.plan.round_bound
        self._can_drop = job.plan.settings.can_drop()
        self._latest: list[Estimate] = []
        self._has_warned = False

    def estimate(self, values: ArrayLike | Mapping[str, float] | None = None, *, warm: bool = False) -> Result:
        """Estimate the measurements' frames and return the last, or one frame of new `values`.

        `values` are in the table's order, units and sign, with NaN for a missing reading; or a dict or pandas Series
        by meter id. Their deviations are the table's latest.
        With `warm` the run goes on from the last state, and a filter from its memory.
        Raises `NotConvergedError` if a frame has no optimum.
        """
        frame = None if values is None else self._frame_of(values)
        self._latest = []
        if not warm:
            for estimator in self._run.estimators:
                estimator.restart()
        if frame is not None:
            areas = self._run.plan.areas
            return self._step([frame] if len(areas) == 1 else [frame.take(area.meters.rows) for area in areas])
        results: list[Result] = []
        for parts in self._run.paced(self._frames):
            if results:
                results[-1]._assess()
            results.append(self._step(parts))
        if not results:
            raise InputError("The measurements have no frame to estimate.")
        last = results.pop()
        last._earlier = results
        return last

    @cached_property
    def _stds(self) -> Floats:
        return Measurements(self._meters, self._frames).latest_stds()

    def _by_id(self, values: object) -> object:
        return in_meter_order(values, self._meters.ids[: self._given])

    def _frame_of(self, values: ArrayLike | Mapping[str, float]) -> Frame:
        try:
            readings = np.asarray(values if type(values) is np.ndarray else self._by_id(values), float, "C")
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The values are not numbers: {error}.") from None
        if readings.shape != self._scale.shape:
            if readings.shape != (self._given,):
                raise InputError(f"There are {self._given} meters, but the values have shape {readings.shape}.")
            readings = np.append(readings, np.zeros(len(self._meters) - self._given))
        values, stds = np.empty(len(readings)), self._stds
        if (faulty := per_unit(readings, self._scale, stds, values)) >= 0:
            raise InputError(f"Meter {self._meters.ids[faulty]} has an infinite value, or a value and no std.")
        return made(Frame, {"values": values, "stds": stds, "time": None, "ids": None})

    def _step(self, frames: Sequence[Frame]) -> Result:
        run = self._run
        self._latest = parts = run.step(frames)
        is_assessed = False
        for part in parts:
            if not part.converged:
                raise NotConvergedError(" ".join(findings(self._grid, self._meters, self._merged(parts))))
            is_assessed |= part.state_std is not None
        if is_assessed:
            self._latest = parts = run.assess(parts)
        estimate = self._merged(parts)
        # What depends on earlier frames could not be solved again once the run has moved on.
        if is_assessed and (estimate.findings or self._remembers):
            whole, merged = run.with_power_deviations(parts), self._merged
            return Result(self, estimate, lambda *_: merged(whole))
        snapshots = [estimator.snapshot() for estimator in run.estimators]
        return Result(self, estimate, partial(self._completed, parts, frames, snapshots))

    def _completed(
        self,
        parts: list[Estimate],
        frames: Sequence[Frame],
        snapshots: Sequence[Mapping[str, Array]],
        estimate: Estimate,
        with_powers: bool,
    ) -> Estimate:
        """Assess an estimate. If its factor has given way to a later frame's, that takes a solve of its own."""
        if self._latest is parts:
            if estimate.state_std is None:
                parts[:] = self._run.assess(parts)
            return self._merged(self._run.with_power_deviations(parts) if with_powers else parts)
        if not self._has_warned:
            self._has_warned = True
            warn(
                "a result's deviations or residuals were first read after a later estimate, so its frame is solved "
                "again. To spare that, read them before the next call of estimate."
            )
        again = InlineRun(self._run.plan)
        for estimator, snapshot in zip(again.estimators, snapshots, strict=True):
            estimator.restore(snapshot)
        whole = self._merged(again.with_power_deviations(again.assess(again.step(frames))))
        return replace(whole, state=estimate.state)


def estimate(
    grid: Grid,
    measurements: Measurements,
    areas: Areas = 1,
    algorithm: str = "wls",
    *,
    zero_injections: bool = False,
    **settings: object,
) -> Result:
    """Estimate every frame and return the last; `Result.frames` has them all. The arguments are `Estimator`'s."""
    return Estimator(grid, measurements, areas, algorithm, zero_injections=zero_injections, **settings).estimate()
