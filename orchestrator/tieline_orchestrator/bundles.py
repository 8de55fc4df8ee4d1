"""From a job to a folder of bundles, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tieline.area import join
from tieline.errors import InputError, listed
from tieline.estimates import merge_frames
from tieline.formats.files import staged
from tieline.measurements.meters import Frame
from tieline.runs import Plan
from tieline_node.bundle import MODEL_FILE, Bundle, folder_name, read_bundle, write_bundles
from tieline_node.config import NodeConfig
from tieline_orchestrator.job import Job


def split_job(job: Job, folder: Path, first_port: int = 15601) -> list[Path]:
    """Write the bundles, with addresses on loopback so that they can be started by hand."""
    areas = job.plan.areas
    names = {folder_name(area.name) for area in areas}
    if others := sorted(
        path.parent.name for path in folder.glob(f"area-*/{MODEL_FILE}") if path.parent.name not in names
    ):
        raise InputError(
            f"{folder} already holds {listed(others)} from another split. Remove them, or choose another folder."
        )
    address = {area.name: f"tcp://127.0.0.1:{port}" for port, area in enumerate(areas, first_port)}
    configs = {
        area.name: NodeConfig(
            listen=address[area.name], neighbours={other: address[other] for other in area.neighbours}
        )
        for area in areas
    }
    with staged(folder) as scratch:
        return [folder / written.name for written in write_bundles(scratch, job.plan, job.frames, configs)]


def read_bundles(folder: Path) -> list[Bundle]:
    """All the bundles of one split, in the order of their areas."""
    bundles = {
        bundle.area.name: bundle for bundle in map(read_bundle, sorted(filter(Path.is_dir, folder.glob("area-*"))))
    }
    if not bundles:
        raise InputError(f"{folder}: there are no bundles here. Write them with `tieline split`.")
    first = next(iter(bundles.values()))
    if others := [bundle.folder.name for bundle in bundles.values() if bundle.plan_id != first.plan_id]:
        raise InputError(f"{folder}: {listed(others)} and {first.folder.name} come from different splits.")
    if missing := [name for name in first.area.graph.names if name not in bundles]:
        raise InputError(f"{folder}: there is no bundle for area {listed(missing)}.")
    return [bundles[name] for name in first.area.graph.names]


@dataclass(frozen=True)
class _RecordedFrames:
    bundles: Sequence[Bundle]

    def __iter__(self) -> Iterator[Frame]:
        areas = [bundle.area for bundle in self.bundles]
        return (
            merge_frames(areas, parts) for parts in zip(*(bundle.frames() for bundle in self.bundles), strict=False)
        )


def job_of(bundles: Sequence[Bundle]) -> Job:
    """The job that all these bundles make together."""
    plan = Plan(bundles[0].plan.algorithm, bundles[0].plan.settings, [bundle.area for bundle in bundles])
    grid, meters, partition = join(plan.areas)
    return Job(grid, meters, _RecordedFrames(bundles), partition, plan)
