"""What stays the same from frame to frame: the buses, branches and areas, and where they are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tieline.arrays import Array, Floats, Ints
from tieline.grid.partition import Partition
from tieline_orchestrator.dashboard.bus_table import TableFile
from tieline_orchestrator.dashboard.coordinates import read_coordinates
from tieline_orchestrator.dashboard.layout import as_points, automatic_layout
from tieline_orchestrator.dashboard.territories import territories

Json = dict[str, Any]
FORMAT_VERSION = 1


def numbers(values: Array, decimals: int) -> list[Any]:
    """Rounded for JSON, with null for what is unknown."""
    rounded: list[Any] = np.where(np.isfinite(values), np.round(values.astype(float), decimals), None).tolist()  # type: ignore[call-overload]
    return rounded


@dataclass(frozen=True, eq=False)
class Atlas:
    """Bus labels and branch names as text, the two buses of each branch, and the areas."""

    labels: Sequence[str]
    branch_names: Sequence[str]
    ends: Ints
    partition: Partition
    voltage_limits: Floats  # per bus: the lower and the upper, or NaN

    @cached_property
    def ties(self) -> Ints:
        """The branches between two areas."""
        owners = self.partition.of_bus[self.ends]
        return np.flatnonzero(owners[:, 0] != owners[:, 1])

    def drawing(self, coordinates: TableFile | None = None) -> Json:
        """The grid as the pages draw it, with its longer side 1 and y upwards."""
        of_bus = self.partition.of_bus
        if coordinates is None:
            places = automatic_layout(self.ends, of_bus)
        else:
            places = read_coordinates(coordinates, self.labels, self.ends)
        places = places - complex(places.real.min(), places.imag.min())
        places /= max(places.real.max(), places.imag.max()) or 1
        x, y = as_points(places).round(5).T.tolist()
        return {
            "format_version": FORMAT_VERSION,
            "geographic": coordinates is not None,
            "buses": {"label": list(self.labels), "area": of_bus.tolist(), "x": x, "y": y}
            | dict(zip(("vm_min_pu", "vm_max_pu"), numbers(self.voltage_limits.T, 6), strict=True)),
            "branches": {
                "from": self.ends[:, 0].tolist(),
                "to": self.ends[:, 1].tolist(),
                "name": list(self.branch_names),
            },
            "ties": {"branch": self.ties.tolist(), "name": [self.branch_names[tie] for tie in self.ties]},
            "areas": [
                {
                    "name": name,
                    "buses": int(np.count_nonzero(of_bus == area)),
                    "outlines": [line.round(4).tolist() for line in ground.outlines],
                    "anchors": as_points(ground.anchors).round(4).tolist(),
                }
                for area, (name, ground) in enumerate(
                    zip(self.partition.names, territories(places, self.ends, of_bus), strict=True)
                )
            ],
        }
