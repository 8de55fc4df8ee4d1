"""Several operators' bundles in one hand, joined in this process as their nodes would join them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from tieline.arrays import Floats
from tieline.errors import InputError, listed
from tieline.estimates import Estimate, largest_gap
from tieline.exchange.inline import InlineNetwork
from tieline.jobs import Job
from tieline.joining.estimator import Translation, prepared
from tieline.joining.layout import lay_out
from tieline.joining.opening import opened
from tieline.joining.relations import Relations
from tieline.measurements.meters import Frame, latest_readings
from tieline.runs import InlineRun
from tieline_node.bundle.cards import listings
from tieline_node.bundle.folder import Bundle
from tieline_orchestrator.operators.whole_grid import WholeGrid


def check_complete(bundles: Sequence[Bundle]) -> None:
    """Refuse bundles whose nodes would wait for each other in vain."""
    by_name = {bundle.area.name: bundle for bundle in bundles}
    for name, bundle in by_name.items():
        if absent := [other for other in bundle.neighbours if other not in by_name]:
            raise InputError(
                f"{bundle.folder}: its neighbour {listed(absent)} has no bundle here. "
                "With the neighbours elsewhere, use `tieline-node run`."
            )
        for other in bundle.neighbours:
            theirs = by_name[other]
            key = theirs.config.public_keys.get(other) if theirs.config.encrypt else None
            if name not in theirs.neighbours or bundle.cards[other].public_key != key:
                raise InputError(
                    f"{bundle.folder} and {theirs.folder} do not both have the other's present card. "
                    "Add them with `tieline-node peer`."
                )


class Rehearsal:
    """The lists follow the order of the bundles."""

    def __init__(self, bundles: Sequence[Bundle]) -> None:
        check_complete(bundles)
        self._bundles, self._plan = bundles, bundles[0].plan
        programs = {
            one.area.name: opened(Relations(one.own, one.contract, listings(one.cards))) for one in bundles if one.own
        }
        self._met = list(InlineNetwork().run(programs).values())
        if breaches := [text for relations, _ in self._met for text in relations.breaches.values()]:
            raise InputError(breaches[0])
        self.layouts = [lay_out(*met) for met in self._met]
        self._translations = [Translation(*met, layout) for met, layout in zip(self._met, self.layouts, strict=True)]
        self.warnings = list(dict.fromkeys(text for relations, _ in self._met for text in relations.warnings))

    @cached_property
    def _whole(self) -> WholeGrid:
        return WholeGrid([layout.area for layout in self.layouts])

    def _whole_frame(self, frames: Sequence[Frame]) -> Frame:
        return self._whole.frame([one.frame(frame) for one, frame in zip(self._translations, frames, strict=True)])

    def job(self) -> Job:
        """The whole grid with one frame, in which each meter has its last reading."""
        whole, frames = (
            self._whole,
            [latest_readings(bundle.frames(), len(bundle.area.meters)) for bundle in self._bundles],
        )
        plan = replace(self._plan, areas=[layout.area for layout in self.layouts])
        return Job(whole.grid, whole.meters, [self._whole_frame(frames)], whole.partition, plan)

    def verifier(self) -> Callable[[Sequence[Estimate]], float]:
        """What tells for each frame, in order, how far the operators' estimates are from the reference, in per unit."""
        reference = self._centrally() if self._plan.algorithm.estimator.exact else self._inline()

        def gap(estimates: Sequence[Estimate]) -> float:
            states = reference([estimate.frame for estimate in estimates])
            owns = [bundle.area.own for bundle in self._bundles]
            return max(
                largest_gap(one.amended(state=one.state[:own]), one.amended(state=state[:own]))
                for one, state, own in zip(estimates, states, owns, strict=True)
            )

        return gap

    def _centrally(self) -> Callable[[Sequence[Frame]], list[Floats]]:
        whole = self._whole
        run = InlineRun(self._plan.centralized(whole.grid, whole.meters, whole.partition))

        def states(frames: Sequence[Frame]) -> list[Floats]:
            [estimate] = run.step([self._whole_frame(frames)])
            return [estimate.state[whole.bus_at[index]] for index in range(len(frames))]

        return states

    def _inline(self) -> Callable[[Sequence[Frame]], list[Floats]]:
        network = InlineNetwork()
        parts = zip(self._bundles, self._met, self.layouts, strict=True)
        makers = network.run({one.area.name: prepared(one.plan, *met, layout) for one, met, layout in parts})
        estimators = {name: make() for name, make in makers.items()}

        def states(frames: Sequence[Frame]) -> list[Floats]:
            steps = {name: one.step(frame) for (name, one), frame in zip(estimators.items(), frames, strict=True)}
            return [estimate.state for estimate in network.run(steps).values()]

        return states
