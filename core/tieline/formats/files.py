"""Opening users' files, and writing ours so that a failure leaves nothing half done."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tieline.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    """A file's content, or an error that says why not."""
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """A scratch folder whose entries move into `folder` only if the block ends well. Other entries there stay."""
    target = Path(folder).absolute()
    existing = next(path for path in (target, *target.parents) if path.exists())
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".tieline-", dir=existing))
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another --out folder.") from None
    try:
        yield scratch
        target.mkdir(parents=True, exist_ok=True)
        for entry in sorted(scratch.iterdir()):
            if entry.is_dir() and (target / entry.name).is_dir():
                shutil.copytree(entry, target / entry.name, dirs_exist_ok=True)
            else:
                entry.replace(target / entry.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
