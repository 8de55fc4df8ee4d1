"""Where areas can run. The commands name these before they load any machinery."""

from enum import StrEnum

from tieline import __version__

IMAGE = f"tieline:{__version__}"


class Runtime(StrEnum):
    """Where the areas run."""

    INLINE = "inline"
    PROCESS = "process"
    DOCKER = "docker"
