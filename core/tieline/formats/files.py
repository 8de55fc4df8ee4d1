"""Opening users' files, and writing ours so that a failure leaves nothing half done."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tieline.errors import InputError
from tieline.formats import limits

PathLike = str | os.PathLike[str]


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """A file open for reading, or an error that says why not."""
    try:
        with Path(path).open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None


def check_size(path: PathLike, size: int) -> None:
    """Refuse a file that is too large to be read whole."""
    if size > limits.FILE_BYTES:
        raise InputError(f"{path}: the content is larger than the limit of {limits.FILE_BYTES / 2**20:,.0f} MiB.")


def read_bytes(path: PathLike) -> bytes:
    """A file's content, or an error that says why not."""
    with opened(path) as file:
        check_size(path, size := os.fstat(file.fileno()).st_size)
        content = file.read(size or limits.FILE_BYTES + 1)  # a pipe has no size
    check_size(path, len(content))
    return content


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
