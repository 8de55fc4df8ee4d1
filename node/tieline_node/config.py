"""node.json: where a node listens and where its neighbours are. Operators edit this file."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from tieline.errors import InputError
from tieline.formats.files import read_bytes

CONFIG_FILE = "node.json"


class NodeConfig(BaseModel):
    """Addresses are ZeroMQ endpoints such as tcp://127.0.0.1:15601."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format_version: Literal[1] = 1
    listen: str
    neighbours: dict[str, str]

    def write(self, folder: Path) -> None:
        """Write it into a bundle."""
        (folder / CONFIG_FILE).write_text(self.model_dump_json(indent=2) + "\n", encoding="utf-8")

    @classmethod
    def read(cls, folder: Path) -> "NodeConfig":
        """Read it from a bundle."""
        path = folder / CONFIG_FILE
        try:
            return cls.model_validate_json(read_bytes(path))
        except ValidationError as error:
            faults = "; ".join(
                f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}".lstrip(": ") for fault in error.errors()
            )
            raise InputError(f"{path}: {faults}.") from None
