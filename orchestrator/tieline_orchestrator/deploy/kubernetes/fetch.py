"""Copying the stores out of a cluster."""

import secrets
import shutil
import sqlite3
import tarfile
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import IO

from tieline.errors import InputError, TielineError
from tieline.formats.files import staged
from tieline_node.terminal import note
from tieline_orchestrator.deploy.kubernetes import names
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl, is_tielines
from tieline_orchestrator.deploy.kubernetes.names import Manifest, name_of
from tieline_orchestrator.deploy.kubernetes.progress import awaited, pod_obstacle
from tieline_orchestrator.deploy.kubernetes.pruning import CLAIMS
from tieline_orchestrator.deploy.workload import STORE, STORE_FILE

_REMOVED = "removed"
# By then every area has stored a frame, or it would be stale.
_SETTLED_SECONDS = 2
_READER_SECONDS = 6 * 3600


def fetch_stores(kubectl: Kubectl, wanted: Sequence[Manifest], out: Path, timeout: float) -> None:
    """Write AREA.sqlite for each claim, and for areas that are no longer `wanted` removed/AREA.sqlite."""
    if any(out.glob("*.sqlite")) or (out / _REMOVED).exists():
        raise InputError(f"{out} already holds stores, which may have older estimates. Choose another --out.")
    areas = {name_of(one): one for one in wanted if one["kind"] == "StatefulSet" and is_tielines(one)}
    live, end = kubectl.found(CLAIMS, "pods"), None
    written = []
    with staged(out) as folder:
        for area in _areas_with_volumes(live):
            place = Path("" if area in areas else _REMOVED, f"{area}.sqlite")
            model = areas.get(area, next(iter(areas.values())))["spec"]["template"]["spec"]
            with tempfile.TemporaryFile(dir=folder) as archive:
                with _pod_with_store(kubectl, area, live, model, timeout) as pod:
                    program = (files(__package__) / "send_store.py").read_text("utf-8")
                    kubectl.run("exec", pod, "-c", "area", "--", "python3", "-c", program, STORE_FILE, into=archive)
                try:
                    began = _unpack(archive, folder / place)
                except tarfile.TarError as error:
                    raise TielineError(f"The store of {area} did not arrive whole ({error}). Try again.") from None
            if began is None:
                note(f"warning: {area} has stored nothing yet.")
                continue
            end = end or began - _SETTLED_SECONDS
            _finish(folder / place, end)
            written.append(out / place)
        if not written:
            raise InputError(f"The namespace {kubectl.namespace} has no store. Check --namespace and --context.")
    print(*written, sep="\n")


def _areas_with_volumes(live: Mapping[str, Manifest]) -> Iterator[str]:
    for one in live.values():
        area = one["metadata"]["labels"].get(names.INSTANCE, "")
        if name_of(one) == names.claim_of(area) and one["spec"].get("volumeName"):
            yield area


@contextmanager
def _pod_with_store(
    kubectl: Kubectl, area: str, live: Mapping[str, Manifest], model: Manifest, timeout: float
) -> Iterator[str]:
    """The area's own pod, or if that does not run, one like `model` that only mounts the claim."""
    own = live.get(f"pod/{names.pod_of(area)}")
    mounts_it = own and any(volume["name"] == names.STORE_VOLUME for volume in own["spec"]["volumes"])
    if own and mounts_it and not pod_obstacle(own, ready=False):
        yield name_of(own)
        return
    name = f"{area}-reader-{secrets.token_hex(3)}"
    container = {key: model["containers"][0][key] for key in ("name", "image", "resources", "securityContext")}
    container["command"] = ["sleep", str(_READER_SECONDS)]
    container["volumeMounts"] = [{"name": names.STORE_VOLUME, "mountPath": STORE}]
    spec = {key: value for key, value in model.items() if key not in ("initContainers", "topologySpreadConstraints")}
    spec |= {
        "containers": [container],
        "volumes": [{"name": names.STORE_VOLUME, "persistentVolumeClaim": {"claimName": names.claim_of(area)}}],
        "restartPolicy": "Never",
        "terminationGracePeriodSeconds": 1,
    }
    if own and mounts_it and "nodeName" in own["spec"]:
        spec["nodeName"] = own["spec"]["nodeName"]  # the volume is attached there
    metadata = {"name": name, "labels": names.labels(name, "reader")}
    try:
        kubectl.apply([{"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}])
        if cause := awaited(lambda: pod_obstacle(kubectl.found("pods")[f"pod/{name}"], ready=False), timeout):
            raise TielineError(f"The pod that is to read the store of {area} did not start: {cause}.")
        yield name
    finally:
        kubectl.run("delete", f"pod/{name}", "--ignore-not-found")


def _unpack(archive: IO[bytes], path: Path) -> float | None:
    """Returns when the copy began, by the cluster's clock, or None if there was no store."""
    archive.seek(0)
    with tarfile.open(fileobj=archive) as parts:
        if not (entries := parts.getmembers()):
            return None
        if len(entries) != 2:
            raise tarfile.ReadError("its log is missing")
        path.parent.mkdir(exist_ok=True)
        for entry, target in zip(entries, (path, Path(f"{path}-wal")), strict=True):
            source = parts.extractfile(entry)
            assert source is not None
            with target.open("wb") as file:
                shutil.copyfileobj(source, file)
        return entries[0].mtime


def _finish(path: Path, end: float) -> None:
    """Make it one file. All copies end at one time, or an export would take the first ones' areas for lost."""
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as store:
            store.execute("DELETE FROM estimates WHERE time_us > ?", [round(end * 1e6)])
    except sqlite3.Error as error:
        note(f"warning: {path.name} is damaged ({error}). `tieline export` gives what can still be read.")
