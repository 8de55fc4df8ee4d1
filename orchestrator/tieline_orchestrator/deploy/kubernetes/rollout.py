"""Bringing a namespace in line with a kustomization, so that the grid is estimated all the while."""

from collections.abc import Mapping, Sequence

from tieline.errors import TielineError, listed
from tieline_node.terminal import note
from tieline_orchestrator.deploy.kubernetes import pruning
from tieline_orchestrator.deploy.kubernetes.cards import await_cards
from tieline_orchestrator.deploy.kubernetes.claims import preparations
from tieline_orchestrator.deploy.kubernetes.kubectl import Kubectl, is_tielines
from tieline_orchestrator.deploy.kubernetes.names import TERMS, Manifest, cards_map_of, name_of, pod_of, reference
from tieline_orchestrator.deploy.kubernetes.progress import Standing, awaited, obstacle, snapshot, standing_of

_SETTLING_SECONDS = 30


def roll_out(kubectl: Kubectl, wanted: Sequence[Manifest], timeout: float) -> None:
    """Check, start what is down, update the rest in turn, and prune. It can be broken off and run again."""
    kubectl.ensure_namespace()
    rollout = _Rollout(kubectl, wanted, timeout)
    rollout.check()
    rollout.start_what_is_down()
    rollout.update_in_turn()
    rollout.await_cards()
    pruning.prune(kubectl, wanted)
    rollout.report()


class _Rollout:
    def __init__(self, kubectl: Kubectl, wanted: Sequence[Manifest], timeout: float) -> None:
        self._kubectl, self._wanted, self._timeout = kubectl, wanted, timeout
        self._live = live = kubectl.found(*pruning.KINDS, pruning.CLAIMS, "pods")
        self._areas = [one for one in wanted if one["kind"] == "StatefulSet" and is_tielines(one)]
        self._controllers = self._areas + [one for one in wanted if one["kind"] == "Deployment" and is_tielines(one)]
        self._preparations = {name_of(one): preparations(kubectl, one, live) for one in self._areas}
        self._before = {
            name: standing_of(kubectl, name) if f"pod/{pod_of(name)}" in live else Standing()
            for name in map(name_of, self._areas)
        }
        self._down = [one for one in self._controllers if self._is_down(one)]

    def check(self) -> None:
        """Let the cluster refuse what it will before anything changes."""
        remade = [one for one in self._areas if self._preparations[name_of(one)]]
        self._kubectl.apply([one for one in self._wanted if one not in remade], "--dry-run=server")

    def start_what_is_down(self) -> None:
        """All at once, as that interrupts nothing. No running area is touched until these are up."""
        pruning.adopt(self._kubectl, self._live)
        self._kubectl.apply([one for one in self._wanted if one not in self._controllers])
        if self._down:
            note(f"Starting {listed([name_of(one) for one in self._down])}.")
            self._apply(self._down)
            for controller in self._down:
                self._wait_for(controller, [])

    def update_in_turn(self) -> None:
        """The next area follows when this one has the readings that it had.

        With a new split or new keys it cannot have them until its neighbours have changed too, so it need only run.
        """
        same_terms = all(_has_same_terms(area, self._live) for area in self._areas)
        for controller in self._controllers:
            if controller in self._down:
                continue
            name, aims = name_of(controller), []
            if controller in self._areas and same_terms:
                aims = [self._before[name], standing_of(self._kubectl, name)]
            self._apply([controller])
            self._wait_for(controller, aims)
            note(f"{name} is up to date.")

    def await_cards(self) -> None:
        """An operator's node takes its neighbours' cards while it runs."""
        wanted = {reference(one): one for one in self._wanted}
        for area in self._before:
            if cards := wanted.get(f"configmap/{cards_map_of(area)}"):
                await_cards(self._kubectl, area, cards, self._timeout)

    def report(self) -> None:
        """Print each area's standing, once all are complete or have had time for it."""
        now: dict[str, Standing] = {}

        def incomplete() -> str:
            now.update({name: standing_of(self._kubectl, name) for name in self._before})
            return "every area to be complete" * any(one.estimate != "complete" for one in now.values())

        unsettled = awaited(incomplete, min(_SETTLING_SECONDS, self._timeout))
        for name, standing in now.items():
            print(f"{name}: {standing}")
        if lost := [name for name, one in now.items() if self._before[name].is_estimating and not one.is_estimating]:
            raise TielineError(f"All is applied, but {listed(lost)} no longer estimate{'s' * (len(lost) == 1)}.")
        if unsettled:
            note("warning: not every area is complete. Check the feeds, the neighbours and the nodes' logs.")

    def _is_down(self, controller: Manifest) -> bool:
        if controller in self._areas:
            return reference(controller) not in self._live or not self._before[name_of(controller)].takes_part
        return bool(obstacle(controller, self._live, ready=True))

    def _apply(self, controllers: Sequence[Manifest]) -> None:
        for controller in controllers:
            for command in self._preparations.get(name_of(controller), ()):
                self._kubectl.run(*command)
        self._kubectl.apply(controllers)

    def _wait_for(self, controller: Manifest, aims: Sequence[Standing]) -> None:
        name = name_of(controller)
        ready = controller not in self._areas or any(aim.is_estimating for aim in aims)

        def hindrance() -> str:
            cause = obstacle(controller, snapshot(self._kubectl), ready=ready)
            if not cause and aims:
                standing = standing_of(self._kubectl, name)
                cause = "" if all(map(standing.is_as_good_as, aims)) else f"its estimate is {standing}"
            return cause and f"{name}: {cause}"

        if cause := awaited(hindrance, self._timeout):
            raise TielineError(
                f"Stopped after {self._timeout:g} s at {cause}. The areas that were still to come run as before. "
                "Cure that and apply again, or apply the earlier files to go back."
            )


def _has_same_terms(area: Manifest, live: Mapping[str, Manifest]) -> bool:
    """The first release did not note its terms. They are taken to be the same, which is the careful guess."""
    noted = live.get(reference(area), {}).get("metadata", {}).get("annotations", {}).get(TERMS)
    return noted in (None, area["metadata"].get("annotations", {}).get(TERMS))
