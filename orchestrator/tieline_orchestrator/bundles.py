"""From a job to a folder of bundles, and back."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tieline.area import join
from tieline.errors import InputError, listed
from tieline.estimates import merge_frames
from tieline.formats.files import read_bytes, staged
from tieline.measurements.meters import Frame
from tieline.runs import Plan
from tieline_node.bundle.folder import MODEL_FILE, Bundle, folder_name, read_bundle, write_bundles
from tieline_node.bundle.model_file import decode_model, split_id
from tieline_node.config import NodeConfig
from tieline_node.feeds import FeedsConfig, share_of
from tieline_node.keys import COLLECTOR_KEY_FILE, KEY_FILE, SCADA_KEY_FILE, KeyPair
from tieline_orchestrator.job import Job

_BLANK = NodeConfig(listen="", neighbours={})


def split_job(
    job: Job,
    folder: Path,
    first_port: int = 15601,
    settings: Mapping[str, object] | None = None,
    feeds: FeedsConfig | None = None,
) -> list[Path]:
    """Write the bundles and their keys, with addresses on loopback. `settings` go into every node.json.

    With the whole grid's `feeds` the bundles are live. If those have a `scada` input, each area gets a port for it.
    Keys that the folder already has are kept, so that a new split does not lock anybody out.
    """
    areas, settings = job.plan.areas, settings or {}
    places = {area.name: folder_name(area.name) for area in areas}
    if others := sorted(
        path.parent.name for path in folder.glob(f"area-*/{MODEL_FILE}") if path.parent.name not in places.values()
    ):
        raise InputError(
            f"{folder} already holds {listed(others)} from another split. Remove them, or choose another folder."
        )
    live, encrypt = feeds is not None, _BLANK.changed("Bad setting", {"feeds": feeds, **settings}).encrypt
    if first_port + len(areas) * (4 if live else 1) > 65536:
        raise InputError(f"There are too few ports from {first_port} on for {len(areas)} areas. Lower --first-port.")
    files = [f"{place}/{KEY_FILE}" for place in places.values()] * encrypt
    files += [COLLECTOR_KEY_FILE, *[SCADA_KEY_FILE] * bool(feeds.scada)] if feeds and encrypt else []
    keys = {file: KeyPair.read(folder / file) if (folder / file).exists() else KeyPair.new() for file in files}
    port = {name: number for number, name in enumerate(places, first_port)}
    configs = {}
    for area in areas:
        name, own = area.name, dict[str, object]()
        if encrypt:
            own["public_keys"] = {one: keys[f"{places[one]}/{KEY_FILE}"].public for one in (name, *area.neighbours)}
        if feeds:
            scada = loopback(port[name] + 3 * len(areas)) if feeds.scada else None
            own |= {"live": True, "feeds": share_of(feeds, area).model_copy(update={"scada": scada})}
            own["scada_senders"] = {"scada": keys[SCADA_KEY_FILE].public} if encrypt and scada else {}
            own["publish"] = loopback(port[name] + len(areas))
            own["http"] = f"127.0.0.1:{port[name] + 2 * len(areas)}"
            own["collectors"] = {"collector": keys[COLLECTOR_KEY_FILE].public} if encrypt else {}
        own["listen"], own["neighbours"] = loopback(port[name]), {one: loopback(port[one]) for one in area.neighbours}
        configs[name] = _BLANK.changed("Bad setting", own | dict(settings))
    with staged(folder) as scratch:
        written = write_bundles(scratch, job.plan, job.frames, configs)
        for file, key in keys.items():
            key.write(scratch / file)
    return [folder / place.name for place in written]


def split_bundles(job: Job, folder: Path) -> list[Bundle]:
    """`split_job` for a replay, without reading the models back."""
    return [
        Bundle(place, replace(job.plan, areas=[area]), split_id(job.plan, area), NodeConfig.read(place))
        for area, place in zip(job.plan.areas, split_job(job, folder), strict=True)
    ]


def loopback(port: int) -> str:
    """A ZeroMQ address on this machine."""
    return f"tcp://127.0.0.1:{port}"


def operators_in(folder: Path) -> list[Path]:
    """The folder itself if it is an operator's bundle, or else those in it and in the folders in it."""
    for pattern in (MODEL_FILE, f"*/{MODEL_FILE}", f"*/*/{MODEL_FILE}"):
        if paths := sorted(folder.glob(pattern)):
            return [path.parent for path in paths] if _is_operators(paths[0]) else []
    return []


def _is_operators(path: Path) -> bool:
    return decode_model(read_bytes(path), path).own is not None


def _distinct(bundles: Sequence[Bundle]) -> list[Bundle]:
    by_name = dict[str, Bundle]()
    for bundle in bundles:
        if bundle.own is None:
            raise InputError(
                f"{bundle.folder} comes from `tieline split`, and cannot run among operators' own bundles."
            )
        if (first := by_name.setdefault(bundle.area.name, bundle)) is not bundle:
            raise InputError(f"{first.folder} and {bundle.folder} are both bundles of {bundle.area.name}. Keep one.")
    return [by_name[name] for name in sorted(by_name)]


def read_bundles(folder: Path, *, partial: bool = False) -> list[Bundle]:
    """One operator's bundle, or those in a folder: operators', or all of one split. With `partial`, any of it."""
    if places := operators_in(folder):
        return _distinct([read_bundle(place) for place in places])
    bundles = {
        bundle.area.name: bundle for bundle in map(read_bundle, sorted(filter(Path.is_dir, folder.glob("area-*"))))
    }
    if not bundles:
        raise InputError(
            f"{folder}: there are no bundles here. Write them with `tieline split` or `tieline-node init`."
        )
    first = next(iter(bundles.values()))
    if others := [bundle.folder.name for bundle in bundles.values() if bundle.plan_id != first.plan_id]:
        raise InputError(f"{folder}: {listed(others)} and {first.folder.name} come from different splits.")
    if not partial and (missing := [name for name in first.area.graph.names if name not in bundles]):
        raise InputError(f"{folder}: there is no bundle for area {listed(missing)}.")
    return [bundles[name] for name in first.area.graph.names if name in bundles]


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
