"""A workload's files as Kubernetes ConfigMaps. Those too large for one are packed, and cut into several."""

import gzip
import io
import json
import re
import shutil
import tarfile
from pathlib import Path
from typing import NamedTuple

from tieline.errors import InputError
from tieline_orchestrator.deploy.folder import cards_of, mount_of
from tieline_orchestrator.deploy.kubernetes.names import Manifest, cards_map_of
from tieline_orchestrator.deploy.workload import FILES, Workload

# `kubectl apply` keeps a copy of each object in an annotation of at most 256 KiB, and base64 adds a third.
_LARGEST = 180_000
# The cluster's database holds them all, and is not made for bulk.
_MOST_PARTS = 256
_PARTS = "/etc/tieline/parts"


class Delivery(NamedTuple):
    """How the files get into the pod's volume `files`."""

    generators: list[Manifest]  # for the kustomization
    volumes: list[Manifest]
    unpacking: Manifest | None = None  # the start of an init container


def deliver(folder: Path, workload: Workload) -> Delivery:
    """The ConfigMaps for a workload's files in a deployment's folder, and for its neighbours' cards."""
    files = _files(folder, workload)
    if workload.cards is None:
        return files
    if (size := sum(map(_stored_size, workload.cards.values()))) > _LARGEST:
        raise InputError(
            f"The neighbours' cards take {size / 1e3:.0f} kB, and {_LARGEST / 1e3:.0f} kB go into a cluster. "
            "Drop those that share no border with `tieline-node peer --remove`."
        )
    # Its name stays, so the pod does too, and sees the files change.
    cards = {
        "name": cards_map_of(workload.name),
        "files": [(cards_of(workload) / name).as_posix() for name in sorted(workload.cards)],
        "options": {"disableNameSuffixHash": True},
    }
    volume = {"name": "cards", "configMap": {"name": cards["name"]}}
    return Delivery([*files.generators, cards], [*files.volumes, volume], files.unpacking)


def _files(folder: Path, workload: Workload) -> Delivery:
    """They are replaced by parts if they are too large."""
    place = mount_of(workload)
    paths = {name: folder / place / name for name in workload.files}
    if not paths:
        return Delivery([], [])
    if sum(_stored_size(path.read_bytes()) for path in paths.values()) <= _LARGEST:
        keys = {name: re.sub(r"[^\w.-]", "_", name.replace("/", "."), flags=re.ASCII) for name in paths}
        if len(set(keys.values())) == len(keys) and not any("=" in name for name in keys):
            files = [f"{key}={place.as_posix()}/{name}" for name, key in keys.items()]
            source: Manifest = {"name": workload.name}
            if list(keys) != list(keys.values()):
                source["items"] = [{"key": key, "path": name} for name, key in keys.items()]
            return Delivery([{"name": workload.name, "files": files}], [{"name": "files", "configMap": source}])
    packed = _packed(paths)
    if len(packed) > _LARGEST * _MOST_PARTS:
        raise InputError(
            f"The files of {workload.name} pack to {len(packed) / 1e6:.0f} MB, and at most "
            f"{_LARGEST * _MOST_PARTS / 1e6:.0f} MB go into a cluster. Split with fewer frames or more areas."
        )
    for path in {folder / place / Path(name).parts[0] for name in paths}:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    generators = []
    for number, start in enumerate(range(0, len(packed), _LARGEST)):
        part = place / f"part-{number:03}"
        (folder / part).write_bytes(packed[start : start + _LARGEST])
        generators.append({"name": f"{workload.name}.{part.name}", "files": [part.as_posix()]})
    sources = [{"configMap": {"name": generator["name"]}} for generator in generators]
    return Delivery(
        generators,
        [{"name": "files", "emptyDir": {}}, {"name": "parts", "projected": {"sources": sources}}],
        {
            "name": "unpack",
            "command": ["sh", "-c", f"cat {_PARTS}/part-* | tar -xzm -C {FILES}"],
            "volumeMounts": [
                {"name": "parts", "mountPath": _PARTS, "readOnly": True},
                {"name": "files", "mountPath": FILES},
            ],
        },
    )


def _stored_size(data: bytes) -> int:
    """The bytes, or for text the bytes whose base64 would be as long as its JSON."""
    try:
        return len(json.dumps(data.decode())) * 3 // 4 + 5 * len(re.findall(b"[<>&]", data))
    except UnicodeDecodeError:
        return len(data)


def _packed(paths: dict[str, Path]) -> bytes:
    """An archive that depends on the content alone, so that unchanged files restart no pod."""
    result = io.BytesIO()
    with tarfile.open(fileobj=result, mode="w") as archive:
        for name, path in paths.items():
            entry = tarfile.TarInfo(name)
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                archive.addfile(entry, file)
    return gzip.compress(result.getvalue(), compresslevel=6, mtime=0)
