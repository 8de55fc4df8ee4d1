"""The folder that a deployment is written to: mounts/NAME/ and keys/NAME.key for each workload."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import yaml

from tieline.errors import InputError
from tieline.formats.files import staged
from tieline_node.bundle.cards import PEERS_FOLDER
from tieline_orchestrator.deploy.workload import KEY, Workload

HEADER = "# Written by `tieline deploy`. Changes here are lost when it runs again.\n"
MOUNTS, KEYS = "mounts", "keys"
_MARK = ".tieline"


def mount_of(workload: Workload) -> Path:
    """Where a workload's files are, within the folder."""
    return Path(MOUNTS, workload.name)


def cards_of(workload: Workload) -> Path:
    """Where the cards of a workload's neighbours are, within the folder."""
    return mount_of(workload) / PEERS_FOLDER


def secrets_of(workload: Workload) -> dict[str, Path]:
    """Where each of a workload's secret files is, within the folder."""
    stems = {name: "" if name == Path(KEY).name else f".{Path(name).stem}" for name in workload.secret_files}
    return {name: Path(KEYS, f"{workload.name}{stem}.key") for name, stem in stems.items()}


def write_mounts(folder: Path, workloads: Sequence[Workload]) -> None:
    """Write what the containers mount. Their user may read it, and the private folders above keep others out."""
    for name in (MOUNTS, KEYS):
        (folder / name).mkdir(mode=0o700)
        (folder / name / _MARK).write_text(HEADER, encoding="utf-8")
    (folder / KEYS / ".gitignore").write_text("*\n", encoding="utf-8")
    for workload in workloads:
        for name, source in workload.files.items():
            path = folder / mount_of(workload) / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(source, Path):
                shutil.copyfile(source, path)
            else:
                path.write_bytes(source)
        if workload.cards is not None:
            (folder / cards_of(workload)).mkdir()
            for name, card in workload.cards.items():
                (folder / cards_of(workload) / name).write_bytes(card)
        for name, path in secrets_of(workload).items():
            (folder / path).write_bytes(workload.secret_files[name])
    for path in folder.glob("*/**/*"):
        path.chmod(0o755 if path.is_dir() else 0o644)


@contextmanager
def deployment_folder(out: Path, workloads: Sequence[Workload]) -> Iterator[Path]:
    """A scratch folder with the mounts. If the block ends well, it replaces what an earlier run left in `out`."""
    for name in (MOUNTS, KEYS):
        if os.path.lexists(out / name) and not (out / name / _MARK).exists():
            raise InputError(f"{out / name} is not from `tieline deploy`, which needs that name. Choose another --out.")
    with staged(out) as scratch:
        write_mounts(scratch, workloads)
        yield scratch
        current = {path.relative_to(scratch) for path in scratch.rglob("*")}
    for path in sorted([*(out / MOUNTS).rglob("*"), *(out / KEYS).glob("*.key")], reverse=True):
        if path.relative_to(out) not in current:
            path.rmdir() if path.is_dir() and not path.is_symlink() else path.unlink()


def is_generated(path: Path) -> bool:
    """Whether a file is one that `write_yaml` wrote, and not the user's."""
    return path.is_file() and path.read_bytes().startswith(HEADER.encode())


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def write_yaml(path: Path, *documents: object) -> None:
    """Write YAML in the order given, and without anchors."""
    text = yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=120)
    path.write_text(HEADER + text, encoding="utf-8")
