"""What groups of nodes are asked to do. Together these reach every line at which a released node speaks."""

from dataclasses import dataclass, replace
from typing import NamedTuple


class Shape(NamedTuple):
    """A cut of the nine-bus grid. Every edge of its message tree joins an area in `inner` with one outside."""

    areas: str  # of buses 1 to 9
    inner: str


# Rings have a link that is not in the tree, so that some areas pass on buses that are not theirs.
RINGS = {"one-centre": Shape("abcaaccbb", "a"), "two-centres": Shape("acbaabccd", "ac")}
CHAINS = {"one-centre": Shape("accabcccb", "b"), "two-centres": Shape("accabcdcb", "ac")}
SHAPES = {"ring": RINGS, "chain": CHAINS, "long": {"one-centre": Shape("addbcdedc", "ace")}}
SCADA, PMUS, FLOWS = "flows injections", "angles currents", "flows angles"
BOTH = f"{SCADA} {PMUS}"


@dataclass(frozen=True)
class Scenario:
    """An algorithm with the options of `tieline split`, and the readings that `write_readings` makes for it."""

    name: str
    options: str = ""
    meters: str = SCADA
    events: str = ""
    frames: int = 5
    shapes: str = "ring"
    sharing: str = ""  # what the regions of a trained model share
    node: str = ""  # the settings of a live node
    is_cut: bool = False  # live: areas a and b cannot reach each other
    tolerance: float = 1e-7  # pu and radians

    @property
    def algorithm(self):
        return self.name.partition("+")[0]

    def live(self):
        """Belief propagation takes thousands of messages a frame, so live it gets one frame without events."""
        if not self.algorithm.endswith("-bp"):
            return self
        return replace(self, options=self.options.replace("--bad-data", ""), events="", frames=1)


def _set(*settings):
    return " ".join(f"--set {setting}" for setting in settings)


_FLOOD = _set("exchange=flood")
# Areas that iterate at their own pace stop at another distance from the fixed point in each run.
_UNPACED = {"frames": 2, "tolerance": 3e-5}
# In real time an area goes on without a neighbour that is slow, as one on a busy machine may be.
_PATIENT = "patience=100000"
# Belief propagation sends thousands of messages for its last digits.
_ROUGH = _set("tolerance=1e-5")

IN_BOTH_MODES = [
    Scenario("wls"),
    Scenario("wls+deep", "--bad-data", BOTH, "gross switch", shapes="long"),
    Scenario("wls+bad-data", "--bad-data", events="gross dark"),
    Scenario("wls+wild", "--bad-data", BOTH, "wild"),
    Scenario("wls+absurd", f"--bad-data {_set('max_iterations=12')}", events="absurd", frames=3),
    Scenario("wls+constraints", "--zero-injections", BOTH, "switch turning"),
    Scenario("wls+precise", _set("start=flat"), events="precise"),
    Scenario("linear", "--bad-data", PMUS, "gross switch turning"),
    Scenario("linear+constraints", "--zero-injections", PMUS, "dark"),
    Scenario("dc", f"--bad-data --zero-injections {_set('threshold=6')}", events="gross switch"),
    Scenario("lav", "--zero-injections", BOTH, "gross switch turning", frames=4),
    Scenario("map", "--zero-injections", BOTH, "switch turning"),
    Scenario("map+bad-data", "--bad-data", events="gross jump"),
    Scenario("map+scada_period", _set("scada_period=0.08", "follow_rotation=true"), BOTH, "turning", frames=7),
    Scenario("map+flood", _FLOOD, FLOWS, "switch turning", shapes="chain"),
    Scenario("map+flood-rounds", f"{_FLOOD} {_set('max_rounds=1', 'trace=true')}", FLOWS, shapes="chain"),
    Scenario("local", meters=BOTH, events="switch turning"),
    Scenario("dc-bp", f"{_ROUGH} --bad-data {_set('threshold=6')}", FLOWS, "gross switch", frames=3),
    Scenario("dc-bp+asynchronous", _set("asynchronous=true", "tolerance=1e-6"), FLOWS, **_UNPACED),
    Scenario("dc-bp+real_time", _set("real_time=true", "tolerance=1e-6", _PATIENT), FLOWS, **_UNPACED),
    Scenario("ac-bp", _ROUGH, frames=2),
    Scenario("gn-bp", f"{_ROUGH} --bad-data", FLOWS, "gross turning", frames=2),
    *(
        Scenario(f"{name}+{coupling}", _set(f"coupling={coupling}", *more), PMUS, "switch turning", frames=7)
        for name, more in (("pmhe", ()), ("mpmhe", ("vm_max=1",)))
        for coupling in ("relay", "frame", "paper")
    ),
    Scenario("upf", _set("particles=50"), FLOWS, frames=3),
    Scenario("mlr-kf", meters="angles", sharing="mean"),
    Scenario("mpr-ekf", meters="angles", sharing="overlap"),
    Scenario("mpr-ukf", meters="angles", sharing="pca"),
]
ONLY_LIVE = [
    # A lease on frames lasts for 32 of them, and is then renewed.
    Scenario("linear+lease", meters=PMUS, events="turning", frames=40, node="assess_every=3"),
    Scenario("wls+frames_in_flight", "--bad-data", BOTH, "gross switch", frames=40, node="frames_in_flight=3"),
    Scenario("linear+frames_in_flight-gap", meters=PMUS, events="silent", frames=14, node="frames_in_flight=3"),
    Scenario("map+hiccup", meters=BOTH, events="hiccup", frames=4),
    Scenario("wls+detour", events="switch", is_cut=True),
    Scenario("pmhe+detour", meters=PMUS, events="switch", is_cut=True),
    Scenario(
        "dc-bp+asynchronous-detour",
        _set("asynchronous=true", "tolerance=1e-6"),
        FLOWS,
        is_cut=True,
        **_UNPACED | {"frames": 1},
    ),
]
BY_NAME = {scenario.name: scenario for scenario in IN_BOTH_MODES + ONLY_LIVE}
