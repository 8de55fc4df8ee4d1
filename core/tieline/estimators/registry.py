"""The algorithms by name. Their modules are imported only when they are used."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tieline.errors import InputError, listed

if TYPE_CHECKING:
    from tieline.estimators.base import AreaEstimator, Settings


@dataclass(frozen=True)
class Algorithm:
    """A name, the class behind it as `module:Class`, and one line on what it is."""

    name: str
    location: str
    summary: str
    model: str = "wls"  # the algorithm that reads the same meters, by which `tieline check` judges them
    learned: bool = False  # it takes a trained model in the place of the grid

    @property
    def estimator(self) -> "type[AreaEstimator[Any]]":
        """The class of one area's program."""
        module, _, name = self.location.partition(":")
        found: type[AreaEstimator[Any]] = getattr(import_module(f"tieline.estimators.{module}"), name)
        return found

    def settings(self, given: Mapping[str, object]) -> "Settings":
        """Check the user's settings and fill in the defaults."""
        from pydantic import ValidationError

        model = self.estimator.settings_type
        values = {key.replace("-", "_"): value for key, value in given.items()}
        if unknown := [key for key in values if key not in model.model_fields]:
            known = listed(list(model.model_fields), most=100)
            raise InputError(f"{self.name} has no setting {listed(unknown)}. Its settings are {known}.")
        try:
            return model.model_validate(values)
        except ValidationError as error:
            faults = [
                f"{fault['loc'][0]}={values.get(str(fault['loc'][0]), '')}: {fault['msg']}"
                if fault["loc"]
                else fault["msg"]
                for fault in error.errors()
            ]
            raise InputError(f"Bad setting for {self.name}: {'; '.join(faults)}.") from None


_ALGORITHMS = (
    Algorithm("wls", "wls:Wls", "AC weighted least squares, for any mix of SCADA and PMU readings"),
    Algorithm(
        "linear", "linear:Linear", "Linear least squares on PMU phasors alone, for the highest frame rates", "linear"
    ),
    Algorithm("dc", "dc:Dc", "Angles from active power on the DC model", "dc"),
    Algorithm("lav", "lav:Lav", "Least absolute value, which shrugs off gross errors without a test"),
    Algorithm("track", "track.filter:Track", "The filter for a series of frames: it learns how fast the loads move"),
    Algorithm("map", "map.filter:MapFilter", "The distributed MAP filter of Sun et al., for a series of frames"),
    Algorithm("local", "map.local:LocalFilter", "The MAP filter without neighbours, as a baseline"),
    Algorithm("dc-bp", "bp.dc_bp:DcBp", "Belief propagation on the DC model, by frames or in real time", "dc"),
    Algorithm("ac-bp", "bp.ac_bp:AcBp", "Belief propagation on the AC model itself, an approximation"),
    Algorithm("gn-bp", "bp.gn_bp:GnBp", "Gauss-Newton with each step solved by belief propagation"),
    Algorithm("mhe", "horizon.estimators:Mhe", "Moving-horizon estimation on PMUs, with bounds, in one area", "linear"),
    Algorithm(
        "mmhe",
        "horizon.estimators:ModifiedMhe",
        "The lighter moving horizon with one free state, in one area",
        "linear",
    ),
    Algorithm("pmhe", "horizon.estimators:PartitionedMhe", "mhe across areas, with one exchange per frame", "linear"),
    Algorithm(
        "mpmhe", "horizon.estimators:ModifiedPartitionedMhe", "mmhe across areas, with one exchange per frame", "linear"
    ),
    Algorithm("upf", "particle.filter:ParticleFilter", "The distributed particle filter, with generator dynamics"),
    Algorithm(
        "mlr-kf", "learned.filters:MlrKf", "A Kalman filter on a linear model learned from history", learned=True
    ),
    Algorithm(
        "mpr-ekf", "learned.filters:MprEkf", "An extended Kalman filter on a learned polynomial model", learned=True
    ),
    Algorithm(
        "mpr-ukf", "learned.filters:MprUkf", "An unscented Kalman filter on a learned polynomial model", learned=True
    ),
)
ALGORITHMS = {algorithm.name: algorithm for algorithm in _ALGORITHMS}


def find_algorithm(name: str) -> Algorithm:
    """The algorithm of this name."""
    if name not in ALGORITHMS:
        raise InputError(f"There is no algorithm {name!r}. Choose from {listed(list(ALGORITHMS), most=100)}.")
    return ALGORITHMS[name]
