"""CURVE keys. A key is 40 characters of Z85, and a secret key's file holds nothing else."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from tieline.errors import InputError
from tieline.formats.files import read_bytes

KEY_FILE, COLLECTOR_KEY_FILE, SCADA_KEY_FILE = "secret.key", "collector.key", "scada.key"
_Z85 = re.compile(f"[{re.escape(z85.Z85CHARS.decode())}]{{40}}")


def checked_key(text: str) -> str:
    """The text, if it is a key."""
    digits = [z85.Z85MAP[code] for code in text.encode()] if _Z85.fullmatch(text) else []
    words = [sum(digit * 85 ** (4 - at) for at, digit in enumerate(digits[i : i + 5])) for i in range(0, 40, 5)]
    if not digits or max(words) >= 2**32:
        raise ValueError("a key is 40 characters of Z85, as `tieline keys show` prints it")
    return text


@dataclass(frozen=True)
class KeyPair:
    """One party's keys."""

    public: str
    secret: str = field(repr=False)

    @classmethod
    def new(cls) -> "KeyPair":
        """A random pair."""
        public, secret = zmq.curve_keypair()
        return cls(public.decode(), secret.decode())

    @classmethod
    def read(cls, path: Path) -> "KeyPair":
        """The pair whose secret key is in a file."""
        try:
            secret = checked_key(read_bytes(path).decode().strip())
        except InputError as error:
            raise InputError(f"{error} It should hold a secret key from `tieline split` or `tieline keys`.") from None
        except ValueError:
            raise InputError(f"{path}: not a secret key. `tieline keys new` makes one.") from None
        return cls(zmq.curve_public(secret.encode()).decode(), secret)

    def write(self, path: Path) -> None:
        """Write the secret key into a new file that only its owner can read."""
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="ascii") as file:
            file.write(self.secret + "\n")
